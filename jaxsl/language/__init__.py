"""Problem files and their expressions.

A proof depends on this folder.
"""
