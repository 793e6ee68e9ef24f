"""The heater's controllers as C: their size, the time of a step, and how far they stray from Python.

Run: python benchmarks/exported.py [--keep DIR]. It needs a C compiler and binutils' size.

C and Python each control their own copy of the true heater, whose gain is 20 % low, under the same noise.
"""

import argparse
import ctypes
import json
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from control_plants import PLANTS, Rig, log_of

import don_gym
from don_gym import agents

HEATER, STEPS = PLANTS["heater"], 10_000
DRIVER = """
#include "heater.h"
static heater_state state;
void reset(void) { heater_reset(&state); }
double control(double reading, double setpoint) {
    heater_real y = reading, r = setpoint, u = 0;
    return heater_step(&state, HEATER_DT, &y, &r, 0, &u, 0, 0, 0) ? -1 : u;
}
void replay(const double *rows, int count) {
    for (int i = 0; i < count; ++i) control(rows[2 * i], rows[2 * i + 1]);
}
"""


def trained(algo: str, folder: Path) -> Path:
    """The folder of a policy with default settings, on a model of the heater's 1,000 rows."""
    if not (folder / "model").exists():
        data = don_gym.read_log(log_of(HEATER, 0), time="time", state=["T"], action=["power"])
        don_gym.fit(data, history="auto", progress=False).save(folder / "model")
    if not (folder / algo).exists():
        model = don_gym.load(folder / "model")
        problem = {"model": model, "task": don_gym.Task.track(model, HEATER.setpoints), "dt": HEATER.dt}
        agents.train("DeepONet-v0", algo, env_kwargs=problem, progress=False).save(folder / algo)
    return folder / algo


def closed_loop(step: Callable[[int, float, float], float]) -> tuple[np.ndarray, float]:
    """Rows of reading, set point and power, and the CPU seconds that ``step`` took for each."""
    rig, rng, rows, seconds = Rig(HEATER, 1, gain=0.8), np.random.default_rng(2), [], 0.0
    for k in range(STEPS):
        if k % 150 == 0:
            setpoint, room = rng.uniform(*HEATER.setpoints["T"]), rng.uniform(-8, 0)
        reading = rig.read()["T"] if rng.uniform() > 0.01 else np.nan
        began = time.process_time()
        power = step(k, reading, setpoint)
        seconds += time.process_time() - began
        rows.append((reading, setpoint, power))
        rig.run(np.array([power]), room)
    return np.array(rows), seconds / STEPS


def in_c(policy: Path, precision: str, folder: Path) -> dict[str, Any]:
    command = [sys.executable, "-m", "don_gym", "export", policy, "--out", folder / "heater.c"]
    found = json.loads(subprocess.check_output([*command, "--precision", precision, "--json"]))
    (folder / "driver.c").write_text(DRIVER)
    strict = "-std=c99 -O2 -Wall -Wextra -pedantic -Werror -fPIC"
    for line in (f"cc {strict} -c heater.c", "cc -O2 -shared -fPIC driver.c heater.o -o heater.so -lm"):
        subprocess.run(line.split(), cwd=folder, check=True)
    found["flash_bytes"] = int(subprocess.check_output(["size", folder / "heater.o"]).split()[6])
    library = ctypes.CDLL(str(folder / "heater.so"))
    library.control.argtypes, library.control.restype = [ctypes.c_double] * 2, ctypes.c_double
    library.reset()
    found["rows"] = closed_loop(lambda _, reading, setpoint: library.control(reading, setpoint))[0]
    given, began = found["rows"][:, :2].copy(), time.process_time()
    library.replay(given.ctypes, STEPS)
    return found | {"seconds": (time.process_time() - began) / STEPS}


def measure(algo: str, folder: Path) -> dict[str, dict[str, Any]]:
    """By precision. "gap" is the largest difference from Python, of the power and of the temperature."""
    policy = trained(algo, folder)
    controller, results = agents.Controller(agents.load(policy)), {}
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
        wanted, seconds = closed_loop(
            lambda k, y, r: controller.step(k * HEATER.dt, {"T": y}, {"T": r})["power"]
        )
    for precision in ("float64", "float32"):
        with tempfile.TemporaryDirectory() as scratch:
            found = in_c(policy, precision, Path(scratch))
        gaps = np.abs(found["rows"] - wanted)
        results[precision] = found | {"gap": (gaps[:, 2].max(), np.nanmax(gaps[:, 0])), "python": seconds}
    return results


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--keep", type=Path, help="folder in which the model and the policies are kept")
    keep = parser.parse_args().keep
    print("| Controller | Code and tables | State | Stack | A step | Python's | Gap in power | Gap in °C |")
    print("|---" * 8 + "|")
    with tempfile.TemporaryDirectory() as folder:
        for algo in ("svg", "pid"):
            for precision, x in measure(algo, keep or Path(folder)).items():
                sizes = " | ".join(
                    f"{x[part + '_bytes'] / 1e3:.2f} kB" for part in ("flash", "state", "stack")
                )
                times = f"{1e6 * x['seconds']:.3g} µs | {1e6 * x['python']:.0f} µs"
                print(
                    f"| `{algo}`, {precision} | {sizes} | {times} | {x['gap'][0]:.0e} | {x['gap'][1]:.0e} |"
                )


if __name__ == "__main__":
    main()
