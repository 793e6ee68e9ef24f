"""A task's ranges: of its steps, starts, states and inputs. What it leaves out comes from the data."""

from typing import Any

import numpy as np

from don_gym.deeponet.surrogate import Surrogate
from don_gym.envs.task import Box, Task
from don_gym.errors import InputError, finite, positive
from don_gym.systems.system import System

_DRAWS = 4096


def step_range(dt: Any) -> tuple[float, float]:
    """A number or a pair as a checked (low, high) pair."""
    pair = dt if isinstance(dt, tuple | list) or np.ndim(dt) == 1 else (dt, dt)
    if len(pair) != 2:
        raise InputError(f"dt must be a number, a (low, high) pair or a function of (rng, t), not {dt!r}.")
    low, high = (positive("dt", value) for value in pair)
    if low > high:
        raise InputError(f"dt's pair must be (low, high), not {dt!r}.")
    return low, high


def checked_box(name: str, box: Box, size: int, of: str) -> np.ndarray:
    try:
        low, high = (np.asarray(side, float) for side in box)
    except (TypeError, ValueError):
        raise InputError(f"The task's {name} must be a (low, high) pair, not {box!r}.") from None
    for side in (low, high):
        if side.shape not in ((), (size,)):
            raise InputError(
                f"The model has the wrong dimensions for this task: it has {size} {of}, "
                f"but the task's {name} has {side.size}."
            )
    if not (low <= high).all():
        raise InputError(f"The task's {name} must be (low, high) with low at most high, not {box!r}.")
    return np.stack([np.broadcast_to(side, size) for side in (low, high)])


def unbounded(size: int) -> np.ndarray:
    """Limits (2, size) that bound nothing."""
    return np.outer([-np.inf, np.inf], np.ones(size))


def widened(covered: np.ndarray, least: Any = 0.0) -> np.ndarray:
    """Limits ten times the range ``covered`` (2, k) away from it, and none around a single point."""
    width = np.fmax(covered[1] - covered[0], least)
    return covered + np.outer([-10, 10], np.where(width > 0, width, np.inf))


def start_boxes(task: Task, model: Surrogate | System, seen: int, usual: np.ndarray | None) -> np.ndarray:
    """(k, 2, n), the boxes in which episodes start: the task's, or else the points ``usual`` (k, n)."""
    if task.start is None:
        assert usual is not None
        return np.stack([usual] * 2, axis=1)
    if callable(task.start):
        rng = np.random.default_rng(0)
        drawn = finite("The task's start", [np.ravel(task.start(rng)) for _ in range(_DRAWS)])
        checked_box("start", (drawn[0], drawn[0]), seen, "states")
        boxes = np.stack([drawn] * 2, axis=1)
    else:
        boxes = finite("The task's start", checked_box("start", task.start, seen, "states"))[None]
    if not isinstance(model, Surrogate) or not model.hidden:
        return boxes
    # Hidden states cannot be made up: each start borrows them from a like state in the data.
    points = np.random.default_rng(0).uniform(boxes[:, 0], boxes[:, 1], (_DRAWS, seen))
    wanted, known = (_comparable(model, outputs) for outputs in (points, model.starts[:, :seen]))
    nearest = np.argmin(np.sum(known**2, axis=1) - 2 * wanted @ known.T, axis=1)
    return np.stack([np.hstack([points, model.starts[nearest, seen:]])] * 2, axis=1)


def _comparable(model: Surrogate, outputs: np.ndarray) -> np.ndarray:
    """Coordinates in which distance means unlikeness: units of spread, and each angle on a circle."""
    seen = outputs.shape[1]
    periods, plain = model.periods[:seen], (outputs - model.starts[0, :seen]) / model.scaling.spread[:seen]
    turning = periods > 0
    radians = 2 * np.pi * outputs[:, turning] / periods[turning]
    radius = periods[turning] / (2 * np.pi * model.scaling.spread[:seen][turning])
    return np.hstack([plain[:, ~turning], radius * np.cos(radians), radius * np.sin(radians)])


def state_limits(task: Task, model: Surrogate | System, seen: int, starts: np.ndarray) -> np.ndarray:
    """(2, n), at which the state is clipped after each step."""
    n, limits = len(model.state_names), unbounded(len(model.state_names))
    if isinstance(model, Surrogate):
        low, high = model.domain[:, :n]
        covered = np.stack([np.fmin(low, starts.min((0, 1))), np.fmax(high, starts.max((0, 1)))])
        limits = np.where(model.periods > 0, limits, widened(covered, model.scaling.spread))
    if task.state_limits is not None:
        limits[:, :seen] = checked_box("state_limits", task.state_limits, seen, "states")
    if isinstance(model, Surrogate):
        limits = np.stack([np.fmax(limits[0], model.limits[0]), np.fmin(limits[1], model.limits[1])])
    return limits
