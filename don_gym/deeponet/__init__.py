"""The network, the Surrogate that wraps it, its schemes, its compiled step and its file."""
