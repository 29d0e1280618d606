"""Tables on a uniform grid.

A proof depends on this folder.
"""
