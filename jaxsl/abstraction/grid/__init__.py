"""A uniform grid: tables of the images of its cells, and the back ends of its fixed points."""
