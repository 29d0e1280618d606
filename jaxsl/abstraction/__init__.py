"""Finite abstractions of a plant: a uniform grid, or tiles of many sizes.

A proof depends on this folder.
"""
