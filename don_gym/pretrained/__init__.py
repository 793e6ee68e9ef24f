"""The shipped models: their files, and the recipes that make them."""
