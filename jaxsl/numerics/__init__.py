"""Outward-rounded arithmetic, traced functions, and how kernels run on devices.

A proof depends on this folder.
"""
