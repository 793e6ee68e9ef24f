"""Traced formulas and folded networks, and the compiled kernels that run them."""
