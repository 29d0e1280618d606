"""Whatever only guesses: the schedule of attempts, grids, cuts, norms and advice.

No proof depends on this folder.
"""
