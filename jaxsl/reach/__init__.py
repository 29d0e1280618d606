"""Reachable sets: where a set of states can be while a mode is applied. Start with `flow.py`, the interface.

A proof depends on this folder.
"""
