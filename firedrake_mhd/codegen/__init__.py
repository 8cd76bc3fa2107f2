"""Turn loops around pointwise UFL into loopy kernels, and run them."""
