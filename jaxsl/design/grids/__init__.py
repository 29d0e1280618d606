"""Attempts on a uniform grid. Each `for_` module picks the guesses for one kind of proof, and adds advice."""
