"""A file's bytes as blocks of whole lines in UTF-8, however it was packed, encoded or kept in a workbook."""

import bz2
import codecs
import gzip
import lzma
import re
import warnings
import zipfile
from collections.abc import Callable, Generator, Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager
from functools import partial
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np

from don_gym.errors import InputError
from don_gym.logs.columns import MAX_LINE_BYTES, check_size, fold, listed, require

Blocks = Callable[[], Generator[bytes, None, None]]
"""Reads from the start. Each block is whole lines that end in a line feed."""

MAX_SHEET_TEXT_BYTES = 100_000_000
_BLOCK = MAX_LINE_BYTES  # so that a longer line cannot lie within one block
# UTF-32's little-endian mark starts with UTF-16's, so it comes first.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
_CODE_PAGES = (
    *("cp1252", "cp1250", "cp1251", "cp1253", "cp1254", "cp1255", "cp1256", "cp1257", "cp932", "gb18030"),
    *("cp949", "cp950", "euc_jp", "cp437", "cp850", "cp866", "mac_roman", "iso8859_2", "koi8_r"),
)
_PACKED: dict[bytes, Callable[..., Any]] = {b"\x1f\x8b": gzip.open, b"BZh": bz2.open, b"\xfd7zXZ": lzma.open}


def _unpacked(path: Path) -> Generator[bytes, None, None]:
    """The bytes, a block at a time. Too many are refused by the size stored, or by the rate of unpacking."""
    with ExitStack() as stack:
        raw = stack.enter_context(path.open("rb"))
        file: Any = raw
        start, packed = raw.read(8), path.stat().st_size
        if start.startswith(b"\x1f\x8b") and packed > 18:
            raw.seek(-4, 2)
            # A file that is cut short ends in any number, but deflate packs 1,032 to 1 at most.
            stored = int.from_bytes(raw.read(4), "little")
            check_size(path, size=stored if stored <= 1032 * packed else 0)
        raw.seek(0)
        check_size(path, size=packed)
        if start.startswith(b"PK\x03\x04"):
            archive = stack.enter_context(zipfile.ZipFile(raw))
            members = [m for m in archive.infolist() if not m.is_dir() and "__MACOSX" not in m.filename]
            if len(members) != 1:
                names = listed([member.filename for member in members])
                raise InputError(f"{path} is an archive of {names}. Unpack it, or save it as CSV or xlsx.")
            check_size(path, size=members[0].file_size)
            file = stack.enter_context(archive.open(members[0]))
        for mark, opener in _PACKED.items():
            file = stack.enter_context(opener(raw)) if start.startswith(mark) else file
        total = 0
        while block := file.read(_BLOCK):
            total += len(block)
            check_size(path, size=total * packed / raw.tell() if total > 16e6 else 0)
            yield block


def detect_encoding(path: Path, given: str | None, wanted: Sequence[str]) -> tuple[str, bool]:
    """The encoding, and whether it is only a guess, the file being neither marked nor UTF-8.

    Digits are the same in every code page, so the right one is one that spells the names asked for.
    """
    with closing(_unpacked(path)) as blocks:
        head = next(blocks, b"")
    for mark, encoding in _MARKS:
        if head.startswith(mark):
            return encoding, False
    unmarked_order = given is not None and codecs.lookup(given).name in ("utf-16", "utf-32")
    if given is not None and not unmarked_order:
        return codecs.lookup(given).name, False
    for width, encodings in ((4, ("utf-32-le", "utf-32-be")), (2, ("utf-16-le", "utf-16-be"))):
        for encoding in encodings:
            text = head[: 1024 * width].decode(encoding, "replace")
            if text and 2 * len(re.findall(r"[\t\n\r -~]", text)) > len(text):
                return encoding, False
    if len(re.findall(rb"[\x01-\x08\x0e-\x19]", head[:4096])) > 0.02 * len(head[:4096]):
        raise InputError(f"{path} is neither text (CSV, TSV) nor an xlsx, Parquet, npz or mat file.")
    try:
        codecs.getincrementaldecoder("utf-8")().decode(head)
        candidates = ("utf-8", *_CODE_PAGES)
    except UnicodeDecodeError:
        candidates = (*_CODE_PAGES, "utf-8")
    if not (foreign := [fold(name) for name in wanted if not name.isascii()]):
        return candidates[0], candidates[0] != "utf-8"
    special = b"\n".join([line for line in head.splitlines() if not line.isascii()][:1000])

    def spelled(encoding: str) -> int:
        text = fold(special.decode(encoding, "replace"))
        return sum(name in text for name in foreign)

    return max(candidates, key=spelled), candidates[0] != "utf-8"


def text_blocks(path: Path, encoding: str) -> Generator[bytes, None, None]:
    """The ``Blocks`` of a text file. CR, CRLF and CR CR LF each count as one line end."""
    decoder, rest = codecs.getincrementaldecoder(encoding)("replace"), b""
    for block in _unpacked(path):
        if encoding != "utf-8" or not block.isascii() or decoder.getstate()[0]:
            block = decoder.decode(block).replace("\ufeff", "").encode()
        block = rest + block
        # Carriage returns at the very end may belong to a line feed in the next block.
        kept = len(block) - (len(block[-2:]) - len(block[-2:].rstrip(b"\r")))
        lines = _with_line_feeds(block[:kept])
        end = lines.rfind(b"\n") + 1
        rest = lines[end:] + block[kept:]
        if max(len(rest), lines.find(b"\n")) > MAX_LINE_BYTES:
            raise InputError(f"{path}: a line is over the limit of {MAX_LINE_BYTES:,} bytes.")
        if end:
            yield lines[:end]
    if rest:
        yield _with_line_feeds(rest).removesuffix(b"\n") + b"\n"


def _with_line_feeds(block: bytes) -> bytes:
    if b"\r" not in block:
        return block
    data = np.frombuffer(block, np.uint8)
    if block[-1] != 13 and not ((data[:-1] == 13) & (data[1:] != 10)).any():
        return block.replace(b"\r", b"")
    return block.replace(b"\r\r\n", b"\n").replace(b"\r\n", b"\n").replace(b"\r", b"\n")


def expected_bytes(path: Path) -> int:
    """A generous guess at the unpacked size."""
    with path.open("rb") as file:
        return path.stat().st_size * (1000 if file.read(8).startswith((*_PACKED, b"PK")) else 1)


def sheets_of(path: Path) -> dict[str, Blocks]:
    """Each sheet of a workbook as tab-separated lines, one for each row. Formulas give their saved values."""
    with zipfile.ZipFile(path) as archive:
        sizes = {member.filename: member.file_size for member in archive.infolist()}
    check_size(path, size=sum(sizes.values()))
    # All but the sheets themselves is held in memory.
    if sum(size for part, size in sizes.items() if re.search(r"xl/[^/]+\.xml", part)) > MAX_SHEET_TEXT_BYTES:
        limit = MAX_SHEET_TEXT_BYTES / 1e6
        raise InputError(f"{path}: its text and styles are over the limit of {limit:g} MB. Save it as CSV.")
    with _workbook(path) as book:
        return {sheet.title: partial(_sheet_blocks, path, sheet.title) for sheet in book.worksheets}


@contextmanager
def _workbook(path: Path) -> Iterator[Any]:
    openpyxl = require("openpyxl", "don_gym[excel]", str(path))
    with path.open("rb") as file:
        with warnings.catch_warnings(action="ignore"):  # about styles and extensions, which are not read
            book = openpyxl.load_workbook(file, read_only=True, data_only=True, keep_links=False)
        with closing(book):
            yield book


def _sheet_blocks(path: Path, title: str) -> Generator[bytes, None, None]:
    with _workbook(path) as book:
        # Some programs save a wrong size, which would cut the sheet short.
        book[title].reset_dimensions()
        rows, width = book[title].iter_rows(values_only=True), 0
        while True:
            with warnings.catch_warnings(action="ignore"):
                block = [[_written(cell) for cell in row] for row in islice(rows, 1024)]
            if not block:
                return
            width = max(width, *map(len, block))
            yield "".join("\t".join(row + [""] * (width - len(row))) + "\n" for row in block).encode()


def _written(cell: object) -> str:
    if isinstance(cell, float):
        # As "25e-1", a number reads the same whichever decimal mark the sheet's text cells have.
        mantissa, _, exponent = repr(cell).partition("e")
        whole, _, decimals = mantissa.partition(".")
        return f"{whole}{decimals}e{int(exponent or 0) - len(decimals)}" if decimals else repr(cell)
    text = "" if cell is None else " ".join(str(cell).split())
    return '"' + text.replace('"', '""') + '"' if '"' in text or "#" in text[1:] else text
