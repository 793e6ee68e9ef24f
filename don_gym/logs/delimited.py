"""CSV, TSV and their relatives.

One pass sorts the lines, so that each row keeps its line number and no cell slips into another column.
pandas then parses the data lines, a block at a time.
"""

import csv
import io
import re
from collections.abc import Iterator
from contextlib import closing
from itertools import chain, islice
from pathlib import Path

import numpy as np
import pandas as pd

from don_gym.errors import InputError
from don_gym.logs.body import Body
from don_gym.logs.columns import TEXT, Cells, Request
from don_gym.logs.decoding import check_length, detect_encoding, read_lines
from don_gym.logs.header import COMMENT, HEAD_ROWS, Header, describe, find_header, trimmed
from don_gym.logs.numerals import is_number

# In order of preference where two fit equally well. The space stands for any run of blanks.
SEPARATORS = (",", ";", "\t", "|", " ")
_BLOCK_CELLS = 200_000
_PLAIN_START = frozenset("0123456789+-.")
_REMARK = re.compile(r"\s#\s.*")


def read_delimited(path: Path, request: Request) -> Cells:
    """The columns asked for, as text."""
    name = str(path)
    encoding, guessed = detect_encoding(path, request.encoding, request.names)
    with closing(read_lines(path, encoding)) as lines:
        head = list(islice(lines, HEAD_ROWS + 20))
        separator, header = _find_layout(name, head, request)
        advice = " The file is not UTF-8: if names look garbled, give --encoding." if guessed else ""
        chosen, units, notes = describe(name, "line", header, request, advice)
        check_length(path, header.start)

        body = Body(name, "line", header, request)
        rows = _data_lines(enumerate(chain(head[header.start :], lines), header.start + 1), separator, body)
        blocks: dict[str, list[np.ndarray]] = {key: [np.empty(0, TEXT)] for key in chosen}
        while block := list(islice(rows, max(100, _BLOCK_CELLS // len(header.labels)))):
            frame = pd.read_csv(
                io.BytesIO(("\n".join(block) + "\n").encode()),
                sep=separator,
                header=None,
                usecols=list(chosen.values()),
                dtype=object,
                na_filter=False,
                skip_blank_lines=False,
            )
            for key, index in chosen.items():
                blocks[key].append(frame[index].to_numpy().astype(TEXT))

    first_rows = [line for line in head[header.start : header.start + 50] if not COMMENT.match(line)]
    return Cells(
        name,
        {key: np.concatenate(blocks.pop(key))[: len(body.line)] for key in chosen},
        np.array(body.line),
        time_label=header.labels[chosen[request.time]] if request.time else "",
        units=units,
        sample=[cell for line in first_rows for cell in _split(line, separator)],
        separator=separator,
        restarts=body.breaks(),
        notes=(*notes, *body.notes()),
    )


def _split(line: str, separator: str) -> list[str]:
    if separator == " ":
        # A unit in brackets belongs to the name before it.
        return [cell.strip('"') for cell in re.findall(r'"[^"]*"|[^\s(\[]\S*(?: [(\[]\S*[)\]])?|\S+', line)]
    if '"' not in line:
        return [cell.strip() for cell in line.split(separator)]
    try:
        return [cell.strip() for cell in next(csv.reader([line], delimiter=separator, skipinitialspace=True))]
    except csv.Error:
        return [line]


def _find_layout(name: str, head: list[str], request: Request) -> tuple[str, Header]:
    def layout(separator: str) -> Header | None:
        marks = [_comment(line, separator) for line in head]
        bare = [line[mark:] for line, mark in zip(head, marks, strict=True)]
        rows = [_split(line, separator) for line in _join_wrapped(bare, separator)]
        return find_header(rows, [mark > 0 for mark in marks], request.names)

    # One column has no separator. The semicolon then serves, since it leaves decimal commas whole.
    present = [mark for mark in SEPARATORS if mark == ";" or any(mark in line for line in head)]
    found = [(separator, header) for separator in present if (header := layout(separator))]
    if not found:
        raise InputError(f"{name} is empty.")
    return max(found, key=lambda pair: (pair[1].score, pair[0] == ";" or len(pair[1].labels) > 1))


def _join_wrapped(lines: list[str], separator: str) -> list[str]:
    """Join a header whose quoted names hold line breaks, leaving empty lines so that the count stays."""
    lines = list(lines)
    opened = re.compile(rf'(^|{re.escape(separator)})"[^"]*$')
    for i in range(len(lines) - 1):
        if lines[i].count('"') % 2 and opened.search(lines[i]) and re.match(r'[^"]*[^"\s]"', lines[i + 1]):
            lines[i : i + 2] = ["", f"{lines[i]} {lines[i + 1]}"]
    return lines


def _comment(line: str, separator: str) -> int:
    """The length of the mark that makes a line a comment, or 0."""
    found = COMMENT.match(line)
    return found.end() if found else int(line.startswith(";") and separator != ";")


def _data_lines(lines: Iterator[tuple[int, str]], separator: str, body: Body) -> Iterator[str]:
    """Each data row as one line with exactly the header's cells. ``body`` gets its line number."""
    width, keep = len(body.header.labels), body.line.append
    odd: dict[int, list[str]] = {}
    short: list[int] = []
    for number, line in lines:
        if separator == " " and '"' not in line:
            line = " ".join(line.split())
        plain = line[:1] in _PLAIN_START and '"' not in line and "#" not in line
        if plain and line.count(separator) == width - 1:
            keep(number)
            yield line
            continue
        cells = _cells(line.rstrip("\x1a"), number, lines, separator, body)
        # pandas writes a missing cell in a file of one column as "".
        if cells is None or (not (width == 1 and line == '""') and body.skips(cells, number)):
            continue
        if any(cells[width:]):
            advice = " With decimal commas, use semicolons between cells." if separator == "," else ""
            raise InputError(
                f"{body.name}, line {number}: {len(trimmed(cells))} cells, but the header on line "
                f"{body.header.row + 1} has {width}, so the cells cannot be placed.{advice}"
            )
        if body.is_footer(cells):
            odd[number] = cells
        elif len(cells) < width:
            short.append(number)
        keep(number)
        padded = (cell.replace('"', '""') for cell in (cells + [""] * width)[:width])
        yield '"' + f'"{separator}"'.join(padded) + '"'

    while body.line and body.line[-1] in odd:
        body.drop_footer(odd[body.line[-1]])
    _judge_short(short, separator, body)


def _cells(
    line: str, number: int, lines: Iterator[tuple[int, str]], separator: str, body: Body
) -> list[str] | None:
    """The cells of the row that starts with ``line``; ``None`` for a comment."""
    if mark := _comment(line, separator):
        if any(cells := _split(line[mark:], separator)):
            is_row = len(cells) == len(body.header.labels) and all(map(is_number, cells))
            if not body.skips(cells, number) and is_row and body.request.time is None:
                body.tally("skipped", "commented-out row", ", taking its neighbours to be dt apart", number)
        return None
    if line.count('"') % 2 == 0:
        cells = _split(line if '"' in line else _REMARK.sub("", line), separator)
        return None if cells and COMMENT.match(cells[0]) and len(trimmed(cells)) == 1 else cells
    following = chain([line + "\n"], (more + "\n" for _, more in lines))
    reader = csv.reader(following, delimiter=separator, skipinitialspace=True, strict=True)
    try:
        cells = next(reader)
    except csv.Error:
        raise InputError(f'{body.name}, line {number}: a quote (") opens a cell and is not closed.') from None
    if reader.line_num > 1:
        body.tally("read", "row", " with a quoted cell that spans several lines", number)
    return [cell.strip() for cell in cells]


def _judge_short(short: list[int], separator: str, body: Body) -> None:
    """Deal with the rows that have fewer cells than the header."""
    if short == body.line[-1:].tolist() and len(body.line) > 1:
        # The logger stopped in the middle of this line, so even its last number may be cut.
        body.tally("left out", "last row", " that is cut short", body.line.pop())
    elif short and separator == " ":
        raise InputError(
            f"{body.name}, line {short[0]}: fewer cells than the header, and blanks do not show which is "
            "missing. Write NaN in empty cells, or put commas between cells."
        )
    else:
        for number in short:
            body.tally("read", "row", " with fewer cells than the header as lacking the last ones", number)
