"""Transitions, and the ways to make them without a file: sampling and collecting."""
