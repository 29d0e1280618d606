"""Proofs on tiles: boxes of any size, each with a move of its own.

A proof depends on this folder.
"""
