"""Judging policies: a surrogate beside the truth, and sweeps of many runs."""
