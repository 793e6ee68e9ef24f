"""Make a twin of Gymnasium's CartPole from 600 random steps, train on it, and try the original. A minute."""

import argparse
import tempfile

import gymnasium as gym

import don_gym
from don_gym import agents

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--quick", action="store_true", help="a few seconds, too short to learn the task")
parser.add_argument("--out", help="folder for the page; by default a temporary one")
options = parser.parse_args()

# No formula is given: the reward, the termination, the starts and the time limit come with the steps.
data = don_gym.collect("CartPole-v1", 150 if options.quick else 600)
model = don_gym.fit(data, iterations=3 if options.quick else None)

# The twin has the same spaces, but takes any time step. The reward is a rate, so a shorter step earns less.
earned = {}
for dt in (0.02, 0.005):
    twin = gym.make("DeepONet-v0", model=model, dt=dt)
    twin.reset(seed=0)
    earned[dt], steps, over = 0.0, 0, False
    while not over:
        _, reward, terminated, truncated, _ = twin.step(1)
        earned[dt], steps, over = earned[dt] + float(reward), steps + 1, terminated or truncated
    print(f"With dt = {dt} s the pole fell after {steps} steps, which earned {earned[dt]:.2f}.")

# Training sees the twin alone, and the policy then runs on CartPole-v1 as it is.
budget = {"steps": 64, "n_envs": 1, "batch_size": 64} if options.quick else {"steps": 150_000}
policy = agents.train("DeepONet-v0", "ppo", env_kwargs={"model": model}, **budget)
result = agents.compare(policy, "CartPole-v1", episodes=3 if options.quick else 30)
print(result)
if not options.quick:
    print(f"Open {result.save(options.out or tempfile.mkdtemp(prefix='don_gym-'))}")
