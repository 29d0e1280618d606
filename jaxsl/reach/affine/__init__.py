"""The exact flow of affine modes, by the interval matrix exponential. `exact.Exact` has the parameters."""
