"""Warnings about what data cannot teach any model."""

from collections.abc import Iterator

import numpy as np

from don_gym.data.record import inner_rows, past_of
from don_gym.fitting.inspection import varies
from don_gym.fitting.preparation import Prepared

LAGS = 3
MOST_ROWS = 50_000


def _explained(inputs: np.ndarray, states: np.ndarray) -> np.ndarray:
    """(m,), the share of each input's variance that is a linear function of the states."""
    inputs, states = inputs - inputs.mean(axis=0), states - states.mean(axis=0)
    left = inputs - states @ np.linalg.lstsq(states, inputs)[0]
    return 1 - np.sum(left**2, axis=0) / (np.sum(inputs**2, axis=0) + 1e-300)


def _sentinels(inputs: np.ndarray, names: tuple[str, ...]) -> Iterator[str]:
    """About an extreme of an input that is far from all its other values. It could also be a real pulse."""
    for name, column in zip(names, inputs.T, strict=True):
        values = np.unique(column)
        for value, others in ((values[0], values[1:]), (values[-1], values[:-1])) if len(values) > 5 else ():
            if abs(value - np.median(others)) > 20 * np.ptp(others):
                yield (
                    f"The input {name} is {value:g} in row {np.argmax(column == value) + 1}, and otherwise "
                    f"between {others[0]:.4g} and {others[-1]:.4g}. If that marks a missing value, leave "
                    "such cells empty."
                )


def gaps(prepared: Prepared) -> list[str]:
    """About signals that never changed, or only together, and values that look like none."""
    data, r = prepared.data, prepared.whole
    at, names = np.flatnonzero(r.dt > 0)[:MOST_ROWS], np.array(data.input_names)
    inputs, logged, y = r.inputs[at, : len(names)], prepared.logged.inputs[0], r.filled[at]
    moving = varies(inputs)
    warnings = [
        f"The input {names[i]} was never varied (always {logged[i]:g}), so the model knows nothing "
        "of its effect."
        for i in np.flatnonzero(~moving)
    ]
    warnings += _sentinels(prepared.logged.inputs[:, : len(names)], data.input_names)
    if moving.sum() > 1:
        warnings += [
            f"The inputs {names[moving][i]} and {names[moving][j]} always moved together, so the "
            "model cannot tell their effects apart."
            for i, j in np.argwhere(np.triu(np.abs(np.corrcoef(inputs[:, moving].T)) > 0.999, 1))
        ]
    if len(at) > 10 * y.shape[1] + 10:
        # A controller sets its input by the state, or with integral action its input's change.
        moves, changes = np.diff(inputs, axis=0), np.diff(y, axis=0)
        same = np.diff(r.run_of[at]) == 0
        tied = _explained(inputs, y) > 0.995
        if same.sum() > 20 * y.shape[1] + 10:
            tied |= _explained(moves[same], np.hstack([changes, y[1:]])[same]) > 0.99
        if steered := names[np.flatnonzero((tied & moving)[: len(data.action_names)])].tolist():
            noun, its, it = ("inputs", "their", "them") if len(steered) > 1 else ("input", "its", "it")
            warnings.append(
                f"The {noun} {', '.join(steered)} followed the state throughout, as under feedback, so {its} "
                "effect cannot be told from the system's own motion. Log again with the set point varied, or "
                f"with a random signal added to {it}."
            )
    return warnings + [
        f"The output {name} never changed (always {prepared.logged.filled[0, i]:g}), so the model "
        "holds it still."
        for i, name in enumerate(data.state_names)
        if not prepared.units.moving[i]
    ]


def same_row_effect(prepared: Prepared) -> str:
    """A warning if most of what the past leaves open about a reading is in the inputs of its own row.

    A model cannot use those, since it takes them to act from that row on.
    """
    r, data = prepared.whole, prepared.data
    rows = inner_rows(r.runs, LAGS, 1)[:MOST_ROWS]
    signals, p = np.hstack([r.filled, r.inputs]), r.outputs.shape[1]
    if len(rows) < 5 * LAGS * signals.shape[1] + 20:
        return ""
    past = past_of(signals, rows, LAGS)
    surprises = signals[rows] - past @ np.linalg.lstsq(past, signals[rows])[0]
    sizes = np.linalg.norm(surprises, axis=0)
    units = surprises / np.where(sizes > 1e-6 * len(rows) ** 0.5, sizes, np.inf)
    shares = (units[:, :p].T @ units[:, p:]) ** 2
    if not shares.size or shares.sum(axis=1).max() < 0.6 or shares.max() < 0.3:
        return ""
    i, j = np.unravel_index(shares.argmax(), shares.shape)
    output, cause = data.state_names[i], data.input_names[j]
    return (
        f"{output} moves with {cause} in the same row, but a model takes each input to act from its row on. "
        f"Unless a controller set {cause} from that reading, move the column of {cause} up by one row."
    )
