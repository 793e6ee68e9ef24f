"""Agents that use the model itself: its gradients, or its rollouts."""
