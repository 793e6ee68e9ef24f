"""CSV, TSV and their relatives, and the sheets of a workbook.

PyArrow parses a block of lines at a time. Before that, the few lines that are not plain rows are found and
mended or dropped, so that each row keeps its line number and no cell slips into another column.
"""

import csv
import re
from collections import Counter
from collections.abc import Collection, Iterator
from contextlib import closing
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.csv

from don_gym.errors import InputError, unknown
from don_gym.logs import columns
from don_gym.logs.columns import Column, Request, Source, check_size, counted, fold, shown
from don_gym.logs.decoding import Blocks, detect_encoding, expected_bytes, sheets_of, text_blocks
from don_gym.logs.header import (
    COMMENT,
    HEAD_LINES,
    SEPARATORS,
    Header,
    comment_mark,
    find_header,
    is_units,
    split,
    trimmed,
)
from don_gym.logs.numerals import BLANKS, MISSING, is_number, plain_mark, plain_type

_SENTENCE = re.compile(r"[^\d\s]{2,}\s+\S|(?i:end|eof|stop|done)\W*$|[-=*_`]{3,}")
_SUMMARY = re.compile(r"(?i:(grand )?totals?|sum|mean|average|avg|median|std|stdev|m(in|ax)(imum)?)[:.]?")
_REMARK = re.compile(r"\s#\s.*")
_FREE_TEXT = re.compile(r"(?i)note|comment|remark|status|flag|event|message|info")
_BARE_COMMAS = (
    "Numbers seem to be split by decimal commas. If so, put semicolons between cells. "
    "If not, give --decimal '.'."
)
_NULLS = [spelling for word in BLANKS for spelling in (word, word.upper(), word.title())]


def open_text(path: Path, request: Request) -> Source:
    """A text file's columns."""
    encoding, guessed = detect_encoding(path, request.encoding, request.hints)
    blocks = partial(text_blocks, path, encoding)
    lines = _head(str(path), blocks)
    header = find_header(lines[:40], request.hints, SEPARATORS)
    if header is None or header.score[1] < len(request.time + request.signals) or len(header.below) < 20:
        header = find_header(lines, request.hints, SEPARATORS)
    if header is None:
        raise InputError(f"{path} is empty.")
    if expected_bytes(path) > columns.MAX_ROWS / 2 * np.mean([len(line) + 1 for line in lines[-20:]]):
        rows = -header.start
        for block in blocks():
            check_size(path, rows := rows + int(np.count_nonzero(np.frombuffer(block, np.uint8) == 10)))
    advice = " The file is not UTF-8: if names look garbled, give --encoding." if guessed else ""
    return _source(str(path), "line", blocks, header, request, advice)


def open_workbook(path: Path, request: Request) -> Source:
    """The columns of the one sheet that has the names asked for."""
    sheets = sheets_of(path)
    titles = list(sheets)
    if request.sheet is not None:
        named = [title for title in titles if title == request.sheet]
        named += [title for title in titles if fold(title) == fold(str(request.sheet))]
        named += [title for i, title in enumerate(titles, 1) if str(i) == str(request.sheet)]
        if not named:
            raise InputError(f"{path}: {unknown('sheet', request.sheet, titles)}")
        titles = named[:1]
    headers = {title: find_header(_head(str(path), sheets[title]), request.hints, "\t") for title in titles}
    scores = {title: header.score for title, header in headers.items() if header}
    if not scores:
        raise InputError(f"{path} is empty." if request.sheet is None else f"{path}: that sheet is empty.")
    best = max(scores, key=scores.__getitem__)
    if len(alike := [title for title in scores if scores[title][0] == scores[best][0] > 0]) > 1:
        raise InputError(f"{path}: the sheets {columns.listed(alike)} all have such columns. Give --sheet.")
    return _source(f"{path}, sheet {best!r}", "row", sheets[best], headers[best], request)  # type: ignore[arg-type]


def _head(name: str, blocks: Blocks) -> list[str]:
    """The first lines; fewer of them where they are long."""
    lines: list[str] = []
    size = 0
    with closing(blocks()) as stream:
        for line in (line for block in stream for line in block.split(b"\n", HEAD_LINES)[:-1]):
            if len(line) > columns.MAX_COLUMNS:
                cells = [line.count(mark.encode()) + 1 for mark in SEPARATORS if mark != " "]
                check_size(name, columns=max(cells) if max(cells) > 1 else len(line.split()))
            lines.append(line.decode())
            size += len(line)
            if len(lines) == HEAD_LINES or (size > 300_000 and len(lines) > 5):
                break
    return lines


def _source(
    name: str, place: str, blocks: Blocks, header: Header, request: Request, advice: str = ""
) -> Source:
    sample = [cell for cells in header.below.values() for cell in cells]
    mark, units = request.decimal or plain_mark(sample), header.units()

    def load(wanted: Collection[int], exact: Collection[int]) -> dict[int, Column]:
        types = dict.fromkeys(wanted, pa.string())
        for i in wanted if mark else ():
            cells = [row[i] for row in header.below.values() if i < len(row)]
            if not (i in exact and request.date_format):
                types[i] = plain_type(cells, mark, exact=i in exact)
        try:
            body = _Body(name, place, header, request, types, hopeful=True)
            found, line = body.read(blocks, mark or ".")
        except pa.ArrowInvalid:  # further down, a cell or a line is not as plain as the first ones
            body = _Body(name, place, header, request, dict.fromkeys(wanted, pa.string()), hopeful=False)
            found, line = body.read(blocks, ".")
        source.notes[:] = [*said, *body.notes(line)]
        source.restarts[:] = [row for row in np.searchsorted(line, body.headers).tolist() if row < len(line)]
        context = {"sample": sample, "separator": header.separator if place == "line" else ""}
        return {i: Column(found[i], line, name, place, header.labels[i], units[i], **context) for i in wanted}  # type: ignore[arg-type]

    if header.start == header.row:
        advice += " No header was found, so the columns are numbered."
    rows = {row + 1: " ".join(cells) for row, cells in header.between.items() if not is_units(cells)}
    said = [f"{name}: took {place} {row} for units, not data: {shown(text)}." for row, text in rows.items()]
    source = Source(name, header.labels, load, f"{name}, {place} {header.row + 1}", advice)
    return source


@dataclass
class _Body:
    """One pass over the lines below the header. The lists hold line numbers.

    A ``hopeful`` pass takes short cuts, and raises ``ArrowInvalid`` where one fails.
    """

    name: str
    place: str
    header: Header
    request: Request
    types: dict[int, pa.DataType]
    hopeful: bool
    headers: list[int] = field(default_factory=list)
    empty: list[int] = field(default_factory=list)
    short: list[int] = field(default_factory=list)
    closing: dict[int, str] = field(default_factory=dict)
    met: dict[tuple[str, str, str], list[int]] = field(default_factory=dict)

    def __post_init__(self) -> None:
        self.separator, self.labels = self.header.separator, self.header.labels
        self.widths = Counter(map(len, self.header.below.values()))
        # Plain rows have the usual number of cells, which may differ from the header's by empty ones.
        usual = max(self.widths, key=self.widths.__getitem__, default=len(self.labels))
        self.width = len(self.labels) if usual <= max(self.types) or self.separator == " " else usual
        self.points = any("." in c and is_number(c) for row in self.header.below.values() for c in row)

    def read(self, blocks: Blocks, mark: str) -> tuple[dict[int, Any], np.ndarray]:
        """The cells of each column asked for, and the line of each row."""
        parts: dict[int, list] = {i: [] for i in self.types}
        lines, first, rest, rows = [np.empty(0, np.int32)], 1, b"", 0
        for row, cells in self.header.below.items():
            self._check_surplus(cells, row + 1)
        self._check_remarks()
        for block in _ended(blocks):
            text, keep, count, rest = self._mend(rest + block, first, last=not block)
            first, rows = first + count, rows + len(keep)
            check_size(self.name, rows)
            if len(keep):
                lines.append(keep)
                for i, cells in self._parse(text, keep, mark).items():
                    parts[i].append(cells)
        line = np.concatenate(lines)
        rows = self._without_closing_lines(line)
        if rows == 0:
            raise InputError(f"{self.name} has names for its columns, but no rows of data.")
        join = {True: pa.chunked_array, False: np.concatenate}
        return {i: join[kind == pa.string()](parts.pop(i))[:rows] for i, kind in self.types.items()}, line[
            :rows
        ]

    def _parse(self, text: bytes, line: np.ndarray, mark: str) -> dict[int, Any]:
        names = [str(i) for i in range(self.width)]
        types = {names[i]: kind for i, kind in self.types.items()}
        table = pyarrow.csv.read_csv(
            pa.BufferReader(text),
            pyarrow.csv.ReadOptions(use_threads=False, block_size=len(text) + 1, column_names=names),
            pyarrow.csv.ParseOptions(delimiter=self.separator, ignore_empty_lines=False),
            pyarrow.csv.ConvertOptions(
                column_types=types, include_columns=list(types), null_values=_NULLS, decimal_point=mark
            ),
            memory_pool=pa.system_memory_pool(),
        )
        found = {}
        for (i, kind), cells in zip(self.types.items(), table.columns, strict=True):
            if len(cells) != len(line) or (kind == pa.int64() and cells.null_count):
                raise pa.ArrowInvalid("the rows do not match the lines")
            if cells.nbytes > 1000 * len(line) + 10_000:
                raise InputError(
                    f"{self.name}: the cells of {shown(self.labels[i])} are too long for values."
                )
            found[i] = cells.combine_chunks() if kind == pa.string() else cells.to_numpy()
        return found

    def _mend(self, block: bytes, first: int, last: bool) -> tuple[bytes, np.ndarray, int, bytes]:
        """The block's data rows as plain lines, their numbers, how many lines were used, and the rest."""
        block = _single_blanks(block) if self.separator == " " else block
        starts, odd = self._odd_lines(block)
        numbers = np.arange(first, first + len(odd), dtype=np.int32)
        keep, pieces, used = numbers > self.header.start, [], len(odd)
        done = int(np.count_nonzero(~keep))
        for i in np.flatnonzero(odd & keep).tolist():
            if i < done:
                continue
            lines = (block[starts[k] : starts[k + 1] - 1].decode() for k in range(i, len(odd)))
            try:
                cells, count = self._cells(lines, first + i)
            except csv.Error:
                if last or len(block) - starts[i] > columns.MAX_LINE_BYTES:
                    cause = 'a quote (") opens a cell and is not closed.'
                    raise InputError(f"{self.name}, line {first + i}: {cause}") from None
                used = i  # the cell may close in the next block
                break
            pieces.append(block[starts[done] : starts[i]])
            done, keep[i : i + count] = i + count, False
            if cells is not None and self._is_row(cells, first + i):
                keep[i] = True
                padded = (cells + [""] * self.width)[: self.width]
                padded = [""] * self.width if first + i in self.closing and self.hopeful else padded
                quoted = self.separator.join('"' + cell.replace('"', '""') + '"' for cell in padded)
                pieces.append(f"{quoted}\n".encode())
        pieces.append(block[starts[done] : starts[used]])
        if self.width < len(self.labels):
            self.short += numbers[:used][(keep & ~odd)[:used]].tolist()
        return b"".join(pieces), numbers[:used][keep[:used]], used, block[starts[used] :]

    def _odd_lines(self, block: bytes) -> tuple[np.ndarray, np.ndarray]:
        """Where each line starts, and whether it may be anything but a plain row."""
        data = np.frombuffer(block, np.uint8)
        starts = np.append(0, np.flatnonzero(data == ord("\n")) + 1)
        odd = np.zeros(len(starts) - 1, bool)
        plain = self.hopeful and self.width <= len(self.labels) and b'"' not in block
        if not plain or np.count_nonzero(data == ord(self.separator)) != len(odd) * (self.width - 1):
            odd = self._odd_widths(data, starts)

        def flag(positions: np.ndarray) -> None:
            odd[np.searchsorted(starts, positions, "right") - 1] = True

        for byte in (b"#", b"\0", b"\x1a"):
            if byte in block:
                flag(np.flatnonzero(data == ord(byte)))
        # A line that opens with no digit may be a comment, an empty row, a closing word or a header.
        opening = data[starts[:-1]]
        if (wordy := (opening - ord("0") > 9) & (opening != ord("-"))).any():
            odd |= np.isin(opening, list(b"%/;".replace(self.separator.encode(), b"")))
            odd |= ~np.logical_or.reduceat(data - ord("0") < 10, starts[:-1])
            odd[-20:] |= wordy[-20:]
            label = re.escape(max((self.labels[i] for i in self.types), key=len).encode())
            flag(np.array([found.start() for found in re.finditer(label + rb"(?![\w.])", block)], int))
        return starts, odd

    def _odd_widths(self, data: np.ndarray, starts: np.ndarray) -> np.ndarray:
        """Mark the lines that have an unusual number of cells, or quotes that do not enclose whole cells."""
        marks, quotes = (np.flatnonzero(data == ord(byte)) for byte in (self.separator, '"'))
        odd = np.zeros(len(starts) - 1, bool)
        if len(quotes):
            line = np.searchsorted(starts, quotes, "right") - 1
            odd = np.bincount(line, minlength=len(odd)) % 2 == 1
            quotes, line = quotes[~odd[line]], line[~odd[line]]
            outside = data[quotes + np.resize([-1, 1], len(quotes))]
            odd[line[~np.isin(outside, list(f'\n"{self.separator}'.encode()))]] = True
            marks = marks[np.searchsorted(quotes, marks) % 2 == 0]
        before = np.searchsorted(marks, starts)
        odd |= np.diff(before) != self.width - 1
        if (surplus := self.width - len(self.labels)) > 0:  # the cells past the header's must be empty
            rows = np.flatnonzero(~odd)
            odd[rows] = starts[rows + 1] - 1 - marks[before[rows + 1] - surplus] != surplus
        return odd

    def _cells(self, lines: Iterator[str], number: int) -> tuple[list[str] | None, int]:
        """The cells of the row that the first line starts, ``None`` for a comment, and the lines it takes."""
        # A logger that crashed leaves NULs. One inside a number must not end it, as it would in C.
        line = next(lines).rstrip("\0\x1a").replace("\0", "\x1a")
        if mark := comment_mark(line, self.separator):
            cells = split(line[mark:], self.separator)
            is_row = len(cells) == len(self.labels) and all(map(is_number, cells))
            if not (any(cells) and self._repeats_header(cells, number)) and is_row and not self.request.time:
                self._tally("skipped", "commented-out row", ", taking its neighbours to be dt apart", number)
            return None, 1
        if line == '""' and self.width == 1:  # how pandas writes a missing cell in a file of one column
            return ["nan"], 1
        if line.count('"') % 2 == 0:
            cells = split(line if '"' in line else _REMARK.sub("", line), self.separator)
            return None if cells and COMMENT.match(cells[0]) and len(trimmed(cells)) == 1 else cells, 1
        following = (f"{more}\n" for part in ([line], lines) for more in part)
        reader = csv.reader(following, delimiter=self.separator, skipinitialspace=True, strict=True)
        cells = [" ".join(cell.split()) for cell in next(reader)]
        if reader.line_num > 1:
            self._tally("read", "row", " with a quoted cell that spans several lines", number)
        return cells, reader.line_num

    def _is_row(self, cells: list[str], number: int) -> bool:
        if not any(cells):
            self.empty.append(number)
            return False
        after_header = self.headers and number - self.headers[-1] <= 2 * len(self.header.between)
        if self._repeats_header(cells, number) or (after_header and cells in self.header.between.values()):
            return False
        self._check_surplus(cells, number)
        alone = len(trimmed(cells)) == 1 and cells[0].casefold() not in MISSING
        words = alone and _SENTENCE.match(cells[0]) and not re.search(r"^\w+ \d.*\d:\d\d", cells[0])
        if words or _SUMMARY.fullmatch(cells[0]):
            self.closing[number] = cells[0]
        elif len(cells) < len(self.labels):
            self.short.append(number)
        return True

    def _repeats_header(self, cells: list[str], number: int) -> bool:
        if trimmed([cells[0] or "index", *cells[1:]]) == self.labels:
            self.headers.append(number)
            self._tally(
                "skipped", "repeated header", "" if self.request.time else ", and began a new run", number
            )
            return True
        if len(self.types) > 1 and {self.labels[i] for i in self.types} <= set(cells):
            cause = "a second header has other columns than the first. Save each table as a file of its own."
            raise InputError(f"{self.name}, {self.place} {number}: {cause}")
        return False

    def _check_surplus(self, cells: list[str], number: int) -> None:
        """Refuse more cells than the header has, unless they are empty and no decimal comma made them."""
        width = len(self.labels)
        if len(cells) <= width or self.place != "line":
            return
        where = f"{self.name}, line {number}: {len(cells)} cells, "
        where += f"but the header on line {self.header.row + 1} has {width}"
        advice = " With decimal commas, use semicolons between cells." if self.separator == "," else ""
        if any(cells[width:]):
            raise InputError(f"{where}, so the cells cannot be placed.{advice}")
        pair = re.search(r"(?:^|,)([-+]?\d+,\d+)(?:,|$)", ",".join(cells[: max(self.types) + 2]))
        if pair and self.separator == "," and self.request.decimal != ".":
            ends_in_value = bool(cells[width - 1]) and not _FREE_TEXT.search(self.labels[-1])
            # Any two of these show that the surplus is only a trailing separator.
            if ends_in_value + self.points + (set(self.widths) == {len(cells)}) < 2:
                raise InputError(f"{where}. {_BARE_COMMAS}")

    def _check_remarks(self) -> None:
        """Decimal commas may also push the last number into a column for remarks, leaving no surplus."""
        if self.separator != "," or self.points or self.request.decimal == ".":
            return
        for i, label in enumerate(self.labels):
            cells = [row[i] for row in self.header.below.values() if i < len(row)]
            numbers = cells and all(map(is_number, cells))
            if i > max(self.types) and numbers and re.fullmatch("(note|comment|remark)s?", fold(label)):
                raise InputError(f"{self.name}: the column {label!r} holds only numbers. {_BARE_COMMAS}")

    def _without_closing_lines(self, line: np.ndarray) -> int:
        """How many rows stay once totals, words such as "End of log" and a row cut short are dropped."""
        rows = len(line)
        while rows and line[rows - 1] in self.closing:
            rows -= 1
            self._tally("skipped", "closing line", f" ({shown(self.closing.pop(line[rows]))})", line[rows])
        if self.closing and self.hopeful:
            raise pa.ArrowInvalid("words stand among the rows")
        if self.place != "line" or not self.short:
            return rows
        if rows > 1 and self.short == [line[rows - 1]]:
            # The logger stopped in the middle of this line, so even its last number may be cut.
            self._tally("left out", "last row", " that is cut short", self.short[0])
            return rows - 1
        if self.separator == " ":
            raise InputError(
                f"{self.name}, line {self.short[0]}: fewer cells than the header, and blanks do not show "
                "which is missing. Write NaN in empty cells, or put commas between cells."
            )
        self.met["read", "row", " with fewer cells than the header as lacking the last ones"] = self.short
        return rows

    def _tally(self, verb: str, noun: str, rest: str, number: int) -> None:
        self.met.setdefault((verb, noun, rest), []).append(number)

    def notes(self, line: np.ndarray) -> list[str]:
        """One sentence for each kind of line that the user should know about."""
        # With a time column an empty row hides nothing. Without one it might be a lost sample.
        for number in () if self.request.time else self.empty:
            if line[0] < number < line[-1]:
                self._tally("skipped", "empty row", ", taking the rows on both sides to be dt apart", number)
        return [
            f"{self.name}: {verb} {counted(len(lines), noun)}{rest}, "
            f"{'at' if len(lines) == 1 else 'the first at'} {self.place} {min(lines)}."
            for (verb, noun, rest), lines in self.met.items()
        ]


def _ended(blocks: Blocks) -> Iterator[bytes]:
    yield from blocks()
    yield b""


def _single_blanks(block: bytes) -> bytes:
    """With one space between cells, and none at either end of a line."""
    data = np.frombuffer(block.replace(b"\t", b" "), np.uint8)
    data = data[(data != 32) | ((before := np.roll(data, 1)) != 32) & (before != 10)]
    return data[(data != 32) | (np.roll(data, -1) != 10)].tobytes()
