"""Temporal formulas and switching rules as automata."""
