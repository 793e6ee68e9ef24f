"""The lines of a text file, in whatever encoding and with whatever line ends it was saved."""

import codecs
import gzip
import io
import re
from collections.abc import Generator, Sequence
from pathlib import Path

from don_gym.errors import InputError
from don_gym.logs.columns import check_size, fold
from don_gym.logs.header import HEAD_ROWS

_BLOCK = 1 << 20
# UTF-32's little-endian mark starts with UTF-16's, so it comes first.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
_CODE_PAGES = (
    *("cp1252", "cp1250", "cp1251", "cp1253", "cp1254", "cp1255", "cp1256", "cp1257"),
    *(
        "cp932",
        "gb18030",
        "cp949",
        "cp950",
        "euc_jp",
        "cp437",
        "cp850",
        "cp866",
        "mac_roman",
        "iso8859_2",
        "koi8_r",
    ),
)


def _open(path: Path) -> io.BufferedReader | gzip.GzipFile:
    with path.open("rb") as file:
        zipped = file.read(2) == b"\x1f\x8b"
    return gzip.open(path) if zipped else path.open("rb")


def detect_encoding(path: Path, given: str | None, wanted: Sequence[str]) -> tuple[str, bool]:
    """The encoding, and whether it is only a guess, the file being neither marked nor UTF-8.

    Digits are the same in every code page, so the right one is one that spells the names asked for.
    """
    with _open(path) as file:
        head = file.read(_BLOCK // 4)
    for mark, encoding in _MARKS:
        if head.startswith(mark):
            return encoding, False
    unmarked_order = given is not None and codecs.lookup(given).name in ("utf-16", "utf-32")
    if given is not None and not unmarked_order:
        return given, False
    for width, encodings in ((4, ("utf-32-le", "utf-32-be")), (2, ("utf-16-le", "utf-16-be"))):
        for encoding in encodings:
            text = head[: 4096 * width].decode(encoding, "replace")
            if text and 2 * len(re.findall(r"[\t\n\r -~]", text)) > len(text):
                return encoding, False
    if len(re.findall(rb"[\x01-\x08\x0e-\x19]", head[:4096])) > 0.02 * len(head[:4096]):
        raise InputError(f"{path} is neither text (CSV, TSV) nor an xlsx, Parquet, npz or mat file.")
    try:
        codecs.getincrementaldecoder("utf-8")().decode(head)
        candidates = ("utf-8", *_CODE_PAGES)
    except UnicodeDecodeError:
        candidates = (*_CODE_PAGES, "utf-8")
    foreign = [fold(name) for name in wanted if not name.isascii()]
    special = b"\n".join([line for line in head.splitlines() if not line.isascii()][:HEAD_ROWS])

    def spelled(encoding: str) -> int:
        text = fold(special.decode(encoding, "replace"))
        return sum(name in text for name in foreign)

    return max(candidates, key=spelled) if foreign else candidates[0], candidates[0] != "utf-8"


def check_length(path: Path, skipped: int) -> None:
    """Refuse too many lines after the first ``skipped``, by a count that parses nothing."""
    feeds = returns = 0
    with _open(path) as file:
        while block := file.read(_BLOCK):
            feeds += block.count(b"\n")
            returns += 0 if feeds else block.count(b"\r")
            check_size(str(path), (feeds or returns) - skipped)


def read_lines(path: Path, encoding: str) -> Generator[str, None, None]:
    """Each line without its end. CR, CRLF and CR CR LF each count as one end."""
    with io.TextIOWrapper(_open(path), encoding, errors="replace", newline="") as file:
        rest = ""
        while block := file.read(_BLOCK):
            # A parser in C would end a cell at a NUL, and so read "1<NUL>5" as 1.
            text = rest + block.replace("\ufeff", "").replace("\0", "\x1a")
            held = text[len(text[:-2] + text[-2:].rstrip("\r")) :]
            *lines, rest = _unify(text[: len(text) - len(held)]).split("\n")
            rest += held
            if len(rest) > 16 * _BLOCK:
                raise InputError(f"{path} has a line of over {16 * _BLOCK:,} characters, so it is no table.")
            yield from lines
        if rest:
            yield from _unify(rest).removesuffix("\n").split("\n")


def _unify(text: str) -> str:
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n") if "\r" in text else text
