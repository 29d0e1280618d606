"""Tiles of many sizes: a tree of boxes, and the flowpipes that start from them."""
