"""What a planner is told about the coming steps."""

from typing import Any

import numpy as np

from don_gym.errors import InputError, unknown


def forecast_table(forecast: Any, names: tuple[str, ...]) -> np.ndarray | None:
    """(T, k), from a series of values for some of the k ``names``, with NaN where nothing is known."""
    if forecast is None:
        return None
    if not names:
        raise InputError(
            "There is nothing to forecast: the model has no disturbances, and the task no set points."
        )
    if not hasattr(forecast, "items"):
        raise InputError(f"Give the forecast by name, as in {{{names[0]!r}: [now, a step later, ...]}}.")
    columns = {}
    for name, values in forecast.items():
        if name not in names:
            raise unknown("disturbance or set point", name, names)
        try:
            columns[names.index(name)] = column = np.atleast_1d(np.asarray(values, float))
        except (TypeError, ValueError):
            column = np.zeros((0, 0))
        if column.ndim != 1:
            raise InputError(
                f"The forecast of {name} must be a list of numbers, one for each step from now on."
            )
    table = np.full((max(map(len, columns.values()), default=0), len(names)), np.nan)
    for i, column in columns.items():
        table[: len(column), i] = column
    return table
