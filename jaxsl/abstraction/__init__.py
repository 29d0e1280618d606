"""Finite abstractions of a plant, on a uniform grid or on tiles of many sizes. Start with `interface`.

A proof depends on this folder.
"""
