"""A time column as rising seconds."""

import datetime
import re
from dataclasses import replace
from decimal import Context, Decimal

import numpy as np
import pandas as pd

from don_gym.logs.columns import TEXT, Cells, Request, shown, split_unit
from don_gym.logs.dates import DAY, elapsed, parse_dates
from don_gym.logs.numerals import MISSING, is_number, parse_text, to_numbers

UNITS = {"ns": 1e-9, "us": 1e-6, "ms": 1e-3, "s": 1.0, "min": 60.0, "h": 3600.0, "d": float(DAY)}
_SPELLINGS = {
    "ns": "nsec nanos nanosecond nanoseconds",
    "us": "μs usec μsec micros microsecond microseconds",
    "ms": "msec millis millisec millisecond milliseconds",
    "s": "sec secs sek second seconds",
    "min": "mins minute minutes",
    "h": "hr hrs hour hours",
    "d": "day days",
}
# Each spelling of a unit of time, case-folded, with its short form.
SECONDS = {word: unit for unit, words in _SPELLINGS.items() for word in (unit, *words.split())}
# The seconds from 1970 to 1990 and to 2100.
_EPOCH = (6.3e8, 4.1e9)
_COMPACT = {8: "%Y%m%d", 12: "%Y%m%d%H%M", 14: "%Y%m%d%H%M%S"}


def join_date(cells: Cells, request: Request) -> Cells:
    """Put the date column's cells in front of the time column's."""

    def written(name: str) -> list[str]:
        column = cells.columns[name]
        text = (
            "" if pd.isna(cell) else str(cell).strip()
            for cell in pd.Series(column.tolist() if column.dtype == TEXT else column)
        )
        return ["" if cell.casefold() in MISSING else cell for cell in text]

    if request.date is None or request.time is None:
        return cells
    pairs = zip(written(request.date), written(request.time), strict=True)
    joined = [f"{day.removesuffix(' 00:00:00')} {clock}" if day and clock else "" for day, clock in pairs]
    return replace(cells, columns={**cells.columns, request.time: np.array(joined, TEXT)})


def to_seconds(cells: Cells, request: Request) -> tuple[np.ndarray, list[str]]:
    """Seconds (N,) since the first row that has a time, NaN where it is missing, and notes."""
    name = request.time or ""
    column = cells.columns[name]
    if column.dtype.kind == "O":
        column = _from_objects(column)
    if column.dtype.kind in "iuf" and request.date_format:
        column = np.array([f"{cell:.0f}" if cell % 1 == 0 else str(cell) for cell in column.tolist()], TEXT)
    text = column.dtype == TEXT
    filled = (cell for cell in column if (cell.strip().casefold() not in MISSING if text else pd.notna(cell)))
    first = [cell for cell, _ in zip(filled, range(9), strict=False)]
    if not first:
        raise cells.error(0, f"the time column {name!r} is empty. If rows are evenly spaced, give --dt.")

    notes: list[str] = []
    if column.dtype.kind in "mM":
        seconds = elapsed(pd.Series(column))
    elif text and (request.date_format or 2 * sum(map(is_number, first)) < len(first)):
        stripped = ["" if cell.casefold() in MISSING else cell for cell in map(str.strip, column)]
        seconds, notes = parse_dates(cells, name, stripped, request.date_format)
    else:
        seconds, notes = _from_numbers(cells, name, column, request)
    _check_rising(cells, name, seconds)
    return seconds, notes


def _from_objects(column: np.ndarray) -> np.ndarray:
    """Mixed cells as text if any is a date, a clock time or text, so that one parser reads them all."""
    kinds = {type(cell) for cell in column} - {type(None)}
    if all(issubclass(kind, int | Decimal) for kind in kinds) or kinds == {str}:
        return np.array(["" if cell is None else str(cell) for cell in column], TEXT)
    dated = any(issubclass(kind, datetime.date | datetime.time | datetime.timedelta) for kind in kinds)
    if not dated:
        return column
    if all(issubclass(kind, datetime.timedelta) for kind in kinds):
        return pd.to_timedelta(column).to_numpy()
    return np.array(["" if cell is None else str(cell) for cell in column], TEXT)


def _from_numbers(
    cells: Cells, name: str, column: np.ndarray, request: Request
) -> tuple[np.ndarray, list[str]]:
    if column.dtype == TEXT:
        values, plain = parse_text(cells, name, column, request.decimal)
        values[np.isinf(values)] = np.nan
    else:
        values = to_numbers(cells, name, request.decimal)
    rows = np.flatnonzero(~np.isnan(values))
    if not len(rows):
        raise cells.error(0, f"the time column {name!r} has no finite number.")
    start, low, high = values[rows[0]], values[rows].min(), values[rows].max()
    if request.time_unit is None and (stamps := _compact_dates(values, low, high)) is not None:
        note = f"read {name!r} as dates, year first. If it counts seconds, give --time-unit s."
        return elapsed(stamps), [f"{cells.name}: {note}"]

    since = values - start
    # Far from zero, float64 has too few digits left for the steps. So subtract before rounding.
    if abs(start) > 1e5 and column.dtype == TEXT:
        origin, exact = Decimal(plain[rows[0]]), Context(prec=40)
        since[rows] = np.fromiter((exact.subtract(Decimal(cell), origin) for cell in plain[rows]), float)
    elif column.dtype.kind in "iu" and high < 2**63:
        since = (column.astype(np.int64) - int(column[0])).astype(float)
    unit, note = (request.time_unit, "") if request.time_unit else _unit(cells, cells.units[name], low, high)
    factor = UNITS[unit]
    seconds = since * factor if factor >= 1 else since / round(1 / factor)
    return seconds, [f"{cells.name}: read the time column {name!r} {note}"] if note else []


def _compact_dates(values: np.ndarray, low: float, high: float) -> pd.Series | None:
    """Numbers such as 20240131 or 20240131120000 as date-times, if every one of them is valid."""
    digits, present = len(f"{low:.0f}"), ~np.isnan(values)
    in_range = low / 10 ** (digits - 4) >= 1900 and high / 10 ** (digits - 4) < 2100
    if digits not in _COMPACT or not in_range or (values[present] % 1).any():
        return None
    text = pd.Series([f"{value:.0f}" for value in values], dtype=object)
    stamps = pd.to_datetime(text, format=_COMPACT[digits], errors="coerce")
    # The parser would also take a day or a second of one digit.
    exact = (stamps.dt.strftime(_COMPACT[digits]) == text).to_numpy(bool, na_value=False)
    return stamps if exact[present].all() else None


def _unit(cells: Cells, stated: str, low: float, high: float) -> tuple[str, str]:
    """The unit of a column of numbers, and the end of a note where it is not plainly seconds."""
    label = split_unit(cells.time_label)[0]
    words = re.split(r"[\s_/.-]+|(?<=[a-z])(?=[A-Z])", label)
    # A name that is all unit, such as "day" or "h", may be a mere label. "millis" is not.
    suffix = words[-1] if len(words) > 1 or UNITS.get(SECONDS.get(label.casefold(), ""), 1) < 1 else ""
    fix = "--time-unit sets another unit."
    for word in (stated, suffix):
        if unit := SECONDS.get(word.casefold()):
            return (
                unit,
                "" if unit == "s" else f"in {unit}, as its header says, and converted it to seconds. {fix}",
            )
    for unit in ("ms", "us", "ns"):
        if _EPOCH[0] < low * UNITS[unit] and high * UNITS[unit] < _EPOCH[1]:
            return unit, f"as {unit} since 1970, going by its size. {fix}"
    if low >= 36_526 and high < 55_000:
        if "date" in label.casefold():
            return "d", f"as a spreadsheet's days since 1900. {fix}"
        return "s", "as seconds. If it holds a spreadsheet's dates, which count days, give --time-unit d."
    if stated.strip("-"):
        return "s", f"as seconds, since {shown(stated)} is no unit of time known here. {fix}"
    return "s", ""


def _check_rising(cells: Cells, name: str, seconds: np.ndarray) -> None:
    rows = np.flatnonzero(~np.isnan(seconds))
    steps = np.diff(seconds[rows])
    if (steps > 0).all():
        return
    at, column = np.argmax(steps <= 0), cells.columns[name]
    before, row = rows[at], rows[at + 1]
    earlier = f"{cells.place} {cells.line[before]}"
    if steps[at] == 0:
        cause = f"repeats: {shown(column[row])} is also the time of {earlier}"
        advice = (
            "Remove repeated rows. If the clock is too coarse and rows are evenly spaced, give --dt instead."
        )
    else:
        cause = f"runs backwards, from {shown(column[before])} at {earlier} to {shown(column[row])}"
        advice = "Sort the rows, or save each run as a file of its own."
        if 3000 < -steps[at] <= 3600:
            advice += " If the clocks went back an hour, log in UTC or with the offset."
    raise cells.error(row, f"time {name!r} {cause}. {advice}")
