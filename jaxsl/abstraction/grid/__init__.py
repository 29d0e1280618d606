"""A uniform grid: tables of the images of its cells, and the fixed points on them."""
