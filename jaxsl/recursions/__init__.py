"""The recursions on a grid's tables, as pure functions of arrays.

A proof depends on this folder.
"""
