"""The process and its machine: clocks, memory, and writing files safely.

No proof depends on this folder.
"""
