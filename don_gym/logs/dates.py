"""Dates and clock times written as text."""

import re

import numpy as np
import pandas as pd

from don_gym.errors import InputError
from don_gym.logs.columns import Cells, shown

ORDERS = {"dmy": "day first", "mdy": "month first", "ymd": "year first"}
DAY = 86_400
_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_ZONE = r"Z|UTC|GMT|(?:UTC|GMT)?[-+]\d\d(?::?\d\d)?"
_ISO = re.compile(
    r"\d{4}-\d\d(?:-\d\d(?:[T ]\d\d:\d\d(?::\d\d(?:\.\d+)?)?(Z|[-+]\d\d:?\d\d)?)?)?|\d{8}T\d{6}(?:\.\d+)?(Z)?"
)
_STAMP = re.compile(
    r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? )?"
    r"(\d{1,4}|[a-z]{3,9})(\. ?|[-/ 年])(\d{1,2}|[a-z]{3,9})(?:[.,] ?|[-/ 月])(\d{1,4})[.日]?"
    rf"(?:(?:T|_|,? +)(\d{{1,2}}):(\d\d)(?::(\d\d)(?:[.,](\d+))?)?\s?([ap]m)?)? ?({_ZONE})?",
    re.IGNORECASE,
)
_CLOCK = re.compile(
    r"(?:(\d+) days?,? )?(?:(\d+):(?=[0-5]\d:))?(\d+):([0-5]\d)(?:[.,](\d+))?\s?([ap]m)?", re.IGNORECASE
)
_ADVICE = "For another form give --date-format, such as '%d.%m.%Y %H:%M:%S'."


def elapsed(stamps: pd.Series) -> np.ndarray:
    """Seconds since the first date-time, subtracted as integers so that nanoseconds survive."""
    return ((stamps - stamps.dropna().iloc[0]) / pd.Timedelta(seconds=1)).to_numpy(float, na_value=np.nan)


def parse_dates(cells: Cells, name: str, text: list[str], form: str | None) -> tuple[np.ndarray, list[str]]:
    """Seconds (N,) and notes from stripped cells, of which missing ones are empty and one is not."""
    present = np.array([bool(cell) for cell in text])

    def check(bad: np.ndarray, cause: str) -> None:
        if (bad & present).any():
            row = np.argmax(bad & present)
            raise cells.error(row, f"{shown(text[row])} in the time column {name!r} {cause}")

    if form is not None and form not in ORDERS:
        try:
            stamps = pd.to_datetime(pd.Series(text, dtype=object), format=form, errors="coerce", utc=True)
        except (ValueError, re.error) as error:
            raise InputError(f"--date-format {form!r} is no valid format: {error}") from None
        check(stamps.isna().to_numpy(), f"does not fit --date-format {form!r}.")
        if re.search("%[djmbByYcx]", form):
            return elapsed(stamps), []
        return _past_midnight(cells, elapsed(stamps))

    first = text[np.argmax(present)]
    if clock := _CLOCK.fullmatch(first):
        if not any(clock.group(1, 2, 5, 6)):
            check(present, "is ambiguous. Give --date-format '%H:%M' or --date-format '%M:%S'.")
        seconds = np.array([_clock_seconds(cell) for cell in text])
        check(np.isnan(seconds), f"is not a clock time like {shown(first)}. {_ADVICE}")
        return _past_midnight(cells, seconds)

    readings = {}
    for order in [form] if form else _likely_orders(first):
        iso = [_to_iso(cell, order) for cell in text]
        stamps = pd.to_datetime(pd.Series(iso, dtype=object), format="ISO8601", errors="coerce", utc=True)
        readings[order] = (
            stamps,
            np.array([cell[-1:] == "Z" or (cell[-6:-5] in "+-" and "T" in cell) for cell in iso]),
        )
    # The reading that fails least is the one whose first failure is worth showing.
    stamps, zoned = min(readings.values(), key=lambda reading: reading[0].isna().sum())
    check(stamps.isna().to_numpy(), f"is not a date and time that can be read. {_ADVICE}")
    check(zoned != zoned[np.argmax(present)], "differs from the first row in having or lacking a time zone.")
    valid = {order: other for order, (other, _) in readings.items() if other.notna().sum() == present.sum()}
    differs = np.logical_or.reduce([(other != stamps).to_numpy() for other in valid.values()])
    choices = " or ".join(f"--date-format {order} ({ORDERS[order]})" for order in valid)
    check(differs, f"is an ambiguous date. Give {choices}.")
    return elapsed(stamps), []


def _likely_orders(first: str) -> list[str]:
    found = _STAMP.fullmatch(first)
    if not found or (found[1].isdigit() and len(found[1]) == 4):
        return ["ymd"]
    if found[1].isalpha():
        return ["mdy"]
    # Nobody puts the month first between dots.
    if found[3].isalpha() or found[2].startswith("."):
        return ["dmy"]
    return ["dmy", "mdy"] if len(found[4]) == 4 else list(ORDERS)


def _hour(hour: str, half: str | None) -> int:
    return int(hour) if half is None or int(hour) > 12 else int(hour) % 12 + 12 * (half.lower() == "pm")


def _to_iso(cell: str, order: str) -> str:
    """A cell in ISO 8601, or "" if it is no date. A zone ends it as "Z" or as "+hh:mm"."""
    iso = _ISO.fullmatch(cell)
    if iso and iso[1] in (None, "Z"):
        return cell
    found = _STAMP.fullmatch(cell)
    if not found:
        return ""
    a, _, b, c, hour, minute, second, fraction, half, zone = found.groups()
    part = dict(zip("ymd" if len(a) == 4 and a.isdigit() else order, (a, b, c), strict=True))
    year, month, day = part["y"], part["m"].lower(), part["d"]
    month = str(_MONTHS.index(month[:3]) + 1) if month[:3] in _MONTHS else month
    if not (year + month + day).isdigit() or len(year) not in (2, 4):
        return ""
    year = year if len(year) == 4 else ("19" if year >= "69" else "20") + year
    offset = re.sub(r"[^-+\d]", "", zone or "")
    zone = f"{offset[:3]}:{offset[3:] or '00'}" if offset else "Z" if zone else ""
    clock = (
        f"{_hour(hour or '0', half):02}:{minute or '00'}:{second or '00'}{'.' + fraction if fraction else ''}"
    )
    return f"{year}-{month:0>2}-{day:0>2}T{clock}{zone}"


def _clock_seconds(cell: str) -> float:
    found = _CLOCK.fullmatch(cell)
    if not found:
        return np.nan
    days, hours, minutes, seconds, fraction, half = found.groups()
    if hours is None and (half or days):
        hours, minutes, seconds = minutes, seconds, "0"
    whole = int(days or 0) * DAY + _hour(hours or "0", half) * 3600 + int(minutes) * 60 + int(seconds)
    return whole + float(f"0.{fraction or 0}")


def _past_midnight(cells: Cells, seconds: np.ndarray) -> tuple[np.ndarray, list[str]]:
    """Clock times without a date go on into the next day when they fall by nearly a day."""
    rows = np.flatnonzero(~np.isnan(seconds))
    steps = np.diff(seconds[rows], prepend=seconds[rows[0]])
    wraps = (steps > -DAY) & (steps <= -DAY + 4 * 3600)
    seconds = seconds - seconds[rows[0]]
    seconds[rows] += DAY * np.cumsum(wraps)
    where = f"{cells.place} {cells.line[rows[np.argmax(wraps)]]}"
    return seconds, [f"{cells.name}: took the clock to pass midnight at {where}."] if wraps.any() else []
