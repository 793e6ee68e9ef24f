"""The release number, where every layer can read it."""

__version__ = "0.1.0"
