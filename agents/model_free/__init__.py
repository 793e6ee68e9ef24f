"""SAC, TD3 and PPO from Stable-Baselines3, made to discount by time."""
