"""Export a heater's surrogate and its controller as FMUs, and couple the two in FMPy.

It needs FMPy and a C compiler. The same two files open in any tool that imports FMI 2.0.
"""

import argparse
import subprocess
import sys
import tempfile
from pathlib import Path

import fmpy
import numpy as np
import pandas as pd

import don_gym
from don_gym import agents

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--quick", action="store_true", help="PID in place of a network")
parser.add_argument("--out", type=Path, help="folder for the policy and the FMUs")
options = parser.parse_args()
folder = (options.out or Path(tempfile.mkdtemp(prefix="don_gym-"))).resolve()

# 1. A log of the heater, every 4 s. The element warms the probe, and only the probe is read.
rng, rows, element, probe, power = np.random.default_rng(0), [], 20.0, 20.0, 50.0
for t in range(0, 4000, 4):
    power = rng.uniform(0, 100) if rng.uniform() < 0.08 else power
    rows.append((t, probe + rng.normal(0, 0.05), power))
    for _ in range(40):
        element += 0.1 * (0.03 * power - (element - 20) / 40 - 3e-4 * (element - 20) ** 2)
        probe += 0.1 * (element - probe) / 30
log = pd.DataFrame(rows, columns=["time", "T", "power"])

# 2. Fit, train, and export both.
data = don_gym.read_log(log, time="time", state=["T"], action=["power"])
model = don_gym.fit(data, history="auto")
problem = {"model": model, "task": don_gym.Task.track(model, {"T": (35, 65)}), "dt": 4}
policy = agents.train("DeepONet-v0", "pid" if options.quick else "svg", env_kwargs=problem)
policy.save(folder / "policy")
for part in ("model", "controller"):
    export = ["export", folder / "policy", "--part", part, "--out", folder / f"{part}.fmu"]
    subprocess.run([sys.executable, "-m", "don_gym", *export], check=True)


class Fmu:
    """An FMU in FMPy, with its variables by name."""

    def __init__(self, path: Path, start: dict[str, float]) -> None:
        description = fmpy.read_model_description(path)
        self.references = {x.name: x.valueReference for x in description.modelVariables}
        self.fmu = fmpy.instantiate_fmu(fmpy.extract(path, path.with_suffix("")), description)
        self.fmu.setupExperiment(startTime=0)
        self.fmu.enterInitializationMode()
        self.set(start)
        self.fmu.exitInitializationMode()

    def set(self, values: dict[str, float]) -> None:
        self.fmu.setReal([self.references[name] for name in values], list(values.values()))

    def get(self, name: str) -> float:
        return self.fmu.getReal([self.references[name]])[0]


# 3. Couple them. The heater starts as the log ends, and warm_up finds its hidden states there.
state = model.warm_up(log[["T"]], log[["power"]], log["time"])
heater = Fmu(folder / "model.fmu", dict(zip(model.state_names, state, strict=True)))
controller = Fmu(folder / "controller.fmu", {"T": state[0]})
errors = []
for t in range(0, 1200, 4):
    setpoint = 55 if t < 600 else 45
    # The controller steps first, so that its action holds over this very step, and not one step late.
    controller.set({"T": heater.get("T"), "setpoint.T": setpoint})
    controller.fmu.doStep(t, 4)
    heater.set({"power": controller.get("power")})
    heater.fmu.doStep(t, 4)
    if t % 600 == 596:
        errors.append(heater.get("T") - setpoint)
        print(f"Asked for {setpoint} °C, the heater is at {heater.get('T'):.2f} °C after {t + 4} s")
for each in (heater, controller):
    each.fmu.terminate()
    each.fmu.freeInstance()
print(f"The FMUs are in {folder}")
