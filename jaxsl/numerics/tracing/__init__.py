"""A JAX function as a graph of scalar operations, with its derivatives and its rounding errors."""
