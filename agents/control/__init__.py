"""Feedback around a model: steady states, linear analysis, and the law that a Controller runs."""
