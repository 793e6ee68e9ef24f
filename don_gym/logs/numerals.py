"""Cells as numbers: missing values, decimal commas and grouped digits."""

import re
from collections.abc import Iterable, Sequence
from contextlib import suppress
from decimal import Decimal
from numbers import Real

import numpy as np

from don_gym.errors import InputError
from don_gym.logs.columns import TEXT, Cells, shown

MISSING = frozenset(
    {"", "nan", "-nan", "+nan", "na", "n/a", "n.a.", "<na>", "nat", "null", "none", "nil", "missing", "\\n"}
    | {"-", "--", "---", "–", "—", "?", ".", "inf", "+inf", "-inf", "infinity", "-infinity", "∞", "-∞"}
    | {"#n/a", "#nv", "#div/0!", "#value!", "#num!", "#ref!", "#null!", "#name?", "#wert!", "#zahl!"}
    | {"1.#inf", "-1.#inf", "1.#qnan", "-1.#ind", "-nan(ind)"}
)
_WORDS = dict.fromkeys(MISSING, "nan") | {"true": "1", "false": "0"}
_OTHER = {".": ",", ",": "."}
_FULL_WIDTH = {code + 0xFEE0: code for code in b"0123456789+-.,e"}
_SPELLINGS = _FULL_WIDTH | str.maketrans("−d’\xa0\u202f\u2009", "-e'   ")
# By decimal mark: a number, with its thousands perhaps grouped by the other mark, a space or an apostrophe.
_NUMBER = {
    mark: re.compile(
        rf"[-+]?(?:(?:\d+|[1-9]\d{{0,2}}(?:[{other} ']\d{{3}})+)(?:[{mark}]\d*)?|[{mark}]\d+)(?:e[-+]?\d+)?"
    )
    for mark, other in _OTHER.items()
}


def _tidy(cell: str) -> str:
    cell = cell.strip().casefold()
    return _WORDS.get(cell) or cell.translate(_SPELLINGS)


def _proves(cells: Iterable[str], mark: str) -> bool:
    """Whether some cell is a number only if ``mark`` is the decimal mark: 1,5 or 1.234,5 but not 1,234."""
    marked = (_tidy(cell) for cell in cells if mark in cell or cell.count(_OTHER[mark]) > 1)
    return any(_NUMBER[mark].fullmatch(c) and not _NUMBER[_OTHER[mark]].fullmatch(c) for c in marked)


def _has(text: np.ndarray, mark: str) -> np.ndarray:
    return np.strings.find(text, mark) >= 0


def is_number(cell: str) -> bool:
    """Whether a cell is a number with either decimal mark."""
    return any(pattern.fullmatch(_tidy(cell)) for pattern in _NUMBER.values())


def _decimal_mark(cells: Cells, name: str, text: np.ndarray) -> str:
    """The column's decimal mark: by its own cells, else by the rest of the file, else an error."""
    others = [column for column in cells.columns.values() if column.dtype == TEXT]

    def file_proves(mark: str) -> bool:
        return _proves(cells.sample, mark) or any(_proves(c[_has(c, mark)], mark) for c in others)

    def file_groups(mark: str) -> bool:
        return _proves((cell for cell in cells.sample if _OTHER[mark] in cell), mark)

    commas = _has(text, ",")
    if not commas.any() and (_proves(text[:100], ".") or not file_proves(",")):
        return "."
    marked = {",": commas, ".": _has(text, ".")}
    proved = [mark for mark in ".," if _proves(text[marked[","] | marked["."]], mark)]
    if proved:
        mark = max(proved, key=lambda mark: marked[mark].sum())
        other = _OTHER[mark]
        # Among 1.25 and 1.5, a lone 1,375 may be a slip or a thousand, unless 1,375.5 shows the habit.
        doubtful = marked[other] & ~marked[mark] & (np.strings.count(text, other) == 1)
        if (marked[","] & marked["."]).any() or not marked[mark].any():
            return mark
    else:
        mark = "," if commas.any() else "."
        other, doubtful = _OTHER[mark], marked[mark]
        if doubtful.any() and not marked[other].any():
            same, opposite = file_proves(mark), file_proves(other)
            if not opposite and (same or cells.separator == ";"):
                return mark
            if opposite and not same and (file_groups(other) or mark == cells.separator):
                return other
    for row in np.flatnonzero(doubtful):
        if all(pattern.fullmatch(_tidy(text[row])) for pattern in _NUMBER.values()):
            raise cells.error(
                row,
                f"{shown(text[row])} in column {name!r} is ambiguous: the mark may set off decimals or "
                "thousands. Name the decimal mark with --decimal ',' or --decimal '.'.",
            )
    return mark


def parse_text(
    cells: Cells, name: str, text: np.ndarray, decimal: str | None
) -> tuple[np.ndarray, np.ndarray]:
    """A column of text as float64, and as text that ``float`` and ``Decimal`` read."""
    mark = decimal or _decimal_mark(cells, name, text)
    other = _OTHER[mark]
    # Python's float would take 1_000.
    if not _has(text, other).any() and not _has(text, "_").any():
        plain = np.strings.replace(text, ",", ".") if mark == "," else text
        plain = np.where(plain == "", "nan", plain) if (plain == "").any() else plain
        with suppress(ValueError), np.errstate(over="ignore"):
            return plain.astype(float), plain

    plain = np.empty(len(text), TEXT)
    canonical = str.maketrans({other: None, " ": None, "'": None, mark: "."})
    for row, cell in enumerate(text):
        tidy = _tidy(cell)
        if tidy != "nan" and not _NUMBER[mark].fullmatch(tidy):
            raise _not_a_number(cells, row, name, cell, mark)
        plain[row] = tidy.translate(canonical)
    with np.errstate(over="ignore"):
        return plain.astype(float), plain


def _not_a_number(cells: Cells, row: int, name: str, cell: object, mark: str = ".") -> InputError:
    if isinstance(cell, str) and is_number(cell):
        cause = f"is not a number with the column's decimal mark {mark!r} (--decimal)"
    else:
        cause = "is not a number. Correct it, or empty the cell to leave the row out"
    return cells.error(row, f"{shown(cell)} in column {name!r} {cause}.")


def _from_objects(cells: Cells, name: str, column: Sequence[object], decimal: str | None) -> np.ndarray:
    values, text = np.full(len(column), np.nan), np.full(len(column), "", TEXT)
    for row, cell in enumerate(column):
        if isinstance(cell, str):
            text[row] = cell
        elif isinstance(cell, Real | Decimal | np.bool_):
            values[row] = cell
        elif cell is not None:
            raise _not_a_number(cells, row, name, cell)
    return np.where(text == "", values, parse_text(cells, name, text, decimal)[0])


def to_numbers(cells: Cells, name: str, decimal: str | None) -> np.ndarray:
    """A column as float64 (N,), with NaN for missing and infinite cells."""
    column = cells.columns[name]
    if column.dtype == TEXT:
        values = parse_text(cells, name, column, decimal)[0]
    elif column.dtype.kind in "biuf":
        values = column.astype(float)
    elif column.dtype.kind == "O":
        values = _from_objects(cells, name, column.tolist(), decimal)
    else:
        raise _not_a_number(cells, 0, name, column[0])
    values[np.isinf(values)] = np.nan
    return values
