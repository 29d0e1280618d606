"""Where a set of states can be after a move."""
