"""Guesses where to cut tiles and which moves to try, for `tiles/` to prove.

No proof depends on this folder.
"""
