"""Turns transitions into the rows that are fitted, and notes what it found in them on the way."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from don_gym.data.record import Record, record_of, spans_of
from don_gym.data.transitions import Transitions
from don_gym.deeponet.architecture import Architecture
from don_gym.errors import InputError
from don_gym.fitting.flaws import without_flaws
from don_gym.fitting.inspection import (
    Units,
    hard_stops,
    is_noisy,
    is_smooth,
    period_of,
    time_scales,
    varies,
)
from don_gym.fitting.timeline import with_true_time
from don_gym.fitting.training.field import Field, empty_field

MOST_STATES, MOST_INPUTS = 64, 32
FEWEST_STEPS, FEWEST_ROWS, SHORTEST_RUN = 8, 12, 5
ROWS_PER_PACE = 12
"""A long log that is sampled more finely than this is averaged down."""
AMPLE_ROWS = 6000
MOST_STARTS = 256


@dataclass(frozen=True, eq=False)
class Prepared:
    """Data ready for a search.

    Attributes:
        shape: with the angles that were found.
        logged: every row in physical units, with flawed readings missing and angles as they were logged.
        whole: the same in ``units``, with angles unwrapped.
        record: what is fitted: ``whole`` with every ``stride`` rows made one, or else ``single`` steps.
        still: the linear field in which nothing moves.
        limits: (2, p), the hard stops in physical units.
        stale: (p,), the variance by which a slow sensor's repeats miss the outputs, in physical units.
        found: in sentences.
    """

    data: Transitions
    shape: Architecture
    logged: Record
    whole: Record
    record: Record
    stride: int
    single: bool
    units: Units
    still: Field
    limits: np.ndarray
    stale: np.ndarray
    found: list[str]

    @property
    def chained(self) -> bool:
        return _chained(self.whole)

    def thinned(self, stride: int) -> "Prepared":
        """With every ``stride`` rows of a log made one, unless that is too few to average out any noise."""
        record, stride = (self.whole.thinned(stride), stride) if stride > 2 else (self.whole, 1)
        return replace(self, record=record, stride=stride, still=replace(self.still, longest=record.step))

    def in_whole(self, spans: np.ndarray) -> np.ndarray:
        """The ``spans`` (k, 2) of a log's ``record``, as spans of its own rows."""
        return spans_of(self.whole.every(self.stride), spans)

    def coverage(self, a: Architecture, states: np.ndarray | None) -> dict[str, Any]:
        """The fields of a ``Surrogate`` that describe its data. ``states`` (R, n) have any hidden ones."""
        data, p, at = self.data, self.shape.states, self.logged.dt > 0
        seen = self.logged.outputs[at if self.single else slice(None)]
        states = np.zeros((1, p)) if states is None else states
        columns = [*seen.T, *states[:, p:].T, *data.inputs.reshape(len(data) * a.sensors, a.inputs).T]
        columns = [
            np.append(c, -c if a.mirror else [])[np.isfinite(np.append(c, c if a.mirror else []))]
            for c in columns
        ]
        domain = np.array(
            [_arc(c, a.turns[i]) if i in a.periodic else (c.min(), c.max()) for i, c in enumerate(columns)]
        ).T
        domain[:, a.ignore] = [[-np.inf], [np.inf]]
        if a.states == p:
            states = (
                seen[np.isfinite(seen).all(axis=1)]
                if np.isfinite(seen).all(axis=1).any()
                else self.logged.filled
            )
        starts = states[np.linspace(0, len(states) - 1, min(len(states), MOST_STARTS)).astype(int)]
        starts[:, a.plain] = np.clip(starts[:, a.plain], *domain[:, a.plain])
        names = [
            name
            for i in range(a.states + a.inputs)
            if (name := f"hidden{i + 1}") not in data.state_names + data.input_names
        ]
        disturbances = self.logged.inputs[:, len(data.action_names) : a.inputs]
        return {
            "state_names": (*data.state_names, *names[: a.states - p]),
            "action_names": data.action_names,
            "disturbance_names": data.disturbance_names,
            "disturbance_log": {"values": disturbances, "dt": self.logged.dt}
            if data.disturbance_names
            else {},
            "units": data.units,
            "hidden": a.states - p,
            "domain": domain,
            "limits": np.hstack([self.limits, np.outer([-np.inf, np.inf], np.ones(a.states - p))]),
            "starts": starts,
        }


def prepare(data: Transitions, shape: Architecture, history: bool) -> Prepared:
    """``history`` asks for a log."""
    logged, found, p = record_of(data), [], shape.states
    if history and (data.offsets is not None or not _chained(logged)):
        raise InputError(
            "history needs inputs that are held over each step, but these have sensor offsets."
            if data.offsets is not None
            else f"history needs runs of at least {SHORTEST_RUN} rows, in which each step starts where "
            "the one "
            "before ended. Most of these steps stand alone."
        )
    if shape.form == "increment":
        turns = np.array([period_of(logged, i) or turn for i, turn in enumerate(shape.turns)])
        found += [
            f"{data.state_names[i]} wraps around every {turns[i]:.6g}, so it was taken as an angle."
            for i in np.flatnonzero(turns != shape.turns)
        ]
        shape = replace(shape, angles=tuple(np.flatnonzero(turns).tolist()), periods=tuple(turns[turns > 0]))
    whole = logged.unwrapped(shape.turns)
    single = not history and not (
        data.offsets is None
        and _chained(logged)
        and (data.run is not None or (data.reward is None and shape.form == "increment" and is_noisy(whole)))
    )
    limits = np.outer([-np.inf, np.inf], np.ones(p)) if data.limits is None else data.limits
    if single:
        steps, stale = _steps(whole, limits), np.zeros(p)
        units = Units.of(steps, shape, None)
        record, scaled = units.scaled(steps), units.scaled(whole)
        rates = np.diff(record.filled, axis=0)[::2] / np.maximum(record.dt, 0.05 * record.dt.max())[::2, None]
        scale = (
            np.maximum(np.sqrt(np.mean(rates**2, axis=0)), 1e-9) if shape.form == "increment" else np.ones(p)
        )
    else:
        _check_log(data, whole, shape)
        logged, flaws, stale = without_flaws(logged, shape.turns, data.state_names)
        logged, times_found = with_true_time(logged, shape.turns)
        whole, found = logged.unwrapped(shape.turns), found + flaws + times_found
        limits = hard_stops(whole, shape.angles) if data.limits is None else limits
        times = time_scales(whole, shape.turns)
        # An output that has no time scale may be noise, but also quicker than the rows.
        scale = np.where(np.isfinite(times), np.clip(times.min() / times, 0.05, 1), 1)
        units = Units.of(whole, shape, times.min())
        record = scaled = units.scaled(whole)
    stops = (limits - units.center[:p]) / units.spread[:p]
    still = replace(empty_field(replace(shape, periods=()), units.moving, stops, record.step, 1), scale=scale)
    if single:  # a state that differs between episodes but never changes within one, such as a goal
        still = replace(
            still,
            wired=still.wired & rates.any(axis=0)[:, None] if shape.form == "increment" else still.wired,
        )
    prepared = Prepared(data, shape, logged, scaled, record, 1, single, units, still, limits, stale, found)
    return prepared if single else prepared.thinned(_stride(record))


def _stride(log: Record) -> int:
    """How many rows of a scaled log to make one. Unless it is very long, that must lose little."""
    most = len(log) // max(1500, 700 * log.outputs.shape[1])
    stride = max(1, min(int(1 / log.step + 1e-9) // ROWS_PER_PACE, most))
    while stride > 1 and len(log) < AMPLE_ROWS * stride and not is_smooth(log, stride):
        stride -= -(-stride // 4)
    return stride


def _chained(record: Record) -> bool:
    return bool(np.median(np.diff(record.runs).ravel()[record.run_of]) >= SHORTEST_RUN)


def _check_log(data: Transitions, whole: Record, shape: Architecture) -> None:
    if shape.form == "paper":
        raise InputError("The paper's form is fitted to single steps, not to logs. Use the increment form.")
    if len(whole) < FEWEST_ROWS:
        raise InputError(f"Fitting needs at least {FEWEST_ROWS} rows of a log, but there are {len(whole)}.")
    if (never := np.isnan(whole.outputs).all(axis=0)).any():
        raise InputError(f"{data.state_names[never.argmax()]} has no reading in any row.")
    if not varies(whole.filled).any():
        raise InputError(f"{', '.join(data.state_names)} never changed, so there is no motion to learn.")


def _steps(record: Record, limits: np.ndarray) -> Record:
    """Each step as a run of its own, if it shows the flow itself: not one that ends on a hard stop."""
    at = np.flatnonzero((record.dt > 0) & np.isfinite(record.outputs).all(axis=1))
    # Observations are often float32, and their limits with them.
    reached, (low, high) = record.outputs[at + 1].astype(np.float32), limits.astype(np.float32)
    stopped = (reached <= low) | (reached >= high)
    # A state that is nearly always at a limit is a switch, not a stop.
    at = at[~stopped[:, stopped.mean(axis=0) < 0.9].any(axis=1)]
    if len(at) < FEWEST_STEPS:
        raise InputError(
            f"Fitting needs at least {FEWEST_STEPS} steps, but the data have {len(at)} usable ones."
        )
    return record.pick(np.column_stack([at, at + 2]))


def _arc(angles: np.ndarray, turn: float) -> tuple[float, float]:
    """The shortest arc that holds every angle, or no bound where they leave no gap worth the name."""
    around = np.sort(np.mod(angles + turn / 2, turn)) - turn / 2
    gaps = np.diff(around, append=around[0] + turn)
    widest = int(gaps.argmax())
    if gaps[widest] < 0.032 * turn:
        return -np.inf, np.inf
    return around[widest] + gaps[widest] - turn, around[widest]
