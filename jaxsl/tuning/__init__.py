"""Guesses and advice. They decide how much is proved, and never whether it is true.

No proof depends on this folder.
"""
