"""What Numba lacks: values that hold a number for each of 16 envs, and arithmetic on them."""
