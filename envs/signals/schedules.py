"""Disturbances and set points over time, as tables that every form of an env replays."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from don_gym.errors import InputError, finite, unknown

FOREVER = 1e30
"""The duration of a row that never ends."""
_SETPOINTS = 2048


class Schedule(NamedTuple):
    """Signals that are constant within each row. After the last row comes the first again."""

    values: Any
    """(R, k)."""
    durations: Any
    """(R,), positive seconds."""
    first_rows: Any
    """(K,): an episode starts at one of these rows."""


def constant(values: np.ndarray) -> Schedule:
    """Signals that stay at ``values`` (k,)."""
    return Schedule(values[None], np.array([FOREVER]), np.zeros(1, int))


def from_log(values: np.ndarray, dt: np.ndarray, horizon: float) -> Schedule:
    """Stretches of a log's rows (R, k), each held for ``dt`` (R,) seconds, which is 0 at a run's end.

    An episode starts where its run has room for it, or else in the run's first half.
    """
    elapsed, ends = np.cumsum(dt) - dt, np.append(np.flatnonzero(dt[:-1] == 0), len(dt) - 1)
    run, finish = np.searchsorted(ends, np.arange(len(dt))), np.cumsum(dt)[ends]
    needed = np.minimum(horizon, np.diff(finish, prepend=0) / 2)
    roomy, kept = finish[run] - elapsed >= needed[run] * (1 - 1e-9), dt > 0
    if not kept.any():
        return constant(values[0])
    return Schedule(values[kept], dt[kept], np.flatnonzero(roomy[kept]))


def random_setpoints(limits: np.ndarray, hold: float) -> Schedule:
    """Set points within ``limits`` (2, s) that change every ``hold`` seconds on average.

    Half of the changes go anywhere in the range, and the others are small steps, so that a policy meets
    both. Of several set points, some change and the others stay, which shows their coupling.
    """
    rng, shape = np.random.default_rng(0), (_SETPOINTS, limits.shape[1])
    changes = rng.uniform(size=shape) < 0.5
    changes[np.arange(len(changes)), rng.integers(shape[1], size=len(changes))] = True
    small = rng.uniform(size=shape) < 0.5
    steps = rng.choice([-1, 1], shape) * np.exp(rng.uniform(np.log(0.02), np.log(0.3), shape))
    shares = rng.uniform(size=shape)
    for i in range(1, len(shares)):
        stepped = 1 - np.abs(1 - np.abs(shares[i - 1] + steps[i]))  # reflected at the range's ends
        shares[i] = np.where(changes[i], np.where(small[i], stepped, shares[i]), shares[i - 1])
    durations = hold * (0.25 + 0.75 * rng.exponential(size=len(shares)))
    return Schedule(limits[0] + (limits[1] - limits[0]) * shares, durations, np.arange(len(shares)))


def given(kind: str, series: Any, names: Sequence[str], step: float | None) -> Schedule:
    """The user's ``series``, by name, from each episode's start. ``step`` is the env's dt, if it is fixed."""
    if not names:
        owner = "model has no disturbances" if kind == "disturbance" else "task has no set points"
        raise InputError(f"{kind}= was given, but the {owner}.")
    if not hasattr(series, "keys"):
        raise InputError(
            f"{kind}= takes a series for each name, as in {{{names[0]!r}: (times, values)}}, or a DataFrame."
        )
    keys = list(series.keys())
    for key in keys:
        if key not in names:
            raise unknown(kind, key, names)
    if missing := [name for name in names if name not in keys]:
        raise InputError(f"{kind}= needs a number or a series for {', '.join(missing)} too.")
    columns = [_one_series(f"The {kind} {name}", series[name], step) for name in names]
    times = np.unique(np.concatenate([[0.0], *(times[times > 0] for times, _ in columns)]))
    values = [values[np.searchsorted(known, times, "right") - 1] for known, values in columns]
    return Schedule(np.stack(values, axis=1), np.append(np.diff(times), FOREVER), np.zeros(1, int))


def refuse_as_options(options: Mapping[str, Any]) -> None:
    """Gymnasium ignores options that an env does not know, which would leave these two at random."""
    for kind in options.keys() & {"disturbance", "setpoint"}:
        raise InputError(f"{kind} is an argument of the env, as in gym.make(..., {kind}=), not of reset.")


def _one_series(subject: str, series: Any, step: float | None) -> tuple[np.ndarray, np.ndarray]:
    """The times in seconds and the values of a number, a pair, a pandas Series or one value a step."""
    if hasattr(series, "to_numpy"):
        series = series.index, series.to_numpy()
    if isinstance(series, tuple | list) and len(series) == 2 and np.ndim(series[0]) == 1:
        times, values = _seconds(subject, series[0]), finite(subject, series[1])
    elif (values := finite(subject, series)).ndim == 0:
        times, values = np.zeros(1), values[None]
    elif step is None:
        raise InputError(f"{subject} needs its times, as (times, values), since the env's dt varies.")
    else:
        times = step * np.arange(len(values))
    if values.shape != times.shape or not len(times):
        raise InputError(f"{subject} needs one value for each of its times, not shape {values.shape}.")
    if times[0] > 0 or (np.diff(times) <= 0).any():
        raise InputError(f"{subject} needs increasing times, in seconds from the episode's start at 0.")
    return times, values


def _seconds(subject: str, times: Any) -> np.ndarray:
    """Dates count from the first."""
    times = np.asarray(times.tz_convert(None) if getattr(times, "tz", None) else times)
    if times.dtype.kind in "mM" and len(times):
        times = (times - times[0] if times.dtype.kind == "M" else times) / np.timedelta64(1, "s")
    return finite(f"{subject}'s times", times)
