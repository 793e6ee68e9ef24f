"""Measured logs as transitions."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from don_gym.data.table import Table, split_runs
from don_gym.data.transitions import Transitions
from don_gym.errors import InputError, unknown

__all__ = ["Table", "read_log", "read_table", "split_runs"]


def read_table(
    source: Any,
    *,
    time: str | None = None,
    dt: float | None = None,
    state: str | Sequence[str] = (),
    action: str | Sequence[str] = (),
    **options: Any,
) -> Table:
    """Every data row of one clean CSV file, data frame or dict."""
    if (time is None) == (dt is None):
        raise InputError("Give either --time COLUMN or --dt SECONDS.")
    held = isinstance(source, pd.DataFrame | dict)
    frame = pd.DataFrame(source) if held else pd.read_csv(source)
    frame = frame.rename(columns=lambda name: str(name).strip("# "))
    states, actions = ((names,) if isinstance(names, str) else tuple(names) for names in (state, action))
    for name in (*states, *actions, *([time] if time else [])):
        if name not in frame:
            raise unknown("column", name, frame.columns)
    written = frame[time].to_numpy(float) if time else None
    seconds = np.arange(len(frame)) * dt if written is None else written - written[0]
    x, u = frame[list(states)].to_numpy(float), frame[list(actions)].to_numpy(float)
    return Table(
        "the data" if held else str(source),
        seconds,
        written,
        x,
        u,
        np.arange(len(frame)) + 2,
        time,
        states,
        actions,
        dt,
    )


def read_log(paths: Any, *, max_gap: float | None = None, **options: Any) -> Transitions:
    """The steps between neighbouring rows of one or more logs."""
    parts, notes = [], []
    for source in paths if isinstance(paths, list | tuple) else [paths]:
        table = read_table(source, **options)
        runs, said = split_runs(table, max_gap=max_gap)
        notes += said
        for run in runs:
            x = table.state[run]
            parts.append(
                (
                    x[:-1],
                    table.action[run][:-1],
                    table.steps()[run.start : run.stop - 1],
                    x[1:],
                    np.full(len(x) - 1, len(parts)),
                )
            )
    x, u, h, y, label = map(np.concatenate, zip(*parts, strict=True))
    return Transitions(
        x, u, h, y, run=label, state_names=table.state_names, action_names=table.action_names, notes=notes
    )
