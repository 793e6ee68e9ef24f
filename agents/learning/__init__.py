"""Learning to control an env from few of its true steps."""
