"""Where a set of states can be after a move.

A proof depends on this folder.
"""
