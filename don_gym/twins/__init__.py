"""What a model of an env needs to stand in for it: spaces, starts, and a learned reward and termination."""
