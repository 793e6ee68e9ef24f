"""Telling data rows from the rest, below the header of a text file or a sheet."""

import re
from array import array
from dataclasses import dataclass, field

from don_gym.logs.columns import Request, shown
from don_gym.logs.header import COMMENT, Header, trimmed
from don_gym.logs.numerals import MISSING
from don_gym.logs.table import counted

_SENTENCE = re.compile(r"[^\d\s]{2,}\s+\S|(?i:end|eof|stop|done)\W*$|[-=*_`]{3,}$")
_SUMMARY = re.compile(r"(?i:(grand )?totals?|sum|mean|average|avg|median|std|stdev|m(in|ax)(imum)?)[:.]?")


@dataclass
class Body:
    """The line of each data row so far, and of whatever else was met."""

    name: str
    place: str
    header: Header
    request: Request
    line: array = field(default_factory=lambda: array("q"))
    restarts: list[int] = field(default_factory=list)
    met: dict[tuple[str, str, str], list[int]] = field(default_factory=dict)
    _empty: list[int] = field(default_factory=list)

    def tally(self, verb: str, noun: str, rest: str, line: int) -> None:
        """Count one more case for the note "<verb> <count> <noun><rest>"."""
        self.met.setdefault((verb, noun, rest), [0, line])[0] += 1

    def skips(self, cells: list[str], line: int) -> bool:
        """Whether a row of stripped cells is empty or repeats the header."""
        if not any(cells):
            self._empty.append(line)
            return True
        first = COMMENT.sub("", cells[0], count=1).strip() if COMMENT.match(cells[0]) else cells[0]
        if trimmed([first, *cells[1:]]) == self.header.labels:
            self.restarts.append(len(self.line))
            then = ", and began a new run there" if self.request.time is None else ""
            self.tally("skipped", "repeated header", then, line)
            return True
        return self.restarts[-1:] == [len(self.line)] and cells in self.header.between.values()

    def is_footer(self, cells: list[str]) -> bool:
        """Whether a row, should it come at the very end, is a total or words such as "End of log"."""
        if _SUMMARY.fullmatch(cells[0]):
            return True
        alone = len(trimmed(cells)) == 1 and cells[0].casefold() not in MISSING
        return alone and bool(_SENTENCE.match(cells[0])) and not re.search(r"^\w+ \d.*\d:\d\d", cells[0])

    def drop_footer(self, cells: list[str]) -> None:
        """Forget the last row, which ``is_footer``."""
        self.tally("skipped", "closing line", f" ({shown(cells[0])})", self.line.pop())

    def notes(self) -> list[str]:
        """One sentence for each kind of row that the user should know about."""
        met = dict(self.met)
        # With a time column an empty row hides nothing. Without one it might be a lost sample.
        inner = [line for line in self._empty if self.line and self.line[0] < line < self.line[-1]]
        if inner and self.request.time is None:
            met["skipped", "empty row", ", taking the rows on both sides to be dt apart"] = [
                len(inner),
                inner[0],
            ]
        return [
            f"{self.name}: {verb} {counted(count, noun)}{rest}, "
            f"{'at' if count == 1 else 'the first at'} {self.place} {line}."
            for (verb, noun, rest), (count, line) in met.items()
        ]

    def breaks(self) -> tuple[int, ...]:
        """The rows that start a new run. Where there is a time column, that decides."""
        return tuple(self.restarts) if self.request.time is None else ()
