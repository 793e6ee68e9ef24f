"""jax-sysid on three of the measured data sets: its settings, its data and its scores."""

import pickle
import subprocess
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from sysid.datasets import Split
from sysid.scores import Run, windows

SETTINGS: dict[str, dict[str, Any]] = {
    "unbalanced_disk": {"states": 2, "width": 16, "penalty": 1e-6, "adam": 0, "lbfgs": 2000, "starts": 1},
    "cascaded_tanks": {"states": 3, "width": 8, "penalty": 1e-4, "adam": 1000, "lbfgs": 1000, "starts": 1},
    "double_pendulum": {"length": 10, "width": 32, "penalty": 1e-5, "adam": 0, "lbfgs": 1000, "starts": 1},
}
"""Of the tanks and the double pendulum, the best of a few tried on a held-back part of the training files."""
GRID = 0.02
"""The step to which a log with a time column is interpolated, as the library needs even rows."""


def _run(path: Path, state: str, action: str) -> Run:
    table = pd.read_csv(path).rename(columns=lambda name: name.strip("# "))
    y, u = (table[names.split(",")].to_numpy() for names in (state, action))
    if "time" not in table:
        return Run(y, u, 1.0)
    time = table["time"].to_numpy()
    grid = np.arange(time[0], time[-1], GRID)
    impulse = np.vstack([0 * u[:1], np.cumsum(u[:-1] * np.diff(time)[:, None], axis=0)])
    y, impulse = (np.column_stack([np.interp(grid, time, column) for column in a.T]) for a in (y, impulse))
    return Run(y[:-1], np.diff(impulse, axis=0) / GRID, GRID)


def measure_peer(python: Path, files: Split, settings: dict[str, Any], scratch: Path) -> dict[str, Any]:
    """The RMSE and the CPU seconds of a fit under ``settings``, which include the seed."""
    case = files.case
    train = [_run(path, case.state, case.action) for path in files.train]
    test = _run(files.test, *(case.test_columns.split()[1::2] or (case.state, case.action)))
    y, u = np.vstack([run.outputs for run in train]), np.vstack([run.inputs for run in train])
    mean, spread = y.mean(axis=0), y.std(axis=0)

    def standard(outputs: np.ndarray, inputs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return (outputs - mean) / spread, (inputs - u.mean(axis=0)) / u.std(axis=0)

    if case.window:
        truth, inputs = windows([test], round(case.window / GRID) + 1, 2)
        given, scored = standard(truth[:, 0], inputs), np.s_[:, 1:, : len(case.target)]
    else:
        truth, scored = test.outputs, np.s_[case.warmup :]
        given = standard(truth[: case.warmup], test.inputs)
    job = {"train": [standard(run.outputs, run.inputs) for run in train], "test": given}
    (scratch / "job").write_bytes(pickle.dumps(job | settings | {"mean": mean, "spread": spread}))
    script = Path(__file__).with_name("jax_sysid_fit.py")
    subprocess.run(
        [python, "-P", script, scratch / "job", scratch / "out"], check=True, stdout=subprocess.DEVNULL
    )
    seconds, predicted = pickle.loads((scratch / "out").read_bytes())
    errors = (mean + spread * predicted - truth)[scored].reshape(-1, len(case.target))
    return {"cpu": seconds, "rmse": np.sqrt(np.mean(errors**2, axis=0)).tolist()}
