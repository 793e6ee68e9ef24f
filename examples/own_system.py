"""From a heater's log to a controller for it. The script plays the heater too, so it needs no hardware.

The log is noisy and unevenly sampled, and the heating element's own temperature is not in it. The heater
that is controlled in the end is weaker than the one that was logged, and its room turns cold.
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
parser.add_argument("--quick", action="store_true", help="a rougher fit")
parser.add_argument("--algo", default="mpc", help="or svg, pid, sac, td3 or ppo")
parser.add_argument("--out", type=Path, help="folder for the log, the model and the policy")
options = parser.parse_args()
folder = options.out or Path(tempfile.mkdtemp(prefix="don_gym-"))
folder.mkdir(parents=True, exist_ok=True)
rng = np.random.default_rng(0)


class Heater:
    """Stands in for your machine. Nothing below looks inside it."""

    physics = System(
        lambda x, u: (0.03 * u[0] - (x[0] - u[1]) / 40 - 3e-4 * (x[0] - 20) ** 2, (x[0] - x[1]) / 30),
        ("element", "probe"),
        ("power", "room"),
    )

    def __init__(self, gain: float = 1.0) -> None:
        self.x, self.t, self.gain, self.room = np.array([20.0, 20.0]), 0.0, gain, 20.0

    def read(self) -> float:
        return self.x[1] + rng.normal(0, 0.05)

    def run(self, power: float, seconds: float) -> None:
        self.x, self.t = self.physics.step(self.x, [self.gain * power, self.room], seconds), self.t + seconds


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

# 3. Say which set points you will ask for, and make a policy from the model alone.
task = don_gym.Task.track(model, {"T": (35, 65)}, limits={"T": (None, 70)})
policy = agents.train("DeepONet-v0", options.algo, env_kwargs={"model": model, "task": task, "dt": 4})
policy.save(folder)

# 4. Control the machine. The controller finds the hidden state, and learns how the machine differs.
controller, heater = agents.Controller(policy), Heater(gain=0.8)
for setpoint, heater.room in ((45, 20), (55, 20), (55, 12)):
    readings, until = [], heater.t + 400
    while heater.t < until:
        readings.append(heater.read())
        inputs = controller.step(heater.t, {"T": readings[-1]}, setpoint={"T": setpoint})
        heater.run(inputs["power"], rng.uniform(2, 6))
    held = np.mean(readings[-25:])
    print(f"Asked for {setpoint} °C in a room at {heater.room} °C, the heater holds {held:.2f} °C.")
print(f"The files are in {folder}")
