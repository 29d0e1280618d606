"""Proved bounds on Lipschitz constants over a whole set."""
