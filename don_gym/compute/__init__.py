"""Traced formulas, and the SIMD building blocks of the compiled kernels."""
