"""Attempts on tiles: the search for cuts and moves."""
