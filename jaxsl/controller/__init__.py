"""The controller: its lookups, its file and its exports.

A proof depends on this folder.
"""
