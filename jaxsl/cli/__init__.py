"""Thin commands over the public API.

No proof depends on this folder.
"""
