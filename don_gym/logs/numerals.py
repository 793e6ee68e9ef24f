"""Cells as numbers: words for missing, on and off, decimal commas, grouped digits, and units."""

import re
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from decimal import Decimal
from numbers import Real
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from don_gym.logs.columns import Column, shown

BLANKS = ("", "nan", "na", "null", "none", "-")
"""Cells that say nothing. They become NaN."""
_FAULTS = frozenset(
    {
        "-nan",
        "+nan",
        "n/a",
        "n.a.",
        "<na>",
        "nat",
        "nil",
        "missing",
        "\\n",
        "--",
        "---",
        "----",
        "–",
        "—",
        "?",
    }
    | {".", "inf", "+inf", "-inf", "infinity", "-infinity", "∞", "-∞", "1.#inf", "-1.#inf", "1.#qnan", "ovf"}
    | {"-1.#ind", "-nan(ind)", "#n/a", "#nv", "#div/0!", "#value!", "#num!", "#ref!", "#null!", "#name?"}
    | {"#wert!", "#zahl!", "unavailable", "unknown", "undefined", "offline", "invalid", "no data", "nodata"}
    | {"no value", "not available", "bad", "bad input", "bad data", "bad value", "i/o timeout", "timeout"}
    | {"comm fail", "calc failed", "scan off", "intf shut", "shutdown", "pt created", "not connect", "(null)"}
    | {"not connected", "disconnected", "out of serv", "over range", "under range", "overrange", "underrange"}
)
"""Cells that say that the value is not known. They become infinite, so that no input is held through them."""
MISSING = _FAULTS | set(BLANKS)
_PAIRS = (
    *("true/false", "on/off", "yes/no", "open/closed", "opened/closed", "open/close", "high/low", "run/stop"),
    *("running/stopped", "active/inactive", "enabled/disabled", "heat/off", "heating/idle", "heating/off"),
    *("cool/off", "cooling/idle", "cooling/off", "wahr/falsch", "ein/aus", "an/aus", "ja/nein", "auf/zu"),
    *("vrai/faux", "oui/non", "marche/arrêt", "verdadero/falso", "waar/onwaar", "aan/uit"),
)
SWITCHES = {word: value for pair in _PAIRS for word, value in zip(pair.split("/"), "10", strict=True)}
_WORDS = dict.fromkeys(_FAULTS, "inf") | dict.fromkeys(BLANKS, "nan")
_OTHER = {".": ",", ",": "."}
_SPELLINGS = {code + 0xFEE0: code for code in b"0123456789+-.,e"} | str.maketrans(
    "−d’\xa0\u202f\u2009", "-e'   "
)
# By decimal mark: a number, with its thousands perhaps grouped by the other mark, a space or an apostrophe.
_NUMBER = {
    mark: re.compile(
        rf"[-+]?(?:(?:\d+|[1-9]\d{{0,2}}(?:[{other} ']\d{{3}})+)(?:[{mark}]\d*)?|[{mark}]\d+)(?:e[-+]?\d+)?",
        re.ASCII,
    )
    for mark, other in _OTHER.items()
}
_WITH_UNIT = re.compile(
    r"(.{0,40}\d)\s*((?![eEdD]\W*$|x)(?:[^\W\d_]|[°%‰℃℉*])(?:[^\W\d_]|[°/·*²³]|\^?[23]\b)*)"
)


@dataclass(frozen=True, eq=False)
class Numbers:
    """A column as float64 (N,): NaN where a cell is blank, and infinite where it reports a fault.

    ``digits`` is the same as text with a decimal point, if the column was text.
    """

    values: np.ndarray
    unit: str = ""
    digits: Any = None
    note: str = ""


def _tidy(cell: str) -> str:
    return cell.strip().casefold().translate(_SPELLINGS)


def is_number(cell: str) -> bool:
    """Whether a cell is a number with either decimal mark."""
    return len(cell) <= 1000 and any(pattern.fullmatch(_tidy(cell)) for pattern in _NUMBER.values())


def without_unit(cell: str) -> tuple[str, str]:
    """The number and the unit in "20.5 °C"; any other cell with no unit."""
    found = _WITH_UNIT.fullmatch(cell.strip())
    return (found[1], found[2]) if found and is_number(found[1]) else (cell, "")


def _proves(cells: Iterable[str], mark: str) -> bool:
    """Whether some cell is a number only if ``mark`` is the decimal mark: 1,5 or 1.234,5 but not 1,234."""
    marked = (_tidy(cell) for cell in cells if mark in cell or cell.count(_OTHER[mark]) > 1)
    return any(_NUMBER[mark].fullmatch(c) and not _NUMBER[_OTHER[mark]].fullmatch(c) for c in marked)


def plain_mark(sample: Sequence[str]) -> str:
    """The decimal mark, if some cells of a file leave no doubt about it, or else ""."""
    if not any("," in cell and is_number(without_unit(cell)[0]) for cell in sample):
        return "."
    return "," if _proves(sample, ",") and not _proves(sample, ".") else ""


def plain_type(cells: Sequence[str], mark: str, exact: bool) -> pa.DataType:
    """What to parse a column as, going by its first cells. ``exact`` keeps digits that a float would lose."""
    plain = re.compile(rf"[-+]?(\d++[{mark}]?\d*+|[{mark}]\d++)([eE][-+]?\d+)?", re.ASCII)
    filled = [cell for cell in cells if cell.casefold() not in BLANKS]
    if not all(len(cell) <= 1000 and plain.fullmatch(cell) for cell in filled):
        return pa.string()
    if not exact or (mark in "".join(filled) and max(map(len, filled)) <= 18):
        return pa.float64()
    return pa.int64() if all(re.fullmatch(r"0|-?[1-9]\d{0,18}", cell) for cell in cells) else pa.string()


def to_numbers(column: Column, decimal: str | None) -> Numbers:
    """Any column's numbers, or an error for the first cell that is none."""
    if column.is_text:
        return _from_text(column, decimal)
    if column.cells.dtype.kind in "biuf":
        return Numbers(column.cells.astype(float, copy=False), column.unit)
    if column.cells.dtype.kind != "O":
        raise column.error(0, "is not a number.")
    values, text = np.full(len(column.cells), np.nan), [""] * len(column.cells)
    for row, cell in enumerate(column.cells.tolist()):
        if isinstance(cell, str):
            text[row] = cell
        elif isinstance(cell, Real | Decimal | np.bool_):
            values[row] = cell
        elif cell is not None:
            raise column.error(row, "is not a number.")
    parsed = _from_text(
        replace(column, cells=pa.array(text, pa.string())), decimal, alone=np.isnan(values).all()
    )
    return replace(parsed, values=np.where(np.isnan(values), parsed.values, values), digits=None)


def _from_text(column: Column, decimal: str | None, alone: bool | np.bool_ = True) -> Numbers:
    """``alone`` is false where numbers stand between the cells, which rules out units and switch words."""
    text = pc.utf8_trim_whitespace(column.cells)
    if mark := decimal or (plain_mark(column.sample) if column.sample else "."):
        with suppress(pa.ArrowInvalid):
            digits = _plain_digits(text, mark)
            return Numbers(np.asarray(pc.cast(digits, pa.float64())), column.unit, digits)

    # The rest works on each distinct cell once.
    cells = pc.unique(text).to_pylist()
    codes = np.asarray(pc.index_in(text, pa.array(cells, text.type)))
    spelled = {i: _WORDS[cell.casefold()] for i, cell in enumerate(cells) if cell.casefold() in _WORDS}
    spelled |= {
        i: "inf" for i, cell in enumerate(cells) if cell.startswith("[-1")
    }  # a historian's error code
    rest = {i: cell for i, cell in enumerate(cells) if i not in spelled}

    def refuse(index: int, cause: str) -> Exception:
        return column.error(np.argmax(codes == index), cause)

    words, note = {cell.casefold() for cell in rest.values()} - {"0", "1"}, ""
    pair = next((p for p in _PAIRS if words - {"true", "false"} <= set(p.split("/"))), "") if alone else ""
    if pair and words - {"true", "false"}:
        note = "read {!r} as 1 and {!r} as 0 in {!r}.".format(*pair.split("/"), column.name)
    known = {word: SWITCHES[word] for word in ("true", "false", *filter(None, pair.split("/")))}
    parts = {i: without_unit(known.get(cell.casefold(), cell)) for i, cell in rest.items()}
    units = {i: unit for i, (number, unit) in parts.items() if unit or number.strip("0.,")}
    unit = next(iter(units.values()), "") if alone else ""
    if odd := [i for i in units if units[i] != unit and is_number(parts[i][0])]:
        i = odd[0] if units[odd[0]] else next(iter(units))
        raise refuse(i, "has a unit that other cells of the column do not share. Give them all the same one.")

    numbers = {i: _tidy(number) for i, (number, _) in parts.items()}
    mark, doubt = (decimal, None) if decimal else _decimal_mark(numbers, column)
    if doubt is not None:
        cause = "is ambiguous: the mark may set off decimals or thousands."
        raise refuse(doubt, f"{cause} Name the decimal mark with --decimal ',' or --decimal '.'.")
    canonical = str.maketrans({_OTHER[mark]: None, " ": None, "'": None, mark: "."})
    for i, number in numbers.items():
        if not _NUMBER[mark].fullmatch(number):
            if is_number(number):
                raise refuse(i, f"is not a number with the column's decimal mark {mark!r} (--decimal).")
            raise refuse(i, "is not a number. Correct it, or empty the cell if there was no reading.")
        spelled[i] = number.translate(canonical)
    if unit and column.unit not in ("", unit):
        note = f"the cells of {column.name!r} are in {unit}, but its header says {shown(column.unit)}."
    distinct = [spelled[i] for i in range(len(cells))]
    values = np.array([float(cell) for cell in distinct])[codes]
    return Numbers(values, unit or column.unit, pa.array(distinct, pa.string()).take(codes), note)


def _plain_digits(text: Any, mark: str) -> Any:
    """The cells with a decimal point and "nan" or "inf" for words, for a column that needs no more."""
    if mark == ",":
        text = pc.replace_substring(pc.replace_substring(text, ".", "!"), ",", ".")
    if pc.all(pc.ascii_is_decimal(pc.utf8_slice_codeunits(text, -1))).as_py():
        return text
    word = pc.index_in(pc.utf8_lower(text), pa.array(list(_WORDS)))
    return pc.coalesce(pa.array(list(_WORDS.values()), text.type).take(word), text)


def _decimal_mark(cells: dict[int, str], column: Column) -> tuple[str, int | None]:
    """The decimal mark by the column's own cells, else by the rest of the file; and a cell left in doubt."""
    marked = {mark: [i for i, cell in cells.items() if mark in cell] for mark in ".,"}
    in_file = {mark: _proves(column.sample, mark) for mark in ".,"}
    if not marked[","] and (not in_file[","] or _proves(cells.values(), ".")):
        return ".", None
    if proved := [mark for mark in ".," if _proves(cells.values(), mark)]:
        mark = max(proved, key=lambda mark: len(marked[mark]))
        # Among 1.25 and 1.5, a lone 1,375 may be a slip or a thousand, unless 1,375.5 shows the habit.
        if set(marked[","]) & set(marked["."]) or not marked[mark]:
            return mark, None
        doubtful = [i for i in marked[_OTHER[mark]] if cells[i].count(_OTHER[mark]) == 1]
    else:
        mark = "," if marked[","] else "."
        other, doubtful = _OTHER[mark], marked[mark]
        if not marked[other] and not in_file[other] and (in_file[mark] or column.separator == ";"):
            return mark, None
        groups = mark == column.separator or _proves((cell for cell in column.sample if mark in cell), other)
        if not marked[other] and in_file[other] and not in_file[mark] and groups:
            return other, None
    return mark, next((i for i in doubtful if all(p.fullmatch(cells[i]) for p in _NUMBER.values())), None)
