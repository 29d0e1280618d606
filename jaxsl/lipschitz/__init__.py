"""Proved bounds on Lipschitz constants over a whole set.

A proof depends on this folder.
"""
