"""What is asked for, what a source offers, and how a name finds its column."""

import codecs
import csv
import difflib
import importlib
import re
import unicodedata
import zoneinfo
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from types import ModuleType
from typing import Any

import numpy as np
import pyarrow as pa

from don_gym.errors import InputError, positive, unknown

MAX_ROWS = 10_000_000
MAX_COLUMNS = 20_000
MAX_LINE_BYTES = 1_000_000
MAX_BYTES = 2_000_000_000

DAY = 86_400
UNITS = {"ns": 1e-9, "us": 1e-6, "ms": 1e-3, "s": 1.0, "min": 60.0, "h": 3600.0, "d": float(DAY)}
_SPELLINGS = {
    "ns": "nsec nsecs nanos nanosec nanosecond nanoseconds",
    "us": "μs usec usecs μsec micros microsec microsecond microseconds",
    "ms": "msec msecs millis millisec millisecond milliseconds millitm",
    "s": "sec secs sek second seconds sekunden",
    "min": "mins minute minutes minuten",
    "h": "hr hrs hour hours std stunden",
    "d": "day days",
}
TIME_UNITS = {word: unit for unit, words in _SPELLINGS.items() for word in (unit, *words.split())}
"""Each spelling of a unit of time, case-folded, with its short form."""
ORDERS = {"dmy": "day first", "mdy": "month first", "ymd": "year first"}
_UNIT = re.compile(r"(?<=.)(?:\(([^()]*)\)|\[([^\[\]]*)\]|(?:,| /| in ) ?(\S+))$")
_ROLES = ("time", "state", "action", "disturbance")

Names = str | Sequence[str] | None


@dataclass(frozen=True)
class Request:
    """The arguments of ``read_log``, checked as far as they can be before a file is opened."""

    time: tuple[str, ...] = ()
    dt: float | None = None
    state: tuple[str, ...] = ()
    action: tuple[str, ...] = ()
    disturbance: tuple[str, ...] = ()
    time_unit: str | None = None
    timezone: str | None = None
    date_format: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    sheet: str | int | None = None

    def __post_init__(self) -> None:
        vars(self).update({role: _names(role, getattr(self, role)) for role in _ROLES})
        if self.time and self.dt is not None:
            raise InputError("Give --time COLUMN or --dt SECONDS, not both.")
        vars(self)["dt"] = None if self.dt is None else positive("dt", self.dt)
        if twice := [name for name in self.signals if self.signals.count(name) > 1]:
            raise InputError(f"The column {twice[0]!r} is named twice among the states and inputs.")
        if self.time_unit is not None and str(self.time_unit).casefold() not in TIME_UNITS:
            raise unknown("--time-unit", self.time_unit, UNITS)
        if (form := self.date_format) is not None and form not in ORDERS and "%" not in str(form):
            raise InputError(
                f"--date-format must be dmy, mdy, ymd or a format like '%d/%m/%Y', not {form!r}."
            )
        if self.decimal not in (None, ".", ","):
            raise InputError(f"--decimal must be '.' or ',', not {self.decimal!r}.")
        try:
            "".encode(codecs.lookup("utf-8" if self.encoding is None else self.encoding).name)
        except (LookupError, TypeError):
            raise InputError(f"Unknown --encoding {self.encoding!r}. Examples: utf-8, cp1252.") from None
        try:
            if self.timezone is not None:
                zoneinfo.ZoneInfo(self.timezone)
        except (KeyError, ValueError, TypeError, OSError):
            near = difflib.get_close_matches(str(self.timezone), zoneinfo.available_timezones(), 1, 0.5)
            example = near[0] if near else "Europe/Berlin"
            raise InputError(f"Unknown --timezone {self.timezone!r}. Give a name like {example!r}.") from None

    @property
    def signals(self) -> tuple[str, ...]:
        """The states, the actions and the disturbances."""
        return self.state + self.action + self.disturbance

    @property
    def hints(self) -> tuple[str, ...]:
        """What a header may hold: each entry whole, the names that it lists, and each without a "file:"."""
        entries = self.time + self.signals
        names = (*entries, *split_names(entries, ()))
        return tuple(dict.fromkeys((*names, *filter(None, (name.partition(":")[2] for name in names)))))

    def spelled(self, labels: Sequence[str]) -> "Request":
        """With each entry such as "a,b" taken apart, except where the comma belongs to one of ``labels``."""
        names: dict[str, Any] = {role: split_names(getattr(self, role), labels) for role in _ROLES}
        return replace(self, **names)


def _names(label: str, names: Any) -> tuple[str, ...]:
    several = np.iterable(names) and not isinstance(names, str)
    listed = () if names is None else tuple(names) if several else (names,)
    if isinstance(names, set | frozenset) or not all(
        isinstance(n, str | int) and str(n).strip() for n in listed
    ):
        raise InputError(f"{label} must be a column's name or a list of names, not {names!r:.80}.")
    return tuple(str(name).strip() for name in listed)


@dataclass(frozen=True, eq=False)
class Column:
    """One column as its source holds it.

    Attributes:
        cells: (N,), an Arrow array for text, and a NumPy array for numbers, date-times or mixed objects.
        line: (N,), where each row stands in the source.
        source, place: the source's name, and what ``line`` counts: "line", "row" or "index".
        name: for messages: the header's at first, and then the one asked for.
        sample, separator: cells from all over the source, and what stood between them. They show the
            decimal mark.
        utc: whether date-times without a zone are known to be in UTC.
    """

    cells: Any
    line: np.ndarray
    source: str
    place: str
    name: str
    unit: str = ""
    sample: Sequence[str] = ()
    separator: str = ""
    utc: bool = False

    @property
    def is_text(self) -> bool:
        """Whether the cells are Arrow strings."""
        return isinstance(self.cells, pa.Array | pa.ChunkedArray)

    def take(self, rows: np.ndarray) -> "Column":
        """The rows with these indices."""
        return replace(self, cells=self.cells.take(rows), line=self.line[rows])

    def at(self, row: int | np.integer) -> str:
        """Such as "line 7"."""
        return f"{self.place} {self.line[row]}"

    def error(self, row: int | np.integer, cause: str) -> InputError:
        """The error for one cell, which ``cause`` completes."""
        cell = shown(self.cells[int(row)])
        return InputError(f"{self.source}, {self.at(row)}: {cell} in column {self.name!r} {cause}")


@dataclass(frozen=True, eq=False)
class Source:
    """A file, a sheet or a set of arrays whose columns are known by name, and not yet read.

    Attributes:
        load: reads the columns with the first indices; those with the second hold times or tags, whose
            digits must not be rounded. It sets ``notes`` and ``restarts``.
        where: the source and its header's line, to open a message with.
        advice: closes the message for a name that is not found.
        matrices: for each label that stands for a matrix, the indices of its columns.
        is_table: whether all the columns have the same length.
        restarts: the rows that follow a repeated header.
    """

    name: str
    labels: list[str]
    load: Callable[[Collection[int], Collection[int]], dict[int, Column]]
    where: str
    advice: str = ""
    matrices: Mapping[int, Sequence[int]] = field(default_factory=dict)
    is_table: bool = True
    notes: list[str] = field(default_factory=list)
    restarts: list[int] = field(default_factory=list)

    @cached_property
    def folded(self) -> list[str]:
        """The labels without their units, case and spaces."""
        return [fold(split_unit(label)[0]) for label in self.labels]


def check_size(name: object, rows: float = 0, columns: int = 0, size: float = 0) -> None:
    """Refuse what is over a limit. ``size`` is in bytes, unpacked."""
    if rows > MAX_ROWS:
        raise InputError(f"{name}: over the limit of {MAX_ROWS:,} rows. Keep a part, or every k-th row.")
    if columns > MAX_COLUMNS:
        raise InputError(f"{name}: over the limit of {MAX_COLUMNS:,} columns. A log has a row for each time.")
    if size > MAX_BYTES:
        raise InputError(f"{name}: over the limit of {MAX_BYTES / 1e9:g} GB, unpacked. Keep a part of it.")


def require(module: str, package: str, name: str) -> ModuleType:
    """Import an optional library, or say how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError:
        raise InputError(f"Reading {name} needs one more package: pip install '{package}'") from None


def shown(cell: object) -> str:
    """A cell in quotes, cut to fit in a message."""
    text = str(cell)
    return repr(text if len(text) <= 60 else text[:57] + "...")


def counted(count: int | np.integer, noun: str) -> str:
    """Such as "1 row" or "1,200 rows"."""
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def duration(seconds: float) -> str:
    """Such as "4 ms", "15 min" or "12 h"."""
    steps = (("days", 2 * DAY, DAY), ("h", 3600, 3600), ("min", 120, 60), ("s", 1, 1), ("ms", 1e-3, 1e-3))
    fitting = (step for step in (*steps, ("µs", 1e-6, 1e-6)) if seconds >= 0.9995 * step[1])
    unit, _, size = next(fitting, ("ns", 0, 1e-9))
    return f"{seconds / size:,.0f} {unit}" if seconds >= 100 * size else f"{seconds / size:.3g} {unit}"


def listed(names: Sequence[str]) -> str:
    """The first 30 names in quotes."""
    more = f" and {len(names) - 30:,} more" if len(names) > 30 else ""
    return (", ".join(map(shown, names[:30])) or "none") + more


def fold(name: str) -> str:
    """A name without its case, spaces, underscores, inner hyphens and a comment mark in front."""
    return re.sub(r"[\s_\u200b]|-(?=\w)|^[#%]+(?=.)", "", unicodedata.normalize("NFKC", name).casefold())


def split_unit(label: str) -> tuple[str, str]:
    """The name and the unit in "t (ms)", "t [ms]", "t, ms", "t / ms" or "t in ms"."""
    found = _UNIT.search(label[:500])
    return (label[: found.start()].strip(), found[found.lastindex or 0].strip()) if found else (label, "")


def unit_of(label: str) -> str:
    """The unit in a label, also where a remark follows it, as in "T, °C (probe 1)"."""
    name, unit = split_unit(label)
    return split_unit(name)[1] or unit if " " in unit else unit


def split_names(entries: Sequence[str], labels: Sequence[str]) -> tuple[str, ...]:
    """The names in entries such as "a,b". A comma stays where it is in quotes, or part of a label."""
    names: list[str] = []
    known = {fold(spelling) for label in labels if "," in label for spelling in (label, split_unit(label)[0])}
    for entry in entries:
        whole = "," not in entry or fold(entry) in known
        parts = [entry] if whole else next(csv.reader([" ".join(entry.splitlines())], skipinitialspace=True))
        while parts:
            count = max(k for k in range(1, len(parts) + 1) if k == 1 or fold(",".join(parts[:k])) in known)
            name = ",".join(parts[:count])
            name = next((label for label in labels if count > 1 and fold(label) == fold(name)), name)
            names, parts = [*names, name.strip()], parts[count:]
    return tuple(filter(None, names))


def matches(wanted: Sequence[str], labels: Sequence[str]) -> dict[str, list[int]]:
    """For each name the columns that fit it best, so that "t" prefers "t (s)" to "T", and both to "log.t"."""
    bare = [split_unit(label)[0] for label in labels]
    folded, bare_folded = [fold(label) for label in labels], [fold(label) for label in bare]

    def best(name: str) -> list[int]:
        key = fold(name)
        for spelling, spelled in ((name, labels), (name, bare), (key, folded), (key, bare_folded)):
            if hits := [i for i, label in enumerate(spelled) if label == spelling]:
                return hits
        exact = [i for i, label in enumerate(bare) if label.endswith(f".{name}")]
        return exact or [i for i, label in enumerate(bare_folded) if label.endswith(f".{key}")]

    return {name: best(name) for name in wanted}


def resolve(
    where: str, wanted: Sequence[str], labels: Sequence[str], advice: str = "", noun: str = "column"
) -> dict[str, int]:
    """The one column of each name, or an error that opens with ``where``."""
    found: dict[str, int] = {}
    for name, hits in matches(wanted, labels).items():
        if not hits:
            named = [label for label in labels if label]
            choices = f"{_suggestion(name, named)} The {noun}s are: {listed(named)}."
            raise InputError(f"{where}: no {noun} is named {name!r}.{choices}{advice}")
        if len(hits) > 1:
            which = " and ".join(f"{noun} {i + 1} ({shown(labels[i])})" for i in hits[:4])
            raise InputError(f"{where}: the name {name!r} fits {which}. Give an exact name, or rename one.")
        for other, index in found.items():
            if index == hits[0]:
                raise InputError(f"{where}: {other!r} and {name!r} both name the {noun} {labels[index]!r}.")
        found[name] = hits[0]
    return found


def _suggestion(name: str, labels: Sequence[str]) -> str:
    by_key = {fold(split_unit(label)[0])[:100]: label for label in labels}
    close = difflib.get_close_matches(fold(name), by_key, cutoff=0.5)
    near = list(dict.fromkeys([*close, *(key for key in by_key if fold(name) in key)]))[:3]
    return f" Did you mean {' or '.join(shown(by_key[key]) for key in near)}?" if near else ""
