"""Whether a finished model, run on the logged inputs alone, leaves the data far behind."""

from dataclasses import dataclass, replace

import numpy as np

from don_gym.data.record import Record
from don_gym.deeponet.estimator import encode
from don_gym.deeponet.surrogate import Surrogate
from don_gym.fitting.preparation import Prepared

LONG_RUNS, LONG_STEPS = 8, 3000
SHORT_RUNS, SHORT_STEPS = 128, 200
"""From all over the log. A model may keep to its own orbit for good, and yet run away from a reading."""
BELOW, OFTEN = 0.15, 0.1
"""The share of its range by which an output is put below zero, and a share of the rollouts that counts."""


@dataclass(frozen=True, eq=False)
class Rollouts:
    """From ``starts`` (k, n), along the ``prepared`` rows from the ``first`` to the ``last`` ones (k,)."""

    prepared: Prepared
    first: np.ndarray
    last: np.ndarray
    starts: np.ndarray

    @classmethod
    def of(cls, model: Surrogate, prepared: Prepared, history: int) -> "Rollouts":
        """Some along the longest runs, and many short ones."""
        log, p, units = prepared.logged, prepared.shape.states, prepared.units
        runs = log.runs[np.argsort(-np.diff(log.runs).ravel(), kind="stable")[:LONG_RUNS]]
        early = np.minimum(runs[:, 0] + history - 1, runs.sum(axis=1) // 2)
        known = np.flatnonzero(np.arange(len(log)) + 1 - log.runs[log.run_of, 0] >= history)
        # Recovering hidden states costs a step for each state and each row of the history.
        later = known[:: 1 + len(known) // (SHORT_RUNS // (1 + model.hidden))]
        first, steps = np.r_[early, later], np.repeat([LONG_STEPS, SHORT_STEPS], [len(early), len(later)])
        last = np.minimum(first + prepared.stride * steps, log.runs[log.run_of[first], 1] - 1)
        filled = Record(units.center[:p] + units.spread[:p] * prepared.whole.filled, log.inputs, log.dt)
        return cls(prepared, first, last, encode(model.step, model.encoder, filled, first))

    def escapes(self, model: Surrogate) -> tuple[np.ndarray, np.ndarray]:
        """(k,), the rows after which each is far outside the data, or infinity, and the output that is."""
        log, stride, x = self.prepared.logged, self.prepared.stride, self.starts
        low, high = np.nanmin(log.outputs, axis=0), np.nanmax(log.outputs, axis=0)
        free = (*model.architecture.angles, *model.architecture.ignore)
        watched = (high > low) & ~np.isin(np.arange(len(low)), free)
        when, which, live = np.full(len(x), np.inf), np.zeros(len(x), int), np.arange(len(x))
        for k in range(0, np.max(self.last - self.first), stride):
            going = (self.first[live] + k < self.last[live]) & np.isinf(when[live])
            if not len(live := live[going]):
                break
            rows = np.minimum(self.first[live, None] + k + np.arange(stride), self.last[live, None])
            x = model.step(x[going], log.inputs[rows].mean(axis=1), log.dt[rows].sum(axis=1))
            out = watched & ~(np.abs(x[:, : len(low)] - (low + high) / 2) < 2 * (high - low))
            gone = out.any(axis=1) | ~np.isfinite(x).all(axis=1)
            when[live[gone]], which[live[gone]] = k + stride, out[gone].argmax(axis=1)
        return when, which


def checked(model: Surrogate, prepared: Prepared, history: int) -> tuple[Surrogate, list[str]]:
    """The model with any floors that it needs, and a warning if it still does."""
    if not prepared.chained or prepared.shape.sensors > 1:
        return model, []
    runs = Rollouts.of(model, prepared, history)
    when, which = runs.escapes(model)
    if floors := _floors(model, runs, float(np.mean(when <= prepared.stride * SHORT_STEPS))):
        limits = model.limits.copy()
        limits[0, floors] = 0.0
        model = replace(model, limits=limits, starts=np.clip(model.starts, *limits))
        when, which = runs.escapes(model)
    if np.isinf(when.min()):
        return model, []
    return model, [
        f"On the logged inputs alone, the model diverges: {model.state_names[which[when.argmin()]]} is far "
        f"outside the data after {when.min() * prepared.logged.step:.3g} s. Unless the system is unstable "
        "without its controller, use the model only for shorter runs, or log more of its range."
    ]


def _floors(model: Surrogate, runs: Rollouts, usual: float) -> list[int]:
    """The outputs of a log that are never negative, and below zero make more ``runs`` escape than ``usual``.

    What grows in proportion to itself, as a population does, turns a slight undershoot into a runaway.
    """
    prepared = runs.prepared
    # An unstable system runs away on either side, and a wall would be of the model's making.
    if prepared.single or usual > OFTEN:
        return []
    outputs, p = prepared.logged.outputs, prepared.shape.states
    low, size = np.nanmin(outputs, axis=0), np.nanmax(outputs, axis=0) - np.nanmin(outputs, axis=0)
    positive = (low > -np.minimum(3 * model.noise["sensor"], BELOW * size / 2)) & (low < size / 2)
    unbounded = np.isinf(model.limits[0, :p]) & (model.periods[:p] == 0)
    # It takes a larger motion than the log's to undershoot.
    bold = 2 * runs.starts - runs.starts.mean(axis=0)
    last = np.minimum(runs.last, runs.first + prepared.stride * SHORT_STEPS)

    def escaping(i: int) -> float:
        starts = np.where(np.arange(bold.shape[1]) == i, -BELOW * size[i], bold)
        return float(np.isfinite(replace(runs, last=last, starts=starts).escapes(model)[0]).mean())

    return [i for i in np.flatnonzero(positive & unbounded).tolist() if escaping(i) > usual + OFTEN]
