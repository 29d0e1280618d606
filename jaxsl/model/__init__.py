"""What the user states, checked once.

A proof depends on this folder.
"""
