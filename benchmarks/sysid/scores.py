"""The two forms of data, and a score for each that is the same for every model."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

import don_gym

WARMUP = 50


@dataclass(frozen=True)
class Run:
    """Evenly spaced rows: outputs (T, p), and inputs (T, m) that are held until the next row."""

    outputs: np.ndarray
    inputs: np.ndarray
    dt: float

    def __len__(self) -> int:
        return len(self.outputs)

    def __getitem__(self, rows: slice) -> "Run":
        return Run(self.outputs[rows], self.inputs[rows], self.dt)


@dataclass(frozen=True)
class Steps:
    """Single steps from ``state`` (N, n) to ``end``, under ``inputs`` (N, m), of lengths ``dt`` (N,)."""

    state: np.ndarray
    inputs: np.ndarray
    dt: np.ndarray
    end: np.ndarray

    @property
    def change(self) -> np.ndarray:
        return self.end - self.state


Step = Callable[[np.ndarray, np.ndarray, np.ndarray], np.ndarray]
"""From states, inputs and lengths to the next states."""
Forecast = Callable[[np.ndarray, np.ndarray], np.ndarray]
"""From past outputs (k, W, p) and all inputs (k, W + H, m) to the next outputs (k, H, p)."""


def step_error(step: Step, test: Steps) -> float:
    """The RMSE of the change, in units of its spread."""
    return _rms((step(test.state, test.inputs, test.dt) - test.end) / test.change.std(axis=0))


def windows(runs: Sequence[Run], rows: int, every: int) -> tuple[np.ndarray, np.ndarray]:
    """The outputs (k, rows, p) and inputs (k, rows, m) of stretches that start ``every`` rows apart."""
    cut = [run[start : start + rows] for run in runs for start in range(0, len(run) - rows + 1, every)]
    return np.stack([run.outputs for run in cut]), np.stack([run.inputs for run in cut])


def window_error(forecast: Forecast, test: Sequence[Run], horizon: int) -> float:
    """The RMSE of open-loop windows after a warm-up, in units of each output's spread."""
    y, u = windows(test, WARMUP + horizon, WARMUP)
    with np.errstate(all="ignore"):
        return _rms((forecast(y[:, :WARMUP], u) - y[:, WARMUP:]) / y.std(axis=(0, 1)))


def _rms(errors: np.ndarray) -> float:
    return float(np.nan_to_num(np.sqrt(np.mean(errors**2)), nan=np.inf, posinf=np.inf))


def transitions(data: Sequence[Run] | Steps) -> don_gym.Transitions:
    """The data as ``fit`` takes them."""
    if isinstance(data, Steps):
        return don_gym.Transitions(data.state, data.inputs, data.dt, data.end)
    return don_gym.Transitions(
        np.vstack([run.outputs[:-1] for run in data]),
        np.vstack([run.inputs[:-1] for run in data]),
        data[0].dt,
        np.vstack([run.outputs[1:] for run in data]),
        run=np.repeat(np.arange(len(data)), [len(run) - 1 for run in data]),
    )


def forecast_of(model: don_gym.Surrogate, dt: float) -> Forecast:
    def forecast(past: np.ndarray, u: np.ndarray) -> np.ndarray:
        warmup, p = past.shape[1:]
        times = dt * np.arange(u.shape[1])
        starts = [model.warm_up(y, held[:warmup], times[:warmup]) for y, held in zip(past, u, strict=True)]
        ahead = model.rollout(np.stack(starts), u[:, warmup - 1 : -1].swapaxes(0, 1), times[warmup - 1 :])
        return ahead[1:, :, :p].swapaxes(0, 1)

    return forecast
