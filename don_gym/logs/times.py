"""A time column of any kind as seconds, and a wall clock's times as UTC."""

import datetime
import re
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from decimal import Decimal
from fractions import Fraction
from itertools import islice
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from don_gym.errors import InputError
from don_gym.logs.columns import DAY, TIME_UNITS, UNITS, Column, Request, duration, fold, split_unit
from don_gym.logs.dates import Clock, from_stamps, parse_dates
from don_gym.logs.numerals import MISSING, is_number, to_numbers, without_unit

# Counts known by their size: its range, the seconds in one, the count at 1970, and what it is.
_EPOCHS = (
    (6.3e8, 4.1e9, Fraction(1), 0, ""),
    (6.3e11, 4.1e12, Fraction(1, 10**3), 0, "ms since 1970"),
    (6.3e14, 4.1e15, Fraction(1, 10**6), 0, "us since 1970"),
    (1.2e17, 1.6e17, Fraction(1, 10**7), 11_644_473_600 * 10**7, "Windows' ticks of 100 ns"),
    (6.3e17, 6.6e17, Fraction(1, 10**7), 62_135_596_800 * 10**7, ".NET's ticks of 100 ns"),
    (6.6e17, 4.1e18, Fraction(1, 10**9), 0, "ns since 1970"),
)
# Counts of days, by their value at 1970.
_CALENDARS = {25_569: "a spreadsheet's days", 719_529: "MATLAB's days", 2_440_587.5: "Julian days"}
# One zone for each common rule of changing the clocks.
_RULES = (
    *("Europe/Berlin", "Europe/London", "Europe/Helsinki", "America/New_York", "Australia/Sydney"),
    *("Pacific/Auckland", "America/Santiago", "Asia/Jerusalem", "Africa/Cairo", "Asia/Beirut"),
    *("America/Havana", "America/Mexico_City", "America/Sao_Paulo", "Asia/Tehran"),
)
_COMPACT_DIGITS = (8, 10, 12, 14)


def to_clock(parts: Sequence[Column], request: Request, need_day: bool = False) -> tuple[Column, Clock]:
    """The time as written and as seconds: from one column or a date and a clock, and perhaps a fraction.

    ``need_day`` says that the very day matters, and not just the steps.
    """
    unit = TIME_UNITS.get(fold(parts[-1].name.rpartition(".")[2]))
    if len(parts) > 1 and unit in ("ms", "us", "ns"):
        column, clock = to_clock(parts[:-1], request, need_day)
        fraction = to_numbers(parts[-1], request.decimal).values * UNITS[unit]
        return column, replace(clock, seconds=clock.seconds + np.where(np.isinf(fraction), np.nan, fraction))
    if len(parts) > 2:
        raise InputError(f"time must name one column, or a date and a clock column, not {request.time!r}.")
    written = parts[0] if len(parts) == 1 else _date_and_clock(*parts)
    column = written if written.is_text else replace(written, cells=_uniform(written.cells, request))
    filled = (str(cell).strip() for cell in column.cells if column.is_text or pd.notna(cell))
    first = list(islice((cell for cell in filled if cell.casefold() not in MISSING), 9))
    if not first:
        where = f"{column.source}: the time column {column.name!r}"
        raise InputError(f"{where} is empty. If rows are evenly spaced, give --dt.")
    if not column.is_text and column.cells.dtype.kind in "mM":
        return written, from_stamps(column.cells, column.utc)
    numeric = 2 * sum(is_number(without_unit(cell)[0]) for cell in first) >= len(first)
    if column.is_text and (request.date_format or not numeric):
        return written, parse_dates(column, request.date_format, need_day or bool(request.timezone))
    return written, _from_numbers(column, request)


def _date_and_clock(date: Column, clock: Column) -> Column:
    day, time = (pc.utf8_trim_whitespace(_as_text(part.cells)) for part in (date, clock))
    day = pc.replace_substring_regex(day, r"[ T]00:00:00(\.0+)?$", "")
    blank = pc.or_(*(pc.is_in(pc.utf8_lower(part), pa.array(list(MISSING))) for part in (day, time)))
    return replace(clock, cells=pc.if_else(blank, "", pc.binary_join_element_wise(day, time, " ")))


def _uniform(cells: np.ndarray, request: Request) -> Any:
    """Objects as text where that keeps their digits or lets one parser read them all."""
    if cells.dtype.kind != "O":
        return _as_text(cells) if cells.dtype.kind in "iuf" and request.date_format else cells
    kinds = set(map(type, cells)) - {type(None)}
    if kinds and all(issubclass(kind, datetime.timedelta) for kind in kinds):
        return pd.to_timedelta(cells).to_numpy()
    dated = any(issubclass(kind, datetime.date | datetime.time) for kind in kinds)
    return _as_text(cells) if dated or all(issubclass(kind, int | Decimal) for kind in kinds) else cells


def _as_text(cells: Any) -> Any:
    if not isinstance(cells, np.ndarray):
        return cells
    whole = (int(c) if isinstance(c, float) and c.is_integer() else c for c in pd.Series(cells))
    return pa.array(["" if pd.isna(cell) else str(cell) for cell in whole], pa.string())


def _from_numbers(column: Column, request: Request) -> Clock:
    """The unit is the option's, else the header's or the cells', else what the size shows, else seconds."""
    numbers = to_numbers(column, request.decimal)
    finite = np.isfinite(numbers.values)
    values = numbers.values if finite.all() else np.where(finite, numbers.values, np.nan)
    at, low, high = int(np.argmax(finite)), np.nanmin(values), np.nanmax(values)
    given, label = TIME_UNITS.get(str(request.time_unit).casefold()), split_unit(column.name)[0]
    scale, stated = (UNITS[given], "") if given else _stated_unit(label, numbers.unit)

    def note(how: str) -> str:
        return "" if given else f"read the time column {column.name!r} {how}. --time-unit sets another unit."

    if scale is None and (stamps := _compact_dates(values, low, high)) is not None:
        return replace(from_stamps(stamps, utc=False), note=note("as dates, year first"))
    # Siemens panels write millionths of a day under this name.
    if fold(label) == "timems" and not given and 3.6e10 < low <= high < 5.5e10:
        values, low, high, scale = values / 1e6, low / 1e6, high / 1e6, DAY
    for zero, calendar in _CALENDARS.items():
        if 7305 < low - zero <= high - zero < 29_500 and scale in (None, DAY):
            seconds = _days_as_seconds(values - zero, sure=bool(scale) or "date" in label.casefold())
            if seconds is not None:
                origin = Fraction(f"{seconds[at]:.3f}")
                return Clock(np.round(seconds - seconds[at], 3), origin, "local", note(f"as {calendar}"))

    start, since = _since_first(column, numbers.digits, values, at)
    for least, most, tick, zero, what in _EPOCHS:
        if least < low <= high < most and scale in (None, float(tick)):
            said = what and note(f"as {what}, going by its size")
            return Clock(since / tick.denominator, (start - zero) * tick, "utc", said)
    if scale is not None:
        since = since * scale if scale >= 1 else since / round(1 / scale, 3)
        said = note(f"in {stated}, as its header or its cells say") if stated != "s" else ""
        return Clock(since, start * Fraction(str(scale)), "elapsed", said)

    # Fractions of a second, a few seconds and whole minutes need no remark. Other counts are often ms or us.
    steps = np.abs(np.diff(since[:1000][finite[:1000]]))
    step = np.median(steps) if len(steps) else 0
    minutes = not (steps % 60).any() and start % 60 == 0 and step < 6000
    counts = not (steps % 1).any() and (step >= 10 or start > 1e5) and not minutes
    named = numbers.unit.strip("-") or re.fullmatch(
        "sample.?|index|[kn]|count|step|cycle|tick.?", fold(label)
    )
    dates = 36_526 <= low <= high < 55_000
    said = note(
        f"as seconds, for want of a unit: rows are {step:,.6g} s apart and span {duration(high - low)}"
    )
    said += " A spreadsheet's dates need --time-unit d." if dates else ""
    return Clock(since, start, "elapsed", said if counts or named or dates else "")


def _since_first(column: Column, digits: Any, values: np.ndarray, at: int) -> tuple[Fraction, np.ndarray]:
    """The value on row ``at``, and the distances from it.

    Far from zero, float64 has too few digits left for the steps, so there they are taken before rounding.
    """
    if abs(values[at]) > 1e5 and digits is not None:
        with suppress(pa.ArrowInvalid):
            first, since = Decimal(digits[at].as_py()), np.empty(len(values))
            for start in range(0, len(values), 1 << 16):
                rows = slice(start, start + (1 << 16))
                known = (
                    digits[rows]
                    if not np.isnan(values[rows]).any()
                    else pc.if_else(np.isnan(values[rows]), None, digits[rows])
                )
                exact = pc.cast(known, kind := pa.decimal128(36, 12))
                since[rows] = pc.cast(pc.subtract(exact, pa.scalar(first, kind)), pa.float64())
            return Fraction(first), since
    if not column.is_text and column.cells.dtype.kind in "iu" and 2**52 < values.max() < 2**63:
        return Fraction(int(column.cells[0])), (column.cells.astype(np.int64) - int(column.cells[0])).astype(
            float
        )
    since = values - values[at] if values[at] else values
    if abs(values[at]) > 1e5:  # restore the decimals that were written, if a float can show them
        error = np.spacing(np.nanmax(np.abs(values)))
        rounded = np.round(since, int(np.floor(-np.log10(2.1 * error))))
        since = since if (np.abs(rounded - since) > error).any() else rounded
    return Fraction(values[at]), since


def _stated_unit(label: str, unit: str) -> tuple[float | None, str]:
    """The seconds in one count, and the unit's name, from a unit such as "10 ms" or a name such as "t_ms"."""
    words = re.split(r"[\s_/.-]+|(?<=[a-z])(?=[A-Z])", label)
    # A name that is all unit, such as "day" or "h", may be a mere label. "millis" and "seconds" are not.
    alone = len(words) == 1 and (len(label) == 1 or UNITS.get(TIME_UNITS.get(label.casefold(), ""), 2) > 60)
    for text in (unit, "" if alone else words[-1]):
        factor, name = without_unit(text) if text[:1].isdigit() else ("1", text)
        if short := TIME_UNITS.get(name.casefold()):
            count = float(factor.replace(",", "."))
            return count * UNITS[short], short if count == 1 else f"steps of {count:g} {short}"
    return None, ""


def _days_as_seconds(days: np.ndarray, sure: bool) -> np.ndarray | None:
    """The seconds without the rounding error of their digits; ``None`` if nothing shows that these are days.

    Whole seconds or minutes make endless fractions of a day, which no count of seconds would have.
    """
    seconds, some = days * DAY, days[~np.isnan(days)][:10_000]
    digits = next((k for k in range(9) if np.abs(np.round(some, k) - some).max() < 6e-10), 9)
    error = 0.51 * DAY / 10**digits
    for tick in (60, 10, 1, 0.1, 0.001) if digits >= 5 else ():
        off = np.abs(some * DAY / tick - np.round(some * DAY / tick)) * tick
        if (
            error < tick / 8
            and off.max() <= error
            and (sure or (2 * error / tick) ** len(np.unique(some)) < 1e-3)
        ):
            whole = np.round(seconds / tick) * tick
            return np.where(np.abs(whole - seconds) <= error, whole, seconds)
    return seconds if sure else None


def _compact_dates(values: np.ndarray, low: float, high: float) -> np.ndarray | None:
    """Numbers such as 20240131 or 20240131120000 as date-times, if every one of them is valid."""
    digits = len(f"{low:.0f}")
    if (
        digits not in _COMPACT_DIGITS
        or not 1900 <= low / 10 ** (digits - 4) <= high / 10 ** (digits - 4) < 2100
    ):
        return None
    parts = {"year": values // 10 ** (digits - 4)}
    for k, name in enumerate(("month", "day", "hour", "minute", "second")[: digits // 2 - 2], 3):
        parts[name] = values // 10 ** (digits - 2 * k) % 100
    if (values % 1 > 0).any() or any(
        (parts.get(k, low * 0) >= most).any() for k, most in (("hour", 25), ("minute", 60), ("second", 60))
    ):
        return None
    stamps = pd.to_datetime(pd.DataFrame(parts), errors="coerce").to_numpy()
    return stamps if (np.isnat(stamps) == np.isnan(values)).all() else None


def _offsets(clock: Clock, rows: np.ndarray, zone: str) -> tuple[np.ndarray, np.ndarray]:
    """The seconds ahead of UTC, if a repeated hour is its first or its second pass; NaN in a skipped one."""
    wall = pd.DatetimeIndex(np.floor(clock.seconds[rows] + float(clock.origin)).astype("M8[s]"))
    zoned = (wall.tz_localize(zone, np.full(len(wall), dst), "NaT").tz_convert(None) for dst in (True, False))
    one, other = ((wall - utc).total_seconds().to_numpy() for utc in zoned)
    return np.maximum(one, other), np.minimum(one, other)


def _timed(clock: Clock) -> np.ndarray:
    return np.flatnonzero(~np.isnan(clock.seconds))


def guess_zone(clocks: Sequence[Clock]) -> str | None:
    """A zone whose clocks change just where these wall clocks jump by an hour, if there is one."""
    votes: Counter[str] = Counter()
    for clock in clocks:
        steps = np.diff(clock.seconds)
        if ((steps > 0) & (steps <= 3600)).all() or len(timed := _timed(clock)) < 2:
            continue
        steps = np.diff(clock.seconds[timed])
        usual = np.median(np.abs(steps))
        back = (steps >= -3600) & ((steps < 0) | ((steps == 0) & (usual >= 3000)))
        jumps = np.flatnonzero(back | ((steps > max(3600, 1.2 * usual)) & (steps <= 3600 + 10 * usual)))
        for zone in _RULES if len(jumps) and usual <= 4 * 3600 else ():
            before, _ = _offsets(clock, timed[jumps], zone)
            after, second_pass = _offsets(clock, timed[jumps + 1], zone)
            repeated = (before == after) & (second_pass < after)
            votes[zone] += int(np.where(back[jumps], repeated, after > before).sum())
    for zone, count in votes.most_common():
        if count and not any(np.isnan(_offsets(clock, _timed(clock), zone)[0]).any() for clock in clocks):
            return zone
    return None


def to_utc(column: Column, clock: Clock, zone: str) -> tuple[Clock, np.ndarray, np.ndarray]:
    """A wall clock in UTC, the first row after each clock change, and those whose step to it is in doubt."""
    rows, doubts = _timed(clock), []
    (offset, second_pass), steps = _offsets(clock, rows, zone), np.diff(clock.seconds[rows])
    if np.isnan(offset).any():
        raise column.error(
            rows[np.argmax(np.isnan(offset))], f"is in an hour that the clocks of {zone} skip."
        )
    for start, stop in np.flatnonzero(np.diff(np.pad(offset != second_pass, 1))).reshape(-1, 2):
        within = steps[start : stop - 1]
        back = np.flatnonzero((within < 0) | ((within == 0) & bool(len(steps) and np.median(steps) >= 3000)))
        # Without a step back, the hour goes with the rows before it, or else with those after it.
        turn = start + back[0] + 1 if len(back) else stop if start else start
        offset[turn:stop] = second_pass[turn:stop]
        if not len(back) and start and stop < len(rows):
            doubts.append(stop)
    seconds = clock.seconds.copy()
    seconds[rows] -= offset - offset[0]
    return Clock(seconds, clock.origin - int(offset[0]), "utc"), rows[1:][np.diff(offset) != 0], rows[doubts]
