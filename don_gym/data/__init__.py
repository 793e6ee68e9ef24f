"""Transitions, and the ways to get them: sampling, collecting and reading logs."""
