"""Train SAC on the pendulum's surrogate, and see how it does on the true pendulum. About a minute."""

import argparse
import tempfile

import gymnasium as gym

from don_gym import agents

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--quick", action="store_true", help="a few seconds, too short to learn the task")
parser.add_argument("--out", help="folder for the policy and the page; by default a temporary one")
options = parser.parse_args()
folder = options.out or tempfile.mkdtemp(prefix="don_gym-")

# Training sees the learned model alone.
policy = agents.train("DeepONetPendulum-v0", algo="sac", seed=0, steps=1000 if options.quick else None)
policy.save(folder)

# A saved policy brings its normalisation and its timing, and runs in NumPy.
policy = agents.load(folder)
env = gym.make("TruePendulum-v0", **policy.env_kwargs)
observation, info = env.reset(seed=0)
total, over = 0.0, False
while not over:
    action, _ = policy.predict(observation, deterministic=True)
    observation, reward, terminated, truncated, info = env.step(action)
    total, over = total + float(reward), terminated or truncated
print(f"One true episode of {info['t']:g} s earned {total:.1f}.")

# Both envs, from the same starts and with the same time steps.
result = agents.compare(policy, "Pendulum", episodes=5 if options.quick else 100)
print(result)
print(f"Open {result.save(folder)}")
