"""Closed loops, on integrators that share nothing with the tables.

No proof depends on this folder.
"""
