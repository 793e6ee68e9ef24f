"""Finding the separator, the header and the row of units among the first lines of a text."""

import csv
import re
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

from don_gym.logs.columns import TIME_UNITS, fold, matches, unit_of
from don_gym.logs.numerals import MISSING, SWITCHES

HEAD_LINES = 1020
# In order of preference where two fit equally well. The space stands for any run of blanks.
SEPARATORS = (",", ";", "\t", "|", " ")
# A spreadsheet's error values, such as #N/A and #DIV/0!, start data rows and no comments.
COMMENT = re.compile(r"\s*(?:#(?!N/A|NV\b|[A-ZÜ/0]+[!?]|#{2,}[,;\t] *[-+\d])#*|%+|//+)")
_VALUE = re.compile(
    r"[-+−]?(\d++[.,]?\d*+|[.,]\d++)([eEdD][-+]?\d+)?( ?(°\w?|%|[mµu]?[sVA]))?$"
    r"|\d{1,4}[-/.]\w{1,9}[-/.]\d|.{0,30}\d:\d\d"
)
_STARTS_AS_VALUE = re.compile(r"(?!1$|1 ?/ ?[^\d ]|10\^)[-+−<>$]?[.,]?\d|.{0,30}\d:\d\d")
_UNIT = re.compile(
    r"[(\[].*[)\]]|.*[/°%^²³·*].*|[-1]|[kmµμunM]?(m|g|s|V|A|W|N|J|K|Pa|Hz|L|l|mol|bar|rad|N ?m)"
    r"|deg ?[CF]?|[CF]|rpm|pu|psi|ppm|units?"
)


@dataclass(frozen=True)
class Header:
    """Where the data starts, and what its columns are called.

    Attributes:
        row, start: the header's index among the lines, and the first data row's.
        labels: the header's cells without trailing empty ones; "column1", ... in a file without a header.
        score: higher for a likelier header. It starts with whether the rows below fit, and the names found.
        between: the rows that stand between the header and the data.
        below: the first rows of data.
    """

    row: int
    start: int
    labels: list[str]
    score: tuple[int, ...]
    separator: str = ","
    between: dict[int, list[str]] = field(default_factory=dict)
    below: dict[int, list[str]] = field(default_factory=dict)

    def units(self) -> list[str]:
        """For each column what its label or a row of units says."""
        units = [unit_of(label) for label in self.labels]
        for cells in self.between.values():
            for i, cell in enumerate(cell.strip("()[] -") for cell in cells[: len(units)]):
                if cell and (not units[i] or cell.casefold() in TIME_UNITS):
                    units[i] = cell
        # An oscilloscope numbers its samples, and gives their spacing once.
        if "Increment" in self.labels and (step := units[self.labels.index("Increment")]):
            units[0] = f"{step} s"
        return units


def split(line: str, separator: str) -> list[str]:
    """The stripped cells of one line."""
    if separator == " ":
        # A unit in brackets belongs to the name before it.
        return [cell.strip('"') for cell in re.findall(r'"[^"]*"|[^\s(\[]\S*(?: [(\[]\S*[)\]])?|\S+', line)]
    if '"' not in line:
        return [cell.strip() for cell in line.split(separator)]
    try:
        return [cell.strip() for cell in next(csv.reader([line], delimiter=separator, skipinitialspace=True))]
    except csv.Error:
        return [line]


def trimmed(cells: Sequence[str]) -> list[str]:
    """A row without its trailing empty cells."""
    end = len(cells)
    while end and not cells[end - 1]:
        end -= 1
    return list(cells[:end])


def comment_mark(line: str, separator: str) -> int:
    """The length of the mark that makes a line a comment, or 0."""
    found = COMMENT.match(line)
    return found.end() if found else int(line.startswith(";") and separator != ";")


def is_units(cells: Sequence[str]) -> bool:
    """Whether every cell is empty or a familiar unit."""
    return all(_UNIT.fullmatch(cell[:50]) or cell.casefold() in TIME_UNITS for cell in cells if cell)


def find_header(lines: list[str], wanted: Sequence[str], separators: Sequence[str]) -> Header | None:
    """The likeliest header, or ``None`` if the lines are all empty.

    It has the most names asked for, with rows of values of its own width close below it.
    """
    keys = [fold(name) for name in wanted]
    mentions = [sum(key in text for key in keys) for text in map(fold, lines)]
    # One column has no separator. The semicolon then serves, since it leaves decimal commas whole.
    present = [mark for mark in separators if mark == ";" or any(mark in line for line in lines)]
    found = [header for mark in present or separators if (header := _search(lines, mark, wanted, mentions))]
    return max(found, key=lambda h: (h.score, h.separator == ";" or len(h.labels) > 1), default=None)


def _search(lines: list[str], separator: str, wanted: Sequence[str], mentions: list[int]) -> Header | None:
    marks = [comment_mark(line, separator) for line in lines]
    bare = _join_wrapped([line[mark:] for line, mark in zip(lines, marks, strict=True)], separator)
    rows = [split(line, separator) for line in bare]
    filled = [i for i, cells in enumerate(rows) if any(cells)]
    data = {i for i in filled if not marks[i] and any(map(_VALUE.match, rows[i]))}
    best, first_data, tried = None, min(data, default=None), 0
    for position, row in enumerate(filled):
        cells, found = rows[row], best.score[1] if best else 0
        named = mentions[row] + (mentions[row - 1] if row and not bare[row - 1] else 0)
        if row in data:
            candidates = [[f"column{i + 1}" for i in range(len(cells))]] if row == first_data else []
            words = [fold(cell) for cell in cells if not _VALUE.match(cell)] if named > found else []
            candidates += [cells] * any(word.startswith(fold(name)) for word in words for name in wanted)
        elif named > found or (tried := tried + 1) < 50 or (named == found > 0) or row + 1 in data:
            # "#<tab>t<tab>x" has a column named "#", or just a comment mark. The data's width tells.
            candidates = [cells, cells[1:]] if marks[row] and not cells[0] else [cells]
        else:
            continue
        for labels in candidates:
            numbered = row in data and labels is not cells
            below = [i for i in filled[position + (not numbered) : position + 200] if not marks[i]][:20]
            labels = trimmed([labels[0] or "index", *labels[1:]] if labels else [])
            score = _score(labels, [rows[i] if i in data else [] for i in below], wanted)
            score = (0, 0, score[2], -1, score[4]) if numbered and not score[1] else score
            if best is None or (score > best.score and (score[1] or not numbered)):
                best = Header(row, row + (not numbered), labels, score, separator)
    if best is None:
        return None

    chosen = [i for hits in matches(wanted, best.labels).values() for i in hits]
    start = best.start
    between: dict[int, list[str]] = {}
    for row in (i for i in filled if i > best.row != best.start):
        if not marks[row] and (len(between) >= 4 or not _precedes_data(rows[row], chosen, best.labels)):
            break
        if not marks[row] or (len(trimmed(rows[row])) <= len(best.labels) and is_units(rows[row])):
            between[row] = rows[row]
        start = row + 1
    below_rows = {i: rows[i] for i in [i for i in filled if i >= start and i in data][:50]}
    return replace(best, start=start, between=between, below=below_rows)


def _join_wrapped(lines: list[str], separator: str) -> list[str]:
    """Join a header whose quoted names hold line breaks, leaving empty lines so that the count stays."""
    opened = re.compile(rf'(^|{re.escape(separator)})"[^"]*$')
    for i in range(len(lines) - 1):
        if lines[i].count('"') % 2 and opened.search(lines[i]) and re.match(r'[^"]*[^"\s]"', lines[i + 1]):
            lines[i : i + 2] = ["", f"{lines[i]} {lines[i + 1]}"]
    return lines


def _score(labels: list[str], below: list[list[str]], wanted: Sequence[str]) -> tuple[int, ...]:
    """``below`` has an empty list for each row that holds no values."""
    found = sum(map(bool, matches(wanted, labels).values()))
    data = [cells for cells in below if cells]
    fits = 2 * sum(len(trimmed(cells)) <= len(labels) <= len(cells) for cells in data) > len(data)
    distance = next((i for i, cells in enumerate(below) if cells), len(below))
    named = sum(bool(label) and not _VALUE.match(label) for label in labels)
    # Rows of another width count against a header, but less than two more of the names.
    return (
        2 * found + 3 * (fits and found > 0),
        found,
        fits,
        not is_units(labels),
        named,
        -distance * bool(found),
    )


def _precedes_data(cells: Sequence[str], chosen: Sequence[int], labels: Sequence[str]) -> bool:
    """Whether a row under the header holds words, such as units, and no values."""
    settings = {"Start", "Increment"} if "Increment" in labels else ()
    cells = ["" if label in settings else cell for cell, label in zip(cells, labels, strict=False)]
    if any(map(_STARTS_AS_VALUE.match, cells)):
        return False
    picked = [cells[i].casefold() for i in chosen if i < len(cells)]
    words = sum(cell not in MISSING and cell not in SWITCHES and cell != "1" for cell in picked)
    return is_units(cells) and words > 0 if "1" in cells else words > 0 or set(cells) <= {"", "-"}
