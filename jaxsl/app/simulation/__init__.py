"""Closed loops, on integrators that share nothing with the tables."""
