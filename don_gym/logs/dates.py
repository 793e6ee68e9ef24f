"""Dates and clock times written as text."""

import datetime
import re
from collections.abc import Iterator
from dataclasses import dataclass, replace
from fractions import Fraction
from typing import Any, Literal

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from don_gym.errors import InputError
from don_gym.logs.columns import DAY, ORDERS, Column
from don_gym.logs.numerals import MISSING

_NANO = 10**9
_MONTHS = (
    "jan ene|feb fév|mar mär mrz|apr avr abr|may mai mei|jun|jul|aug aoû ago|sep|oct okt|nov|dec dez déc dic"
)
_MONTH = {name: number for number, names in enumerate(_MONTHS.split("|"), 1) for name in names.split()}
_HOURS_AHEAD = {
    **{"z": 0, "utc": 0, "gmt": 0, "wet": 0, "west": 1, "bst": 1, "cet": 1, "cest": 2, "mez": 1, "mesz": 2},
    **{"eet": 2, "eest": 3, "est": -5, "edt": -4, "cst": -6, "cdt": -5, "mst": -7, "mdt": -6, "pst": -8},
    **{"pdt": -7, "jst": 9, "kst": 9, "aest": 10, "aedt": 11, "nzst": 12, "nzdt": 13},
}
# The patterns see a cell's shape, in which every digit is 0. A column has few shapes, however long it is.
_WORD = rf"(?:{'|'.join(_MONTH)})[a-z]*"
_WEEKDAY = r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? +|l?dt#)?"
_HALF = r"\s?(?:(?P<half>[ap])\.?m\.?)?"
_FRACTION = r"(?:(?:[.,]|:(?=000\b))(?P<f>0+))?"
_TIME = rf"(?P<h>00?)(?P<by>[-:.])(?P<m>00?)(?:(?P=by)(?P<s>00?){_FRACTION})?{_HALF}"
_OFFSET = r"(?P<sign>[-+])(?P<zh>00?):?(?P<zm>00)?(?: ?[(\[]?[a-z][\w/ ]*[)\]]?)?"
_ZONE = rf" ?(?P<zone>{'|'.join(_HOURS_AHEAD)})?(?:{_OFFSET})?"
_THIRD = r"(?:(?:[.,] ?|[-/ 月])(?P<c>0{1,4}))?"
_DATE = rf"(?P<a>0{{1,4}}|{_WORD})(?P<mark>\. ?|[-/年]| +)(?P<b>00?|{_WORD}){_THIRD}[.日]?"
_STAMPS = [
    re.compile(pattern, re.IGNORECASE)
    for pattern in (
        # 2024-01-31T12:00:00Z, 31.01.2024 12:00, 1/31/24 1:00 PM, Jan 31 12:00:00
        rf"{_WEEKDAY}{_DATE}(?:(?:[t_-]|[,;]? +(?:[-@] |at )?){_TIME}{_ZONE})?",
        # Wed Jan 31 12:00:00 2024
        rf"{_WEEKDAY}(?P<a>{_WORD}) +(?P<b>00?) {_TIME}{_ZONE} (?P<c>0000)",
        # 20240131T120000
        rf"(?P<a>0000)(?P<b>00)(?P<c>00)[t_ -](?P<h>00):?(?P<m>00):?(?P<s>00)?{_FRACTION}{_ZONE}",
        # 12:00:00.5, 2 days 12:00:00
        rf"(?:(?P<days>0+)(?: days?,? |\.))?(?P<h>0+):(?P<m>00?):(?P<s>00?){_FRACTION}{_HALF}",
        # 1:00 PM, 2 days 12:00
        r"(?:(?P<days>0+) days?,? )?(?P<h>00?):(?P<m>00)(?(days)|\s?(?P<half>[ap])m)",
        # 59:58.5
        r"(?P<m>0+):(?P<s>00)[.,](?P<f>0+)",
    )
]
_DAY_FIRST = ["dmy", "ymd"]
"""For 25.01.14, which is day first unless that sets the rows years apart."""
_BLOCK = 1 << 15
_ADVICE = "For another form give --date-format, such as '%d.%m.%Y %H:%M:%S'."


@dataclass(frozen=True, eq=False)
class Clock:
    """Times as ``seconds`` (N,) after an exact ``origin``, with NaN where there is none.

    For the ``kind`` "utc", and "local" for a wall clock, the origin counts from 1970.
    """

    seconds: np.ndarray
    origin: Fraction
    kind: Literal["utc", "local", "elapsed"]
    note: str = ""


def from_stamps(stamps: np.ndarray, utc: bool) -> Clock:
    """From datetime64 or timedelta64, subtracted as integers so that nanoseconds survive."""
    coarse = np.datetime_data(stamps.dtype)[0] in "YMWDhm"
    stamps = stamps.astype(f"{stamps.dtype.kind}8[s]") if coarse else stamps
    first, second = stamps[np.argmax(~np.isnat(stamps))], np.timedelta64(1, "s")
    per_second = round(second / np.timedelta64(1, np.datetime_data(stamps.dtype)[0]))  # type: ignore[call-overload]
    origin = Fraction(int(first.astype(np.int64)), per_second)
    return Clock(
        (stamps - first) / second,
        origin,
        "elapsed" if stamps.dtype.kind == "m" else "utc" if utc else "local",
    )


def parse_dates(column: Column, form: str | None, need_day: bool) -> Clock:
    """From text. ``need_day`` says that the very day matters, and not just the steps."""
    if form is not None and form not in ORDERS:
        return _by_format(column, form)
    size, first = len(column.line), None
    date, nanos, fine = np.zeros(size, np.int32), np.zeros(size, np.int64), np.zeros(size, bool)
    for shape, rows, data, starts in _by_shape(column.cells):
        if shape.strip().casefold() in MISSING:
            continue
        if re.fullmatch("0+:00", shape.strip()):
            raise column.error(rows[0], "is ambiguous. Give --date-format '%H:%M' or --date-format '%M:%S'.")
        if (found := _match(shape)) is None:
            raise column.error(rows[0], f"is not a date and time that can be read. {_ADVICE}")
        first = first or found
        if _form(found) != _form(first):
            cause = "differs from the first row in having or lacking a date, a year or a time zone."
            raise column.error(rows[0], cause)
        date[rows], nanos[rows], fine[rows] = _fields(found, data, starts)
        if not fine[rows].all():
            raise column.error(rows[np.argmin(fine[rows])], "is not a valid time.")
    assert first is not None
    (dated, has_year, zoned), at = _form(first), np.argmax(fine)
    day, note = _days(column, date, nanos, fine, _orders(first, form), need_day) if dated else (date, "")
    origin = Fraction(int(day[at]) * DAY * _NANO + int(nanos[at]), _NANO)
    nanos += (day - day[at]) * np.int64(DAY * _NANO) - nanos[at]
    seconds = nanos / _NANO
    seconds[~fine] = np.nan
    clock = Clock(seconds, origin, "elapsed" if not has_year else "utc" if zoned else "local", note)
    return clock if dated else _past_midnight(column, clock)


def _by_shape(cells: Any) -> Iterator[tuple[str, np.ndarray, np.ndarray, np.ndarray]]:
    """Each shape in each block of cells, with its rows, the block's bytes, and where in them they start."""
    for start in range(0, len(cells), _BLOCK):
        text = cells[start : start + _BLOCK]
        text = pa.concat_arrays(getattr(text, "chunks", [text]))
        offsets = np.frombuffer(text.buffers()[1], np.int32)[: len(text) + 1]
        data = np.frombuffer(text.buffers()[2] or b"", np.uint8)
        zeroed = pa.py_buffer(data - (data - ord("0")) * (data - ord("0") < 10).view(np.uint8))
        shapes = pa.Array.from_buffers(pa.string(), len(text), [None, text.buffers()[1], zeroed])
        if shapes[1:].equals(shapes[:-1]):
            yield shapes[0].as_py(), np.arange(start, start + len(text)), data, offsets[:-1].astype(np.intp)
            continue
        shapes = shapes.dictionary_encode()
        for code, shape in enumerate(shapes.dictionary.to_pylist()):
            rows = np.flatnonzero(np.asarray(shapes.indices) == code)
            yield shape, start + rows, data, offsets[rows].astype(np.intp)


def _match(shape: str) -> re.Match[str] | None:
    start, end = len(shape) - len(shape.lstrip()), len(shape.rstrip())
    for found in filter(None, (pattern.fullmatch(shape, start, end) for pattern in _STAMPS)):
        parts = found.groupdict()
        if "a" not in parts or parts["c"] or parts["h"] or parts["a"] == "0000":
            return found
    return None


def _form(found: re.Match[str]) -> tuple[bool, bool, bool]:
    """Whether a cell has a date, a year and a zone."""
    parts = found.groupdict()
    return (
        "a" in parts,
        bool(parts.get("c") or parts.get("a") == "0000"),
        bool(parts.get("zone") or parts.get("sign")),
    )


def _fields(found: re.Match[str], data: np.ndarray, starts: np.ndarray) -> tuple[np.ndarray, ...]:
    """For the cells of one shape: the date's parts as one number, the nanoseconds, and which are valid."""
    parts = {name: text.casefold() for name, text in found.groupdict().items() if text}

    def number(name: str) -> Any:
        text = parts.get(name, "")[:9]
        if not text or text.strip("0"):
            return _MONTH.get(text[:3], 99) if text else 0
        digits, value = (
            data[len(found.string[: found.start(name)].encode()) :],
            np.zeros(len(starts), np.int32),
        )
        for k in range(len(text)):
            value *= 10
            value += digits[k:].take(starts, mode="clip") - ord("0")
        return value

    hour, minute, second = number("h"), number("m"), number("s")
    valid = (second < 60) & ((minute < 60) | ("h" not in parts))
    valid &= ("a" not in parts) | (hour < 24) | (hour * 3600 + minute + second == DAY)
    if "half" in parts:
        hour = np.where(hour > 12, hour, hour % 12 + 12 * (parts["half"] == "p"))
    ahead = (number("zh") * 60 + number("zm")) * (-1 if parts.get("sign") == "-" else 1)
    ahead += 60 * _HOURS_AHEAD.get(parts.get("zone", "z"), 0)
    seconds = ((np.int64(24) * number("days") + hour) * 60 + minute - ahead) * 60 + second
    nanos = seconds * _NANO + number("f") * 10 ** max(0, 9 - len(parts.get("f", "")))
    # The parts of a date are packed as one number, which is negative if the year comes first.
    a, b, c = number("a"), number("b"), number("c")
    year_first = len(parts.get("a", "")) > 2 and parts["a"].isdigit()
    return -((a * 100 + np.minimum(c, 99)) * 100 + b) if year_first else (c * 100 + a) * 100 + b, nanos, valid


def _orders(first: re.Match[str], form: str | None) -> list[str]:
    """The orders of day, month and year that a date may have. One without a year has two letters."""
    a, b, c = first["a"], first["b"], first["c"]
    if a == "0000":
        orders = ["ymd"]
    elif form:
        orders = [form]
    elif a.strip("0"):
        orders = ["mdy"]
    elif b.strip("0") or first["mark"].startswith("."):  # nobody puts the month first between dots
        orders = _DAY_FIRST if c and len(c) < 4 else ["dmy"]
    else:
        orders = list(ORDERS) if c and len(c) < 4 else ["dmy", "mdy"]
    return orders if c else [order.replace("y", "") if a != "0000" else "ym" for order in orders]


def _days(
    column: Column, date: np.ndarray, nanos: np.ndarray, fine: np.ndarray, orders: list[str], need_day: bool
) -> tuple[np.ndarray, str]:
    """Each row's day since 1970, in the one order that can be right, and a note."""
    codes, keys = pd.factorize(date if fine.all() else np.where(fine, date, date[np.argmax(fine)]))
    high, middle, low = np.abs(keys) // 10_000, np.abs(keys) // 100 % 100, np.abs(keys) % 100
    parts = np.where(keys < 0, [high, low, middle], [middle, low, high]).T.tolist()

    def days(order: str) -> np.ndarray:
        dates = [
            dict(zip(order if part[0] < 100 else "ymd"[: len(order)], part, strict=False)) for part in parts
        ]
        year, found = 2000 if any((d["m"], d.get("d")) == (2, 29) for d in dates) else 2001, []
        for before, d in zip(dates[:1] + dates, dates, strict=False):
            year = d.get("y", year + (before["m"] - d["m"] == 11) - (d["m"] - before["m"] == 11))
            year += (1900 if year >= 69 else 2000) * (year < 100)
            try:
                found.append(datetime.date(year, d["m"], d.get("d", 1)).toordinal() - 719_163)
            except ValueError:
                found.append(np.nan)  # type: ignore[arg-type]
        return np.where(np.abs(np.subtract(found, found[0])) < 100_000, found, np.nan)

    readings = {order: days(order) for order in orders}
    valid = {order: day for order, day in readings.items() if not np.isnan(day).any()}
    if not valid:
        # The order that fails least is the one whose first failure is worth showing.
        bad = min((np.isnan(day)[codes] for day in readings.values()), key=np.sum)
        raise column.error(np.argmax(bad), f"is not a date and time that can be read. {_ADVICE}")
    best, note = min(valid, key=lambda order: np.ptp(valid[order])), ""
    if orders == _DAY_FIRST and best == "dmy":
        return valid[best].astype(np.int32)[codes], ""
    differs = np.any([valid[order] != valid[best] for order in valid], axis=0)
    if differs.any() and (need_day or len(keys) > 1 or np.abs(np.diff(nanos[fine])).max(initial=0) > 3e12):
        # Without a year, days that follow each other are likelier than the same day of several months.
        if len(best) > 2 or np.ptp(valid[best]) >= len(keys):
            choices = " or ".join(
                f"--date-format {order} ({ORDERS[order]})"
                for order in ORDERS
                if order in valid or order[:2] in valid
            )
            raise column.error(np.argmax(differs[codes] & fine), f"is an ambiguous date. Give {choices}.")
        note = f"read the dates {ORDERS[best + 'y']}, as days that follow each other."
    return valid[best].astype(np.int32)[codes], note


def _by_format(column: Column, form: str) -> Clock:
    text = pc.utf8_trim_whitespace(column.cells)
    try:
        stamps = pd.to_datetime(text.to_pandas(), format=form, errors="coerce", utc=True)
    except (ValueError, re.error) as error:
        raise InputError(f"--date-format {form!r} is no valid format: {error}") from None
    bad = stamps.isna().to_numpy() & ~np.asarray(pc.is_in(pc.utf8_lower(text), pa.array(list(MISSING))))
    if bad.any():
        raise column.error(np.argmax(bad), f"does not fit --date-format {form!r}.")
    clock = from_stamps(stamps.dt.tz_localize(None).to_numpy(), utc=bool(re.search("%[zZ]", form)))
    if re.search("%[Yycx]", form):
        return clock
    clock = replace(clock, kind="elapsed")
    return clock if re.search("%[djmbB]", form) else _past_midnight(column, clock)


def _past_midnight(column: Column, clock: Clock) -> Clock:
    """Clock times without a date go on into the next day when they fall by nearly a day."""
    rows = np.flatnonzero(~np.isnan(clock.seconds))
    steps = np.diff(clock.seconds[rows], prepend=clock.seconds[rows[0]])
    way = -1 if newest_first(steps) else 1
    wraps = (way * steps > -DAY) & (way * steps <= -DAY + 4 * 3600)
    clock.seconds[rows] += way * DAY * np.cumsum(wraps)
    note = f"took the clock to pass midnight at {column.at(rows[np.argmax(wraps)])}."
    return replace(clock, note=note) if wraps.any() else clock


def newest_first(steps: np.ndarray) -> bool:
    """Whether time falls from row to row as a rule."""
    return int(np.sum(steps < 0)) > max(1, 2 * int(np.sum(steps > 0)))
