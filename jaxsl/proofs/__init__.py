"""From an abstraction to a controller and a verdict. Start with `goals.py`, which solves each feedback goal once.

A proof depends on this folder.
"""
