"""An ensemble knows where it is ignorant, and a penalty on that keeps a policy from exploiting the model."""

import argparse

import gymnasium as gym
import numpy as np
from scipy.stats import spearmanr

import don_gym
from don_gym import agents
from don_gym.systems import PENDULUM, System

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--quick", action="store_true", help="rougher fits, and less training")
parser.add_argument("--seed", type=int, default=0)
options = parser.parse_args()
rng = np.random.default_rng(options.seed)
effort = {"iterations": 5 if options.quick else 30, "seed": options.seed}


def steps_of(system: System, x: np.ndarray, u: np.ndarray) -> don_gym.Transitions:
    dt = rng.uniform(0.02, 0.1, len(x))
    return don_gym.Transitions(x, u, dt, system.step(x, u, dt))


# 1. Disagreement ranks the error. The data cover half the angles and half the speeds that are tested.
box = np.array([np.pi / 2, 4])
data = steps_of(PENDULUM, rng.uniform(-box, box, (300, 2)), rng.uniform(-2, 2, (300, 1)))
model = don_gym.fit(data, members=5, progress="bar", **effort)
x = np.vstack([rng.uniform(-box, box, (1000, 2)), rng.uniform(-2 * box, 2 * box, (1000, 2))])
test = steps_of(PENDULUM, x, rng.uniform(-2, 2, (len(x), 1)))
doubt = model.uncertainty(test.state, test.action, test.dt)
wrong = model.step(test.state, test.action, test.dt) - test.next_state
error, inside = np.linalg.norm(wrong / data.state.std(axis=0), axis=1), (np.abs(x) <= box).all(axis=1)
ranks = {
    name: spearmanr(doubt[rows], error[rows]).statistic
    for name, rows in {"all": slice(None), "inside the data": inside, "outside": ~inside}.items()
}
print("Spearman correlation with the true error:", ", ".join(f"{k} {v:.2f}" for k, v in ranks.items()))

# 2. A wheel grips up to a slip of 0.25, and spins beyond it. The data stop at 0.12, and the task is speed.
car = System(lambda x, u: [20 * np.tanh(4 * u[0]) / (1 + (u[0] / 0.3) ** 16) - x[0]], ("speed",), ("slip",))
data = steps_of(car, rng.uniform(0, 10, (60, 1)), rng.uniform(0, 0.12, (60, 1)))
task = don_gym.Task(lambda x, u: x[0], horizon=5, dt=(0.05, 0.1), start=(0, 2), action_limits=(0, 1))
five = don_gym.fit(data, members=5, progress="bar", **effort)


def episode(policy: agents.Policy, dynamics: don_gym.Surrogate | System) -> float:
    env = gym.make("DeepONet-v0", model=dynamics, task=task)
    (observation, _), total, over = env.reset(seed=0), 0.0, False
    while not over:
        observation, reward, _, over, _ = env.step(policy.predict(observation, deterministic=True)[0])
        total += float(reward)
    return total


cases = {"no penalty": {"model": five}, "a penalty": {"model": five, "uncertainty_penalty": 100}}
metres = {}
for name, case in cases.items():
    policy = agents.train("DeepONet-v0", "mpc", options.seed, case | {"task": task})
    metres[name] = believed, real = episode(policy, case["model"]), episode(policy, car)
    print(f"With {name}, the ensemble promises {believed:.0f} m, and the car covers {real:.0f} m")
