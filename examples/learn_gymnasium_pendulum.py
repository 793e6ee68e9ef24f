"""Solve Gymnasium's own Pendulum-v1 from 400 steps, knowing its reward but none of its equations.

The command line does the same:
    don-gym learn Pendulum-v1 --true-steps 400 --task examples/learn_gymnasium_pendulum.py:TASK --out run
"""

import argparse

import gymnasium as gym
import numpy as np

import don_gym
from don_gym import agents


def reward(x: np.ndarray, u: np.ndarray) -> float:
    """Per second: Pendulum-v1 pays a twentieth of this at each step of 0.05 s."""
    angle = (x[0] + np.pi) % (2 * np.pi) - np.pi
    return -20 * (angle**2 + 0.1 * x[1] ** 2 + 0.001 * u[0] ** 2)


TASK = don_gym.Task(
    reward,
    state_from=lambda seen: (np.arctan2(seen[1], seen[0]), seen[2]),
    angles=(0,),  # so the state is observed as its cosine, its sine and the speed, as the env does
    start=([-np.pi, -1], [np.pi, 1]),
    state_limits=([-np.inf, -8], [np.inf, 8]),
)


def main() -> float:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="fewer steps and less training")
    quick = parser.parse_args().quick

    env = gym.make("Pendulum-v1")
    effort = {"true_steps": 160, "rounds": 4, "steps": 100_000} if quick else {"true_steps": 400}
    policy = agents.learn(env, task=TASK, seed=0, **effort)

    returns = np.zeros(10 if quick else 100)
    for episode in range(len(returns)):
        observation, over = env.reset(seed=episode)[0], False
        while not over:
            observation, earned, terminated, truncated, _ = env.step(policy.predict(observation)[0])
            returns[episode] += earned
            over = terminated or truncated
    return returns.mean()


if __name__ == "__main__":
    achieved = main()
    print(f"The policy's mean return on Pendulum-v1 is {achieved:.1f}")
