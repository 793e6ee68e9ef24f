"""Controllers with default settings, on plants that differ from their models.

Each seed has its own log, fit, training and sensor noise. Every figure is of the plant's true outputs.
"""

import argparse
import contextlib
import io
import json
import random
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from control_plants import PLANTS, Plant, Rig, log_of

import don_gym
from don_gym import agents

GAINS = (0.8, 1.0, 1.2)


class BestPI:
    """The heater's best PI loop with anti-windup, as a grid on the true plant found it."""

    def reset(self) -> None:
        self.integral = 0.0

    def step(self, t: float, readings: dict[str, float], setpoint: dict[str, float]) -> dict[str, float]:
        error = setpoint["T"] - readings["T"]
        wanted = 1.2 * error + self.integral + 1.2 * error * 4 / 63
        if 0 <= wanted <= 100:
            self.integral += 1.2 * error * 4 / 63
        return {"power": float(np.clip(wanted, 0, 100))}


def fitted(name: str, seed: int, cache: Path | None, data: Callable[[], Any], **settings: Any) -> Any:
    """A model, from ``cache`` if it is there."""
    path = cache and cache / f"{name}-{seed}.safetensors"
    if path and path.exists():
        return don_gym.load(path)
    model = don_gym.fit(data(), seed=seed, progress=False, **settings)
    if path:
        model.save(path)
    return model


def controller_of(algo: str, model: Any, task: Any, dt: float, seed: int) -> Any:
    problem = {"model": model, "task": task, "dt": dt}
    return agents.Controller(agents.train("DeepONet-v0", algo, seed, problem, progress=False))


def scored(errors: Any, actions: Any, dt: float, last: int) -> dict[str, Any]:
    """Of errors (trials, thirds, steps, s) and actions (trials, steps, m). An offset takes ``last`` steps."""
    return {
        "iae": dt * np.abs(errors).sum(),
        "offset": np.abs(np.mean(np.array(errors)[:, :, -last:], axis=2)).max(),
        "travel": np.abs(np.diff(actions, axis=1, prepend=0)).sum(),
    }


def trial(plant: Plant, controller: Any, seed: int) -> dict[str, Any]:
    """The sums over the three gains, and the worst offset at a set point that can be reached."""
    errors, actions, seconds = [], [], 0.0
    for gain in GAINS:
        rig = Rig(plant, 1000 + seed, gain)
        controller.reset()
        for k in range(3 * plant.steps):
            goals, load = plant.trial[k // plant.steps]
            readings, began = rig.read(), time.process_time()
            chosen = controller.step(k * plant.dt, readings, dict(zip(plant.outputs, goals, strict=True)))
            seconds += time.process_time() - began
            errors.append(rig.y - goals)
            actions.append(np.array(list(chosen.values())))
            rig.run(actions[-1], load)
    shaped = np.reshape(errors, (3, 3, plant.steps, -1))
    scores = scored(shaped, np.reshape(actions, (3, 3 * plant.steps, -1)), plant.dt, plant.steps // 6)
    if plant is PLANTS["unreachable"]:
        scores["offset"] = np.abs(shaped[:, 1:, -plant.steps // 6 :].mean(axis=2)).max()
    return scores | {"ms_a_step": 1e3 * seconds / len(errors)}


def simulated(name: str, seed: int, options: argparse.Namespace) -> dict[str, Any]:
    plant = PLANTS[name]
    columns = {"time": "time", "state": plant.outputs, "action": plant.actions}
    model = fitted(
        name, seed, options.cache, lambda: don_gym.read_log(log_of(plant, seed), **columns), history="auto"
    )
    task = don_gym.Task.track(model, plant.setpoints)
    results = {
        algo: trial(plant, controller_of(algo, model, task, plant.dt, seed), seed) for algo in options.algos
    }
    return results | ({"best PI": trial(plant, BestPI(), seed)} if name == "heater" else {})


def tclab_trial(controller: Any, seed: int, dt: float) -> dict[str, Any]:
    """Three times 600 s: T1 to 50 °C, then the second heater at 60 % as a load, then T1 to 40 °C."""
    from tclab import TCLabModel

    random.seed(seed)
    with contextlib.redirect_stdout(io.StringIO()):
        lab = TCLabModel(synced=False)
    lab.tlast, steps, errors, actions = 0.0, round(600 / dt), [], []
    for k in range(3 * steps):
        goal, load = ((50, 0), (50, 60), (40, 60))[k // steps]
        lab.update(k * dt)
        readings = {"T1": lab.T1, "T2": lab.T2}
        actions.append([lab.Q1(controller.step(k * dt, readings, {"T1": goal})["Q1"])])
        lab.Q2(load)
        # The sensor rounds down to steps of 0.32 °C, which no controller can know, so its reading is scored.
        errors.append(readings["T1"] - goal)
    return scored(np.reshape(errors, (1, 3, steps, 1)), [actions], dt, steps // 6)


def tclab(name: str, seed: int, options: argparse.Namespace) -> dict[str, Any]:
    logs, columns = (
        sorted((options.data / "tclab").glob("train*.csv")),
        {"state": ["T1", "T2"], "action": ["Q1"]},
    )
    model = fitted(
        name, seed, options.cache, lambda: don_gym.read_log(logs, time="Time", **columns), history="auto"
    )
    task = don_gym.Task.track(model, {"T1": (30, 55)})
    return {algo: tclab_trial(controller_of(algo, model, task, 2, seed), seed, 2) for algo in options.algos}


def pcgym(name: str, seed: int, options: argparse.Namespace) -> dict[str, Any]:
    import control_pcgym

    case = control_pcgym.CASES[name]
    model = fitted(name, seed, options.cache, lambda: control_pcgym.steps_of(case, seed))
    task, results = control_pcgym.task_of(case), {"oracle": control_pcgym.oracle(case)}
    for algo in options.algos:
        controller = controller_of(algo, model, task, case.dt, seed)
        results[algo] = control_pcgym.controlled(case, controller)
        if algo == "mpc":
            results["mpc, told the schedule"] = control_pcgym.controlled(case, controller, scheduled=True)
    if options.sac:
        results["stock SAC"] = control_pcgym.stock_sac(case, seed)
    return {algo: {"cost": cost, "gap": cost - results["oracle"]} for algo, cost in results.items()}


RUNS = dict.fromkeys(PLANTS, simulated) | {"tclab": tclab, "cstr": pcgym, "four_tank": pcgym}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("plants", nargs="*", default=list(PLANTS), help=f"of {', '.join(RUNS)}")
    parser.add_argument("--algos", nargs="*", default=["pid", "svg", "mpc"])
    parser.add_argument("--seeds", nargs="+", type=int, default=[0, 1, 2])
    parser.add_argument("--data", type=Path, help="the folder of measured data, for tclab")
    parser.add_argument("--cache", type=Path, help="a folder that keeps the fitted models between runs")
    parser.add_argument(
        "--sac", action="store_true", help="also train stock SAC on pcgym's envs, for minutes"
    )
    options = parser.parse_args()
    if unknown := set(options.plants) - set(RUNS):
        parser.error(f"unknown plants: {', '.join(unknown)}")
    if "tclab" in options.plants and options.data is None:
        parser.error("tclab needs --data")
    warnings.filterwarnings("ignore", ".*left the range that the model")
    for name in options.plants:
        for seed in options.seeds:
            for algo, scores in RUNS[name](name, seed, options).items():
                rounded = {key: float(f"{value:.4g}") for key, value in scores.items()}
                print(json.dumps({"plant": name, "seed": seed, "algo": algo, **rounded}), flush=True)


if __name__ == "__main__":
    main()
