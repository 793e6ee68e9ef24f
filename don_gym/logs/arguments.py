"""The arguments of ``read_log``, checked."""

import codecs
import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from don_gym.errors import InputError, positive, unknown
from don_gym.logs.columns import Request
from don_gym.logs.dates import ORDERS
from don_gym.logs.times import SECONDS, UNITS

Names = str | Sequence[str] | None


def _names(label: str, names: Any) -> tuple[str, ...]:
    listed = (
        ()
        if names is None
        else tuple(names)
        if np.iterable(names) and not isinstance(names, str)
        else (names,)
    )
    if isinstance(names, set | frozenset) or not all(
        isinstance(n, str | int) and str(n).strip() for n in listed
    ):
        raise InputError(f"{label} must be a column's name or a list of names, not {names!r:.80}.")
    return tuple(str(name).strip() for name in listed)


def make_request(
    time: Names,
    dt: float | None,
    state: Names,
    action: Names,
    disturbance: Names,
    time_unit: str | None,
    date_format: str | None,
    decimal: str | None,
    encoding: str | None,
    sheet: str | int | None,
) -> Request:
    """Check what can be checked before a file is opened."""
    if time is not None and dt is not None:
        raise InputError("Give --time COLUMN or --dt SECONDS, not both.")
    if isinstance(time, str) and re.fullmatch(r"[^,]+,[^, ][^,]*", time):
        time = time.split(",")
    times, states, actions = _names("time", time), _names("state", state), _names("action", action)
    if len(times) > 2:
        raise InputError(f"time must name one column, or a date and a clock column, not {time!r}.")
    disturbances = _names("disturbance", disturbance)
    for name in states + actions + disturbances:
        if (states + actions + disturbances).count(name) > 1:
            raise InputError(f"The column {name!r} is named twice among the states and inputs.")
    if time_unit is not None and str(time_unit).casefold() not in SECONDS:
        raise unknown("--time-unit", time_unit, UNITS)
    if date_format is not None and date_format not in ORDERS and "%" not in str(date_format):
        raise InputError(
            f"--date-format must be dmy, mdy, ymd or a format like '%d/%m/%Y', not {date_format!r}."
        )
    if decimal not in (None, ".", ","):
        raise InputError(f"--decimal must be '.' or ',', not {decimal!r}.")
    if encoding is not None:
        try:
            "".encode(codecs.lookup(encoding).name)
        except (LookupError, TypeError):
            raise InputError(f"Unknown --encoding {encoding!r}. Examples: utf-8, utf-16, cp1252.") from None
    dt = None if dt is None else positive("dt", dt)
    unit = None if time_unit is None else SECONDS[time_unit.casefold()]
    date, clock = (None, None, *times)[-2:]
    return Request(
        date, clock, dt, states, actions, disturbances, unit, date_format, decimal, encoding, sheet
    )
