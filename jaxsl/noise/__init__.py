"""Proofs with a stated risk.

A proof depends on this folder.
"""
