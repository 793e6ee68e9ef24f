"""Learn to control a Gymnasium env from a few of its steps, knowing neither its equations nor its reward.

The command line does the same:
    don-gym learn CartPole-v1 --true-steps 600 --out run
With the mujoco extra, try --env Hopper-v5 --true-steps 30000.
"""

import argparse

import gymnasium as gym
import numpy as np

from don_gym import agents


def main() -> tuple[float, float]:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--env", default="CartPole-v1")
    parser.add_argument("--true-steps", type=int, default=600)
    parser.add_argument("--quick", action="store_true", help="fewer steps and less training")
    args = parser.parse_args()

    effort = (
        {"true_steps": 150, "rounds": 1, "steps": 150_000} if args.quick else {"true_steps": args.true_steps}
    )
    policy = agents.learn(args.env, seed=0, **effort)

    env, returns = gym.make(args.env), np.zeros(3 if args.quick else 30)
    for episode in range(len(returns)):
        observation, over = env.reset(seed=episode)[0], False
        while not over:
            observation, reward, terminated, truncated, _ = env.step(policy.predict(observation)[0])
            returns[episode] += reward
            over = terminated or truncated
    return policy.history["return"], returns.mean()


if __name__ == "__main__":
    promised, achieved = main()
    print(f"The model promised a return of {promised:.1f}, and the policy earns {achieved:.1f}")
