"""Finding the signals asked for: side by side, in long form, or spread over several files."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from fractions import Fraction
from pathlib import PurePath
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow.compute as pc

from don_gym.errors import InputError
from don_gym.logs.alignment import Series, align
from don_gym.logs.columns import Column, Request, Source, counted, fold, listed, matches, resolve, split_unit
from don_gym.logs.dates import Clock, newest_first
from don_gym.logs.numerals import is_number, to_numbers
from don_gym.logs.table import Table
from don_gym.logs.times import to_clock

# What the columns of long form are called, folded.
_VALUE = "(var|tag|sensor|point|numeric|raw)?(value|val|reading)|state|(mess)?wert|valeur|valore?|mean|data"
_TAG = (
    "(tag|var|variable|signal|channel|sensor|point|item|metric|parameter|entity|device|series|node|host)"
    "(name|id|path|index)?|name|id|field|pid|topic|key|statisticid|measurement"
)
_QUALITY = "quality|status|statuscode|validity"
_UNIT = "units?|unitofmeasurement|uom|einheit"
_PADDING = re.compile(r"\x1b\[[\d;]*m|[\0\x1a]")
_PLACEHOLDERS = (-999.0, -999.9, -999.25, -9999.0, -99999.0, 9999.0, 99999.0, 9.9e37, -9.9e37, 9.91e37)


class Picked(NamedTuple):
    """Signals that share the columns of their time. A matrix has several columns, and a signal may have some
    that give its quality.
    """

    time: list[Column]
    signals: dict[str, list[Column]]
    quality: dict[str, list[Column]]
    blank_is_fault: bool = False


@dataclass(frozen=True, eq=False)
class Wide:
    """A source with a column for each signal, under ``labels``."""

    source: Source
    labels: list[str]

    def pick(self, keys: dict[str, str], time: Sequence[str]) -> list[Picked]:
        """Read the signals, each of which goes by its key here."""
        source, own = self.source, _own_times(self.labels, time)
        found = resolve(source.where, [*(() if own else time), *keys.values()], self.labels, source.advice)
        groups: dict[tuple[int, ...], dict[str, Sequence[int]]] = {}
        for name, key in keys.items():
            i = found[key]
            clock = (_time_beside(i, own, len(self.labels)),) if own else tuple(found[part] for part in time)
            groups.setdefault(clock, {})[name] = source.matrices.get(i, [i])
        times = {i for clock in groups for i in clock}
        signals = {i for group in groups.values() for indices in group.values() for i in indices}

        # Asking for "value" in a narrow table looks like long form, whatever the other columns are called.
        of_values = not signals.isdisjoint(_labelled(source, _VALUE))
        tags = _labelled(source, _TAG)
        suspects = range(len(self.labels)) if of_values and len(self.labels) < 6 else tags
        others = set(suspects if source.is_table else ()) - times - signals
        unused = _labelled(source, "(date)?time(stamp)?|date|zeit") if source.is_table and not time else []
        quality = {
            name: _labelled(source, f"{re.escape(source.folded[found[key]])}\\W?({_QUALITY})")
            for name, key in keys.items()
            if source.is_table
        }
        exact = times | others | {*unused, *(i for some in quality.values() for i in some)} - signals
        columns = source.load(sorted(exact | signals), exact)
        for i in others:
            _refuse_mixture(columns[i], i in tags, of_values)
        for i in set(unused) - signals:
            _refuse_newest_first(columns[i])
        _share_commas(columns, signals)

        def read(indices: Mapping[str, Sequence[int]]) -> dict[str, list[Column]]:
            return {name: [columns[i] for i in some] for name, some in indices.items()}

        return [
            Picked([columns[i] for i in clock], read(group), read(quality)) for clock, group in groups.items()
        ]


@dataclass(frozen=True, eq=False)
class Long:
    """A source with a row for each value. ``codes`` gives each row's tag among ``labels``."""

    source: Source
    labels: list[str]
    codes: np.ndarray
    values: Column
    columns: dict[int, Column]

    def pick(self, keys: dict[str, str], time: Sequence[str]) -> list[Picked]:
        """The rows of each signal, which goes by its key here."""
        times, picked = resolve(self.source.where, time, self.source.labels).values(), []
        tags = resolve(self.source.name, list(keys.values()), self.labels, noun="tag").values()
        for name, tag in zip(keys, tags, strict=True):
            rows, unit = np.flatnonzero(self.codes == tag), split_unit(self.labels[tag])[1]
            for i in _labelled(self.source, _UNIT):
                units = sorted(set(_factorized(self.columns[i].take(rows))[1]) - {"", "nan", "None"})
                if len(units) > 1:
                    raise InputError(f"{self.source.name}: {name!r} is in several units: {listed(units)}.")
                unit = units[0] if units else unit
            values = replace(self.values.take(rows), unit=unit)
            quality = [self.columns[i].take(rows) for i in _labelled(self.source, _QUALITY)]
            clock = [self.columns[i].take(rows) for i in times]
            picked.append(Picked(clock, {name: [values]}, {name: quality}, blank_is_fault=True))
        return picked


Layout = Wide | Long


def layout_of(source: Source, request: Request) -> Layout:
    """Long form, if no column has a signal's name and one column's cells are tags."""
    wide: Layout = Wide(source, source.labels)
    times = {i for hits in matches(request.spelled(source.labels).time, source.labels).values() for i in hits}
    others = [i for i, label in enumerate(source.labels) if i not in times and label]
    names, values = replace(request, time=()).hints, [i for i in _labelled(source, _VALUE) if i in others][:1]
    named = any(matches(names, [source.labels[i] for i in others]).values())
    if named or not times or len(others) > 40 or not (values or len(others) == 2) or source.matrices:
        return wide
    try:
        columns = source.load([*times, *others], {*times, *others} - set(values))
    except InputError:
        if values and source.is_table:
            raise
        return wide
    best, most = wide, (0, False)
    for i in (i for i in others if i not in values):
        codes, tags = _factorized(columns[i])
        if len(tags) > max(100, len(codes) // 2):
            continue
        # Where no name fits, likely tags still make the better message.
        likely = i in _labelled(source, _TAG) and len(tags) > 1 and not _are_numbers(tags)
        if (score := (sum(map(bool, matches(names, tags).values())), likely)) > most:
            value = values[0] if values else next(k for k in others if k != i)
            best, most = Long(source, tags, codes, columns[value], columns), score
    if isinstance(best, Long) and not values:
        source.notes.append(f"{source.name}: took each row for one tag's value, in {best.values.name!r}.")
    return best


def _labelled(source: Source, pattern: str) -> list[int]:
    fits = re.compile(pattern).fullmatch
    return [i for i, label in enumerate(source.folded) if fits(label)]


def _factorized(column: Column) -> tuple[np.ndarray, list[str]]:
    """Each row's index among the distinct cells, and those as text."""
    if column.is_text:
        distinct = pc.unique(column.cells)
        codes, cells = np.asarray(pc.index_in(column.cells, distinct)), distinct.to_pylist()
    else:
        hashable = column.cells.astype(str) if column.cells.dtype.kind == "O" else column.cells
        codes, cells = pd.factorize(hashable, use_na_sentinel=False)
    merged, words = pd.factorize(np.array([_PADDING.sub("", str(cell)).strip() for cell in cells], object))
    return merged[codes], words.tolist()


def _own_times(labels: list[str], time: Sequence[str]) -> list[int]:
    """The time columns of a source that has one for each channel; none for any other source."""
    hits = matches(time, labels)[time[0]] if len(time) == 1 else []
    if len(hits) != 1:
        return hits if len({labels[i] for i in hits}) == 1 or all(np.diff(hits) > 1) else []

    def words(i: int) -> set[str]:
        return set(re.findall(r"[^\W\d_]+", split_unit(labels[i])[0].casefold()))

    # Every other column is called "Time" and its channel's name, or "time.1", "time.2", ...
    pairs = range(hits[0] % 2, len(labels) - 1, 2)
    stems = {frozenset(words(i) - words(i + 1)) for i in pairs}
    alike = len(stems) == 1 and not stems.pop().isdisjoint(("time", "timestamp", "zeit", "x"))
    return list(pairs) if alike and len(pairs) > 1 and all(len(labels[i]) > 2 for i in pairs) else []


def _time_beside(channel: int, times: list[int], width: int) -> int:
    """Time stands before its channel, unless the header ends with one."""
    if times[-1] == width - 1:
        return min(i for i in times if i >= channel)
    return max((i for i in times if i <= channel), default=times[0])


def _refuse_mixture(column: Column, is_tag: bool, of_values: bool) -> None:
    """Refuse to read several signals, or several devices, as one. ``column`` may be what tells them apart."""
    if not is_tag and (not column.is_text or re.search("(?i)qual|stat|flag|note|mode", column.name)):
        return
    codes, tags = _factorized(column)
    if not 1 < len(tags) <= max(2, len(codes) / 2):
        return
    mixed = np.count_nonzero(np.diff(codes)) >= max(2, len(codes) / 3) or (is_tag and of_values)
    if _are_numbers(tags) and not re.search("(id|index)$", fold(column.name)):
        # Under a name like "sensor" these may be readings, unless they go round in turn.
        mixed = len(codes) >= 4 * len(tags) and np.mean(codes[len(tags) :] == codes[: -len(tags)]) > 0.9
        mixed &= np.all(np.diff(codes[: len(tags)]) != 0) and len(tags) <= 16 and "." not in "".join(tags)
    if mixed:
        advice = "Name the signals by these tags." if of_values else "Keep the rows of one of them."
        where = f"{column.source}: its rows mix the series in {column.name!r}"
        raise InputError(f"{where}: {listed(tags)}. {advice}")


def _are_numbers(words: list[str]) -> bool:
    return 2 * sum(map(is_number, words[:100])) > len(words[:100])


def _refuse_newest_first(time: Column) -> None:
    """With --dt, a time column that is not asked for may still show that the rows are upside down."""
    try:
        seconds = to_clock([time.take(np.arange(min(50, len(time.line))))], Request())[1].seconds
    except InputError:
        return
    if newest_first(np.diff(seconds)):
        raise InputError(f"{time.source}: {time.name!r} falls from row to row. Give it as --time, not --dt.")


def _share_commas(columns: dict[int, Column], signals: set[int]) -> None:
    """Let each signal see cells with commas in the others, which may show the decimal mark."""
    texts = (columns[i].cells for i in signals if columns[i].is_text)
    commas = [cell for text in texts for cell in text.filter(pc.match_substring(text, ","))[:50].to_pylist()]
    columns |= {i: replace(columns[i], sample=[*columns[i].sample, *commas]) for i in signals if commas}


def _keys(layout: Layout, names: Sequence[str]) -> dict[str, str]:
    """Each name without this file's "name:" in front."""
    stem = PurePath(layout.source.name).name.partition(".")[0]
    return {name: name.removeprefix(f"{stem}:") for name in names}


def group(layouts: list[Layout], request: Request) -> list[dict[Layout, tuple[str, ...]]]:
    """The logs: each a source with all the signals, or sources with some, paired in the order given."""
    by_signals: dict[tuple[str, ...], list[Layout]] = {}
    for layout in layouts:
        keys = _keys(layout, request.signals)
        hits = matches([*keys.values(), *request.time], layout.labels)
        absent = [[], *(hits[name] for name in request.time)]
        by_signals.setdefault(tuple(name for name in keys if hits[keys[name]] not in absent), []).append(
            layout
        )
    logs = [{layout: request.signals} for layout in by_signals.pop(request.signals, [])]
    if not by_signals:
        return logs
    found, count = [name for names in by_signals for name in names], max(map(len, by_signals.values()))
    if () in by_signals or set(found) != set(request.signals) or not request.time:
        # A column is lacking, and the attempt to read it will say so.
        names = min(by_signals, key=len)
        lacking = tuple(name for name in request.signals if name not in (found if request.time else names))
        return [{by_signals[names][0]: names + lacking or request.signals}]
    if twice := [name for name in found if found.count(name) > 1]:
        both = [PurePath(some[0].source.name) for names, some in by_signals.items() if twice[0] in names]
        example = f"{both[0].name.partition('.')[0]}:{twice[0]}"
        raise InputError(f"{twice[0]!r} is both in {both[0]} and in {both[1]}. Say which, as in {example!r}.")
    if any(len(some) not in (1, count) for some in by_signals.values()):
        counts = ", ".join(f"{len(some)} with {listed(names)}" for names, some in by_signals.items())
        raise InputError(f"The files cannot be paired: there are {counts}.")
    return logs + [{some[k % len(some)]: names for names, some in by_signals.items()} for k in range(count)]


def to_table(log: dict[Layout, tuple[str, ...]], request: Request) -> Table:
    """Read one log: its columns as numbers and times, in order, and on common rows."""
    picked = [one for layout, names in log.items() for one in layout.pick(_keys(layout, names), request.time)]
    notes = [note for layout in log for note in layout.source.notes]
    series, units, parts, several = [], {}, {}, len(picked) > 1
    while picked:  # popping frees the text as soon as it is parsed
        time, signals, quality, blank_is_fault = picked.pop(0)
        values = {}
        for name, columns in signals.items():
            parts[name] = [name] if len(columns) == 1 else [f"{name}{i}" for i in range(len(columns))]
            for part, column in zip(parts[name], columns, strict=True):
                values[part], units[part] = _numbers(
                    replace(column, name=part), quality.get(name, ()), request, notes
                )
        if blank_is_fault:  # a row was written for this value, so it does not mean "unchanged"
            values = {name: np.where(np.isnan(v), np.inf, v) for name, v in values.items()}
        if request.dt is None:
            one = Series(*to_clock(time, request, need_day=len(log) > 1), values)
            notes += [f"{one.time.source}: {one.clock.note}"] if one.clock.note else []
        else:
            clock = Clock(np.arange(len(column.line)) * request.dt, Fraction(0), "elapsed")
            one = Series(column, clock, values, clock.seconds[next(iter(log)).source.restarts].tolist())
        series.append(one.take(np.flatnonzero(~np.isnan(one.clock.seconds))) if several else one)
    roles = ("state", "action", "disturbance")
    names: dict[str, Any] = {
        role: [p for name in getattr(request, role) for p in parts[name]] for role in roles
    }
    request, known = replace(request, **names), {name: unit for name, unit in units.items() if unit}
    return align(series, request, known, notes)


def _numbers(
    column: Column, quality: Sequence[Column], request: Request, notes: list[str]
) -> tuple[np.ndarray, str]:
    """A signal's values and unit. Adds to ``notes``."""
    numbers = to_numbers(column, request.decimal)
    values, said = numbers.values, [numbers.note]
    for codes, words in map(_factorized, quality):
        # In OPC's numbers, good is 192 and bad is below 64.
        low = [str(code) for code in range(64)] if "192" in words else []
        bad = np.array([word.casefold().startswith("bad") or word in low for word in words])[codes]
        if bad.any():
            values, first = np.where(bad, np.inf, values), column.at(np.argmax(bad))
            count = f"{counted(bad.sum(), 'value')} of {column.name!r}"
            said.append(f"skipped {count} whose quality is bad, the first at {first}.")
    notes += [f"{column.source}: {note}" for note in (*said, _placeholders(column, values)) if note]
    return values, numbers.unit


def _placeholders(column: Column, values: np.ndarray) -> str:
    """A note on values far from the rest that loggers write for no reading, such as -9999."""
    if not (np.abs(values) >= 999).any() or not (marked := np.isin(values, _PLACEHOLDERS)).any():
        return ""
    rest, row = np.abs(values[~marked & np.isfinite(values)]), np.argmax(marked)
    if len(rest) == 0 or np.abs(values[marked]).min() < 2 * np.max(rest):
        return ""
    return (
        f"kept {counted(marked.sum(), 'value')} such as {values[row]:g} in {column.name!r}, the first at "
        f"{column.at(row)}. If that stands for no reading, empty those cells."
    )
