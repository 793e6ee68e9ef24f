"""Losses, optimisers and the shipped models' recipes."""
