"""The exact flow of affine modes, by the matrix exponential."""
