"""What the fit's benchmarks share: random systems, baselines and scores."""
