"""From a heater's log to a controller for it. The script plays the heater too, so it needs no hardware.

The log is noisy and unevenly sampled, and the heating element's own temperature is not in it.
"""

import argparse
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

import don_gym
from don_gym import agents
from don_gym.systems import System

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--quick", action="store_true", help="a rougher fit, and less training")
parser.add_argument("--out", type=Path, help="folder for the log, the model and the policy")
options = parser.parse_args()
folder = options.out or Path(tempfile.mkdtemp(prefix="don_gym-"))
folder.mkdir(parents=True, exist_ok=True)
rng = np.random.default_rng(0)


class Heater:
    """Stands in for your machine. Nothing below looks inside it."""

    physics = System(
        lambda x, u: (0.03 * u[0] - (x[0] - 20) / 40 - 3e-4 * (x[0] - 20) ** 2, (x[0] - x[1]) / 30),
        ("element", "probe"),
        ("power",),
    )

    def __init__(self) -> None:
        self.x, self.t = np.array([20.0, 20.0]), 0.0

    def read(self) -> float:
        return self.x[1] + rng.normal(0, 0.05)

    def run(self, power: float, seconds: float) -> None:
        self.x, self.t = self.physics.step(self.x, power, seconds), self.t + seconds


# 1. Log it, with the input moved over its whole range, both quickly and slowly.
heater, rows, power = Heater(), [], 50.0
for _ in range(800):
    power = rng.uniform(0, 100) if rng.uniform() < 0.08 else power
    rows.append((heater.t, heater.read(), power))
    heater.run(power, rng.uniform(2, 6))
pd.DataFrame(rows, columns=["time", "T", "power"]).to_csv(folder / "heater.csv", index=False, mode="x")

# 2. Fit. This ends with a verdict: the held-out error beside two baselines.
data = don_gym.read_log(folder / "heater.csv", time="time", state=["T"], action=["power"])
model = don_gym.fit(data, history="auto", iterations=8 if options.quick else None)
model.save(folder / "heater.safetensors")

# 3. Say what you want, as a reward per second, and train on the model alone.
task = don_gym.Task(lambda x, u: -((x[0] - 55) ** 2), horizon=400, dt=(2, 6))
problem = {"model": model, "task": task}
policy = agents.train("DeepONet-v0", "svg", env_kwargs=problem, steps=150_000 if options.quick else None)
policy.save(folder)

# 4. Control the machine. The model turns the latest readings into the state that the policy expects.
heater, times, readings, powers = Heater(), [], [], []
while heater.t < 400:
    times.append(heater.t)
    readings.append([heater.read()])
    powers.append([0.0])  # the input from now on is not chosen yet, and warm_up does not read it
    state = model.warm_up(readings[-50:], powers[-50:], times[-50:])
    action, _ = policy.predict(state, deterministic=True)
    powers[-1] = policy.to_input(action)
    heater.run(powers[-1][0], rng.uniform(2, 6))
held = np.mean(readings[-25:])
print(f"Asked for 55 °C, the heater holds {held:.2f} °C. The files are in {folder}")
