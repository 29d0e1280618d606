"""Reachable sets: where a set of states can be while a mode is applied.

A proof depends on this folder.
"""
