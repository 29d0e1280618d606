"""Flowpipes of zonotopes by conservative linearisation (Althoff, Stursberg and Buss).

`linearised.Linearisation` has the parameters, and `linear.py` is its exact form for affine modes.
`patches.Patches` uses it to find the images of a grid's cells.
"""
