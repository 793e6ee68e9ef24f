"""The shipped models' files."""
