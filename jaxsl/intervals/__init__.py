"""Outward-rounded arithmetic on numbers, matrices and boxes."""
