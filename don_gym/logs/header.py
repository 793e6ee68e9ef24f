"""Finding the header and the row of units among the first rows of a text file or a sheet."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

from don_gym.logs.columns import Request, fold, matches, resolve, shown, split_unit
from don_gym.logs.numerals import MISSING
from don_gym.logs.times import SECONDS

HEAD_ROWS = 1000
# A spreadsheet's error values, such as #N/A and #DIV/0!, start data rows and no comments.
COMMENT = re.compile(r"\s*(?:#(?!N/A|NV\b|[A-ZÜ/0]+[!?]|#{2,}[,;\t] *[-+\d])#*|%+|//+)")
_VALUE = re.compile(r"[-+−]?(\d+[.,]?\d*|[.,]\d+)([eEdD][-+]?\d+)?$|\d{1,4}[-/.]\w+[-/.]\d|\d+:\d\d")
_STARTS_AS_VALUE = re.compile(r"(?!1$|1 ?/ ?[^\d ]|10\^)[-+−<>$]?[.,]?\d|.*\d:\d\d")
_UNIT = re.compile(
    r"[(\[].*[)\]]|.*[/°%^²³·*].*|[-1]|[kmµμunM]?(m|g|s|V|A|W|N|J|K|Pa|Hz|L|l|mol|bar|rad|N ?m)"
    r"|deg ?[CF]?|[CF]|rpm|pu|psi|ppm|units?"
)


@dataclass(frozen=True)
class Header:
    """Where the data starts, and what its columns are called.

    Attributes:
        row, start: the header's index, and the first data row's.
        labels: the header's cells without trailing empty ones; "column1", ... in a file without a header.
        between: the rows that stand between the header and the data.
        score: higher for a likelier header, to compare separators and sheets.
    """

    row: int
    start: int
    labels: list[str]
    between: dict[int, list[str]]
    score: tuple[int, ...]

    @property
    def found(self) -> int:
        """How many of the names asked for it has."""
        return self.score[1]


def trimmed(cells: Sequence[str]) -> list[str]:
    """A row without its trailing empty cells."""
    end = len(cells)
    while end and not cells[end - 1]:
        end -= 1
    return list(cells[:end])


def _is_data(cells: Sequence[str]) -> bool:
    return any(map(_VALUE.match, cells))


def _is_units(cells: Sequence[str]) -> bool:
    return all(_UNIT.fullmatch(cell) or cell.casefold() in SECONDS for cell in cells if cell)


def _precedes_data(cells: Sequence[str], chosen: Sequence[int]) -> bool:
    """Whether a row under the header holds words, such as units, and no values."""
    if any(map(_STARTS_AS_VALUE.match, cells)):
        return False
    picked = [cells[i].casefold() for i in chosen if i < len(cells)]
    words = sum(cell not in MISSING and cell not in ("1", "true", "false") for cell in picked)
    return _is_units(cells) and words > 0 if "1" in cells else words > 0 or set(cells) <= {"", "-"}


def find_header(rows: Sequence[list[str]], commented: Sequence[bool], wanted: Sequence[str]) -> Header | None:
    """The likeliest header among ``rows`` of stripped cells; ``None`` if they are all empty.

    It has the most names asked for, with rows of values of its own width close below it.
    """
    keys = [fold(name) for name in wanted]
    filled = [i for i, cells in enumerate(rows) if any(cells)]
    best, values_seen = None, 0
    for position, row in enumerate(filled):
        cells = rows[row]
        below = [i for i in filled[position + 1 : position + 200] if not commented[i]][:20]
        if _is_data(cells) and not commented[row]:
            values_seen += 1
            if best and best.score[0] and best.found == len(wanted) and values_seen > 20:
                break
            if values_seen == 1:
                numbered = [f"column{i + 1}" for i in range(len(cells))]
                score = _score(numbered, [cells, *(rows[i] for i in below)], wanted)
                if best is None or (score[1] and score > best.score):
                    best = Header(
                        row, row, numbered, {}, score if score[1] else (0, 0, score[2], -1, score[4])
                    )
            words = [fold(cell) for cell in cells if not _VALUE.match(cell)]
            if not any(word.startswith(key) for word in words for key in keys):
                continue
        # "#<tab>t<tab>x" has a column named "#", or just a comment mark. The data's width tells.
        for labels in [cells, cells[1:]] if commented[row] and not cells[0] else [cells]:
            score = _score(trimmed(labels), [rows[i] for i in below], wanted)
            if best is None or score > best.score:
                best = Header(row, row + 1, trimmed(labels), {}, score)
    if best is None or best.start == best.row:
        return best

    chosen = [i for hits in matches(wanted, best.labels).values() for i in hits]
    start = best.start
    between: dict[int, list[str]] = {}
    for row in (i for i in filled if i > best.row):
        if not commented[row] and (len(between) >= 3 or not _precedes_data(rows[row], chosen)):
            break
        if not commented[row] or (len(trimmed(rows[row])) <= len(best.labels) and _is_units(rows[row])):
            between[row] = rows[row]
        start = row + 1
    return Header(best.row, start, best.labels, between, best.score)


def _score(labels: list[str], below: list[list[str]], wanted: Sequence[str]) -> tuple[int, ...]:
    found = sum(map(bool, matches(wanted, labels).values()))
    data = [cells for cells in below if _is_data(cells)]
    fitting = sum(len(trimmed(cells)) <= len(labels) <= len(cells) for cells in data)
    fits = 2 * fitting > len(data)
    distance = next((i for i, cells in enumerate(below) if _is_data(cells)), len(below))
    named = sum(bool(label) and not _VALUE.match(label) for label in labels)
    return (fits and found > 0, found, fits, not _is_units(labels), named, -distance if found else 0)


def describe(
    name: str, place: str, header: Header, request: Request, advice: str = ""
) -> tuple[dict[str, int], dict[str, str], list[str]]:
    """The column and the unit of each name asked for, and notes."""
    if header.start == header.row:
        advice += " No header was found, so the columns are numbered."
    chosen = resolve(f"{name}, {place} {header.row + 1}", request.names, header.labels, advice)
    units, notes = {key: split_unit(header.labels[index])[1] for key, index in chosen.items()}, []
    for row, cells in header.between.items():
        for key, index in chosen.items():
            cell = cells[index].strip("()[] -") if index < len(cells) else ""
            if cell and (not units[key] or cell.casefold() in SECONDS):
                units[key] = cell
        if not _is_units(cells):
            notes.append(f"{name}: took {place} {row + 1} for units, not data: {shown(' '.join(cells))}.")
    return chosen, units, notes
