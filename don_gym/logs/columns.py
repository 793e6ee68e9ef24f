"""What a reader is asked for, what it hands back, and how a name finds its column."""

import difflib
import importlib
import re
import unicodedata
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from types import ModuleType

import numpy as np

from don_gym.errors import InputError

MAX_ROWS = 10_000_000
TEXT = np.dtypes.StringDType()
_UNIT = re.compile(r"(?<=.)(?:\(([^()]*)\)|\[([^\[\]]*)\]|(?:,| /| in ) ?(\S+))$")


@dataclass(frozen=True)
class Request:
    """The arguments of ``read_log`` for one source. ``date`` names a date column beside ``time``."""

    date: str | None
    time: str | None
    dt: float | None
    state: tuple[str, ...]
    action: tuple[str, ...]
    disturbance: tuple[str, ...]
    time_unit: str | None
    date_format: str | None
    decimal: str | None
    encoding: str | None
    sheet: str | int | None

    @property
    def names(self) -> tuple[str, ...]:
        """Each column asked for, once."""
        signals = (*self.state, *self.action, *self.disturbance)
        return tuple(dict.fromkeys(filter(None, (self.date, self.time, *signals))))


@dataclass(frozen=True, eq=False)
class Cells:
    """The columns asked for, as the source holds them.

    Attributes:
        columns: (N,) numbers, date-times, text or mixed objects, under the names asked for.
        line: (N,), where each row stands in the source.
        time_label: the time column's own name.
        units: what the header or a row of units says of each column.
        parts: for a name that stands for a matrix, the names of its columns.
        sample: some cells of the other columns, which show the file's decimal mark.
        separator: between the cells of a text file.
    """

    name: str
    columns: Mapping[str, np.ndarray]
    line: np.ndarray
    place: str = "line"
    time_label: str = ""
    units: Mapping[str, str] = field(default_factory=dict)
    parts: Mapping[str, tuple[str, ...]] = field(default_factory=dict)
    sample: Sequence[str] = ()
    separator: str = ""
    restarts: tuple[int, ...] = ()
    notes: tuple[str, ...] = ()

    def error(self, row: int | np.integer, cause: str) -> InputError:
        """The error for a fault in one row."""
        return InputError(f"{self.name}, {self.place} {self.line[row]}: {cause}")


def check_size(name: str, rows: int) -> None:
    """Refuse more than ``MAX_ROWS`` rows."""
    if rows > MAX_ROWS:
        raise InputError(f"{name}: over the limit of {MAX_ROWS:,} rows. Keep a part, or every k-th row.")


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


def fold(name: str) -> str:
    """A name without its case, spaces, underscores and inner hyphens."""
    return re.sub(r"[\s_\u200b]|-(?=\w)", "", unicodedata.normalize("NFKC", name).casefold())


def split_unit(label: str) -> tuple[str, str]:
    """The name and the unit in "t (ms)", "t [ms]", "t, ms", "t / ms" or "t in ms"."""
    found = _UNIT.search(label)
    return (label[: found.start()].strip(), found[found.lastindex or 0].strip()) if found else (label, "")


def matches(wanted: Sequence[str], labels: Sequence[str]) -> dict[str, list[int]]:
    """For each name the columns that fit it best, so that "t" prefers "t (s)" to "T"."""
    bare = [split_unit(label)[0] for label in labels]
    folded, bare_folded = [fold(label) for label in labels], [fold(label) for label in bare]

    def best(name: str) -> list[int]:
        tiers = ((name, labels), (name, bare), (fold(name), folded), (fold(name), bare_folded))
        hits = ([i for i, label in enumerate(spelled) if label == key] for key, spelled in tiers)
        return next(filter(None, hits), [])

    return {name: best(name) for name in wanted}


def resolve(where: str, wanted: Sequence[str], labels: Sequence[str], advice: str = "") -> dict[str, int]:
    """The one column of each name, or an error that opens with ``where``."""
    found: dict[str, int] = {}
    for name, hits in matches(wanted, labels).items():
        if not hits:
            raise InputError(f"{where}: no column is named {name!r}.{_choices(name, labels)}{advice}")
        if len(hits) > 1:
            which = " and ".join(f"column {i + 1} ({shown(labels[i])})" for i in hits[:4])
            raise InputError(f"{where}: the name {name!r} fits {which}. Give an exact name, or rename one.")
        for other, index in found.items():
            if index == hits[0]:
                raise InputError(f"{where}: {other!r} and {name!r} both name the column {labels[index]!r}.")
        found[name] = hits[0]
    return found


def _choices(name: str, labels: Sequence[str]) -> str:
    named = [label for label in labels if label]
    by_key = {fold(split_unit(label)[0]): label for label in named}
    close = difflib.get_close_matches(fold(name), by_key, cutoff=0.5)
    near = list(dict.fromkeys([*close, *(key for key in by_key if fold(name) in key)]))[:3]
    hint = f" Did you mean {' or '.join(shown(by_key[key]) for key in near)}?" if near else ""
    more = f" and {len(named) - 30} more" if len(named) > 30 else ""
    return f"{hint} The columns are: {', '.join(map(shown, named[:30])) or 'none'}{more}."
