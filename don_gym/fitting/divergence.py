"""Whether a finished model, run on the logged inputs alone, leaves the data far behind."""

import numpy as np

from don_gym.data.record import Record
from don_gym.deeponet.estimator import encode
from don_gym.deeponet.surrogate import Surrogate
from don_gym.fitting.preparation import Prepared

LONG_RUNS, LONG_STEPS = 8, 3000
SHORT_RUNS, SHORT_STEPS = 128, 200
"""From all over the log. A model may keep to its own orbit for good, and yet run away from a reading."""


def divergence(model: Surrogate, prepared: Prepared, history: int) -> list[str]:
    """A warning if it does."""
    r, p, units, stride = prepared.logged, prepared.shape.states, prepared.units, prepared.stride
    if not prepared.chained or prepared.shape.sensors > 1:
        return []
    # Recovering hidden states costs a step for each state and each row of the history.
    first, last = _rollouts(r, history, stride, SHORT_RUNS // (1 + model.hidden))
    filled = units.center[:p] + units.spread[:p] * prepared.whole.filled
    x = encode(model.step, model.encoder, Record(filled, r.inputs, r.dt), first)
    low, high = np.nanmin(r.outputs, axis=0), np.nanmax(r.outputs, axis=0)
    free = (*model.architecture.angles, *model.architecture.ignore)
    watched = [i for i in range(p) if i not in free and high[i] > low[i]]
    for k in range(0, np.max(last - first), stride):
        x, first, last = (each[first + k < last] for each in (x, first, last))
        rows = np.minimum(first[:, None] + k + np.arange(stride), last[:, None])
        x = model.step(x, r.inputs[rows].mean(axis=1), r.dt[rows].sum(axis=1))
        out = ~(np.abs(x[:, :p] - (low + high) / 2) < 2 * (high - low))[:, watched]
        if out.any() or not np.isfinite(x).all():
            name = model.state_names[watched[out.any(axis=0).argmax()] if out.any() else 0]
            return [
                f"On the logged inputs alone, the model diverges: {name} is far outside the data after "
                f"{(k + stride) * r.step:.3g} s. Unless the system is unstable without its controller, "
                "use the model only for shorter runs, or log more of its range."
            ]
    return []


def _rollouts(log: Record, history: int, stride: int, short: int) -> tuple[np.ndarray, np.ndarray]:
    """The first and last rows (k,) of some along the longest runs, and of about so many ``short`` ones."""
    runs = log.runs[np.argsort(-np.diff(log.runs).ravel(), kind="stable")[:LONG_RUNS]]
    early = np.minimum(runs[:, 0] + history - 1, runs.sum(axis=1) // 2)
    known = np.flatnonzero(np.arange(len(log)) + 1 - log.runs[log.run_of, 0] >= history)
    later = known[:: 1 + len(known) // short]
    first, steps = np.r_[early, later], np.repeat([LONG_STEPS, SHORT_STEPS], [len(early), len(later)])
    return first, np.minimum(first + stride * steps, log.runs[log.run_of[first], 1] - 1)
