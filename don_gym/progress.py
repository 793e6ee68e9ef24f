"""Progress on standard error: a live bar in a terminal, and an occasional line elsewhere."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from rich.console import Console
from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeElapsedColumn

Report = Callable[[float, str], None]
"""Takes the work done so far and a short status."""

SECONDS_BETWEEN_LINES = 15


@contextmanager
def progress_bar(label: str, total: float, show: bool = True) -> Iterator[Report]:
    """Yield a function that reports how much of ``total`` is done."""
    console = Console(stderr=True, markup=False, highlight=False, quiet=not show)
    if show and console.is_terminal:
        text = [TextColumn(f"{{task.{field}}}", markup=False) for field in ("description", "fields[status]")]
        with Progress(
            text[0], BarColumn(), TaskProgressColumn(), TimeElapsedColumn(), text[1], console=console
        ) as bar:
            task = bar.add_task(label, total=total, status="")
            yield lambda done, status: bar.update(task, completed=done, status=status)
            bar.update(task, completed=total)
        return
    due = 0.0

    def report(done: float, status: str) -> None:
        nonlocal due
        if time.monotonic() >= due:
            console.print(f"{label} {done / max(total, 1e-300):.0%} {status}", soft_wrap=True)
            due = time.monotonic() + SECONDS_BETWEEN_LINES

    yield report


def part_of(report: Report, start: float, end: float) -> Report:
    """The report of one stage, whose progress from 0 to 1 is ``start`` to ``end`` of the whole."""
    return lambda done, status: report(start + done * (end - start), status)
