"""How well a log pins down what each action does, judged apart from any network.

A network fitted to a plant under feedback can predict well and still be wrong about its actions, which is
all that a controller needs it for. So a linear model is refitted with each stretch of the log left out.
"""

from typing import Any

import numpy as np
from scipy.special import stdtrit

from don_gym.data.record import Record, past_of, record_of
from don_gym.data.transitions import Transitions

_LAGS, _STRETCHES, _AHEAD = 4, 10, 12
_WIDEST = 24
"""Columns. Beyond that a log is a machine's whole state, for which a list of effects would say little."""
VAGUE = 0.5
"""An effect is poorly known if its interval reaches further than this share of it to either side."""
BOUNDLESS = 100
"""Spreads of an output. Only a linear model that runs away gives an interval so wide."""


def effects_of(data: Transitions, delays: np.ndarray) -> tuple[list[dict[str, Any]], list[str]]:
    """For each action, its clearest effect, ready for JSON; and a warning if any is poorly known.

    An entry says that a lasting "step" of the "action" moves the "output" by "effect" in "seconds", within
    the 95 % "interval". Those begin with its dead time, one of the inputs' ``delays`` in seconds.
    """
    p, m = len(data.state_names), len(data.action_names)
    if data.run is None or data.offsets is not None or not m or p + len(data.input_names) > _WIDEST:
        return [], []
    record = _coarse(record_of(data).delayed(delays))
    columns = np.hstack([record.filled, record.inputs])
    spread = np.where(np.ptp(columns, axis=0) > 0, columns.std(axis=0), np.inf)
    z = (columns - columns.mean(axis=0)) / spread
    rows = np.flatnonzero(np.arange(len(z)) - record.runs[record.run_of, 0] >= _LAGS)
    if len(rows) < 3 * _LAGS * z.shape[1] + 2 * _STRETCHES or not np.isfinite(spread[:p]).any():
        return [], []
    past = past_of(z, rows, _LAGS)
    estimates = np.array([_step_effects(weights, m) for weights in _jackknife(past, z[rows, :p])])
    effect = estimates.mean(axis=0)
    margin = stdtrit(_STRETCHES - 1, 0.975) * estimates.std(axis=0) * np.sqrt(_STRETCHES - 1)
    entries, vague = [], {}
    for j in np.flatnonzero(np.isfinite(spread[p : p + m])):
        i = int(np.argmax(np.abs(effect[j]) / (margin[j] + 1e-12)))
        step = float(f"{np.ptp(columns[:, p + j]) / 10:.2g}")
        size, reach = np.array([effect[j, i], margin[j, i]]) * step * spread[i] / spread[p + j]
        entry = {"action": data.action_names[j], "output": data.state_names[i], "step": step, "effect": size}
        seconds = float(delays[j] + _AHEAD * record.step)
        entries.append(entry | {"interval": [size - reach, size + reach], "seconds": seconds})
        if reach > VAGUE * abs(size):
            vague[data.action_names[j]] = in_words(entries[-1]) if reach < BOUNDLESS * spread[i] else ""
    return entries, [_warning(vague)] if vague else []


def _warning(vague: dict[str, str]) -> str:
    """From each vague action's effect in words, which is empty if the log sets it no bound."""
    effect, it = ("effects", "them") if len(vague) > 1 else ("effect", "it")
    example = next(
        (f"{text} Under feedback, even that can be wrong. " for text in vague.values() if text), ""
    )
    return (
        f"The log shows the {effect} of {', '.join(vague)} poorly. {example}"
        f"Before you control with {it}, log {it} in random steps."
    )


def in_words(entry: dict[str, Any]) -> str:
    """One of the entries of ``effects_of``, as a sentence."""
    low, high = entry["interval"]
    text = (
        f"By a linear fit, raising {entry['action']} by {entry['step']:g} moves {entry['output']} by "
        f"{low:+.2g} to {high:+.2g} in {entry['seconds']:.4g} s (95 % interval)"
    )
    return text + (", so even its sign is open." if low < 0 < high else ".")


def _coarse(record: Record) -> Record:
    """Thinned until the rows that are looked ahead cover the time in which an output moves by its spread."""
    y, stride = record.filled, 1
    while len(y) // (2 * stride) >= 200:
        lag = _AHEAD * stride
        if (np.mean((y[lag:] - y[:-lag]) ** 2, axis=0) > 0.3 * y.var(axis=0)).any():
            break
        stride *= 2
    return record.thinned(stride) if stride > 1 else record


def _jackknife(design: np.ndarray, targets: np.ndarray) -> np.ndarray:
    """(stretches, features, outputs), least squares with each stretch of the rows left out in turn."""
    parts = list(zip(*(np.array_split(each, _STRETCHES) for each in (design, targets)), strict=True))
    grams, sums = np.array([x.T @ x for x, _ in parts]), np.array([x.T @ y for x, y in parts])
    ridge = 1e-9 * len(design) * np.eye(design.shape[1])
    return np.linalg.solve(grams.sum(axis=0) - grams + ridge, sums.sum(axis=0) - sums)


def _step_effects(weights: np.ndarray, m: int) -> np.ndarray:
    """(m, p), the outputs some rows after a unit step of each action."""
    width, p = (len(weights) - 1) // _LAGS, weights.shape[1]
    past = np.zeros((m, _LAGS * width))
    past[:, :width] = steps = np.eye(m, width, p)
    for _ in range(_AHEAD):
        past = np.hstack([past @ weights[:-1], steps[:, p:], past[:, :-width]])
    return past[:, :p]
