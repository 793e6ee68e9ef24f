"""Is a twin continuous in time? Fit on MuJoCo at some frame skips, and predict skips that were never seen.

The rival is an MLP of the state, the action and dt, on the same steps. Like the twin, it predicts a change
that vanishes with dt, and splits a step that is longer than any it saw. Two are trained, a small one by
Levenberg-Marquardt and a large one by Adam, and fresh steps at the seen skips pick between them.

Run: python benchmarks/frame_skips.py [ENV_ID ...] [--steps N] [--seeds N]
"""

import argparse
import time
from typing import Any

import gymnasium as gym
import numpy as np

import don_gym
from don_gym import Transitions
from don_gym.studies import Effort, fit_fnn

ENVS = ("Reacher-v5", "InvertedDoublePendulum-v5", "Hopper-v5", "HalfCheetah-v5")
SEEN, UNSEEN = (2, 4, 8), (1, 3, 6, 12)
RIVALS: tuple[dict[str, Any], ...] = (
    {"width": 16, "depth": 2, "effort": Effort(iterations=15)},
    {"width": 128, "depth": 2, "effort": Effort(8000, 5e-3, 1e-4, iterations=0)},
)


def steps_at(env_id: str, skips: tuple[int, ...], steps: int, seed: int) -> Transitions:
    """``steps`` random steps at each of the frame skips."""
    parts = []
    for skip in skips:
        with gym.make(env_id, frame_skip=skip) as env:
            parts.append(don_gym.collect(env, steps, seed=100 * seed + skip, resets=0))
    return Transitions.concatenate(parts)


def error(model: Any, data: Transitions) -> float:
    """The root mean square error over the states, each relative to the size of its true change."""
    size = np.sqrt(np.mean((data.next_state - data.state) ** 2, axis=0))
    moving = size > 1e-9
    predicted = np.clip(model.step(data.state, data.action, data.dt), *data.limits)
    return float(np.sqrt(np.mean(((predicted - data.next_state)[:, moving] / size[moving]) ** 2)))


def trial(env_id: str, steps: int, seed: int) -> np.ndarray:
    """For the twin and the MLP (2,), the error at each unseen skip and then the CPU seconds of the fit."""
    data, validation = steps_at(env_id, SEEN, steps, 3 * seed), steps_at(env_id, SEEN, 200, 3 * seed + 1)
    began = time.process_time()
    twin = don_gym.fit(data, seed=seed, progress=False)
    between = time.process_time()
    rivals = [fit_fnn(data, seed=seed, progress=False, **settings) for settings in RIVALS]
    seconds = between - began, time.process_time() - between
    models = twin, min(rivals, key=lambda rival: error(rival, validation))
    tests = [steps_at(env_id, (skip,), 500, 3 * seed + 2) for skip in UNSEEN]
    return np.c_[[[error(model, test) for test in tests] for model in models], seconds]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("envs", nargs="*", default=ENVS)
    parser.add_argument("--steps", type=int, default=1000, help="at each seen skip")
    parser.add_argument("--seeds", type=int, default=1, help="the table has their medians")
    options = parser.parse_args()
    print("| Env | Model | " + " | ".join(f"Skip {skip}" for skip in UNSEEN) + " | Fit (CPU s) |")
    print("|---" * (len(UNSEEN) + 3) + "|")
    for env_id in options.envs:
        table = np.median([trial(env_id, options.steps, seed) for seed in range(options.seeds)], axis=0)
        for name, (*errors, seconds) in zip(("Twin", "MLP"), table, strict=True):
            cells = " | ".join(f"{100 * value:.3g} %" for value in errors)
            print(f"| {env_id} | {name} | {cells} | {seconds:.0f} |", flush=True)


if __name__ == "__main__":
    main()
