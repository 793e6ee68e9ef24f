"""What acts on an env besides the agent: disturbances, set points and noise."""
