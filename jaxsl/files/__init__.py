"""Writing files safely.

A proof depends on this folder.
"""
