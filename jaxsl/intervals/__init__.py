"""Outward-rounded arithmetic on numbers, matrices and boxes.

A proof depends on this folder.
"""
