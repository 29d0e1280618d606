"""Tubes around the Euler path, from one-sided Lipschitz constants (Le Coënt and Fribourg)."""
