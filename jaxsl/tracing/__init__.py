"""The user's functions as graphs of scalar operations, with their derivatives and rounding errors.

A proof depends on this folder.
"""
