"""Whether a model fitted to a log deserves trust: its held-out error beside two plain baselines, in words."""

from typing import Any

import numpy as np

from don_gym.data.record import Record
from don_gym.data.transitions import Transitions
from don_gym.deeponet.estimator import encode
from don_gym.deeponet.open_loop import rmse
from don_gym.deeponet.surrogate import Surrogate
from don_gym.fitting.survey import varies

CLEARLY = 0.97
"""A model beats a baseline when its error is below this share of the baseline's."""
LUCK = 1.5
"""On one rollout, chance can move the logarithm of a ratio of errors by about this much."""
FEW_ROWS = 30


def verdict(
    model: Surrogate, record: Record, windows: np.ndarray, linear: np.ndarray, history: bool
) -> dict[str, Any]:
    """Score a model on ``windows`` (k, 2) that are new to it, on which a linear one scored ``linear``."""
    first, last = windows[:, 0], windows[:, 1] - 1
    error = rmse(model.step, record, windows, encode(model.step, model.encoder, record, first))
    hold = rmse(lambda x, u, h: x, record, windows, record.outputs[first])
    covered = np.zeros(len(record) + 1, int)
    np.add.at(covered, first + 1, 1)
    np.add.at(covered, last + 1, -1)
    rows = int(np.count_nonzero(np.cumsum(covered)))

    def beaten_by(baseline: np.ndarray) -> str:
        lost = varies(record.outputs) & (hold > 0) & ~(error < CLEARLY * baseline)
        return ", ".join(name for name, bad in zip(model.state_names, lost, strict=False) if bad)

    warnings = []
    if names := beaten_by(hold):
        remedy = (
            "Check the time column and the inputs"
            if history
            else "If part of the state is not measured, fit with --history auto"
        )
        warnings.append(
            f"The model predicts {names} no better than holding the last value. Do not rely on it. {remedy}."
        )
    # Windows overlap, so it is the rows that say how many independent trials there were.
    elif names := beaten_by(hold * np.exp(-LUCK * np.sqrt(np.mean(last - first) / rows))):
        warnings.append(
            f"The model beats holding the last value of {names} by so little, on {rows} held-out rows, that "
            "it may be chance. Log for longer."
        )
    if names := beaten_by(linear):
        remedy = "" if history else ", or part of its state is not measured (try --history auto)"
        warnings.append(
            f"The model does not beat a linear model on {names}. The system may be close to linear, "
            f"or the log too short or noisy to show more{remedy}."
        )
    if rows < FEW_ROWS:
        warnings.append(f"Only {rows} rows could be held out, so these errors are rough. Log for longer.")
    return {
        "horizon": float(np.median(record.clock[last] - record.clock[first])),
        "windows": len(windows),
        "rows": rows,
        "rmse": error.tolist(),
        "hold_rmse": hold.tolist(),
        "linear_rmse": linear.tolist(),
        "warnings": warnings,
    }


def doubts_about(data: Transitions) -> list[str]:
    """Warnings about what the data cannot have taught any model."""
    inputs = data.action.reshape(
        data.action.size // max(1, len(data.action_names)) or 1, len(data.action_names)
    )
    moving = varies(inputs)
    warnings = [
        f"The input {name} was never varied (always {inputs[0, i]:g}), "
        "so the model knows nothing of its effect."
        for i, name in enumerate(data.action_names)
        if not moving[i]
    ]
    if moving.sum() > 1:
        names, together = np.array(data.action_names)[moving], np.corrcoef(inputs[:, moving].T)
        warnings += [
            f"The inputs {names[i]} and {names[j]} always moved together, "
            "so the model cannot tell their effects apart."
            for i, j in np.argwhere(np.triu(np.abs(together) > 0.999, 1))
        ]
    changing = varies(np.vstack([data.state, data.next_state]))
    return warnings + [
        f"The output {name} never changed (always {data.state[0, i]:g}), so the model holds it still."
        for i, name in enumerate(data.state_names)
        if not changing[i]
    ]
