"""Logs as people save them, read into Transitions."""
