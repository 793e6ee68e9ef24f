"""Trained policies: what they are, how they are saved, and how they are run."""
