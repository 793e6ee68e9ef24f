"""The paper's experiments, baselines and error bounds."""
