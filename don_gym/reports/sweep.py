"""A sweep's summary in words, as learning curves and as a page."""

from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

from don_gym.files import write_atomic
from don_gym.reports import page

_HEADER = ("task", "algorithm", "timing", "seeds", "IQM return", "95 % interval", "decisions", "scored on")
_OVERALL = ("algorithm", "timing", "runs", "IQM score", "95 % interval")
_SCALE = "Over all tasks, where random actions score 0 and the best run of each task and timing scores 1"
Entry = dict[str, Any]


def _estimate(entry: Entry, digits: int) -> tuple[str, str]:
    interval = " to ".join(f"{end:.{digits}g}" for end in entry["interval"] or ())
    return f"{entry['iqm']:.{digits}g}", interval or "needs two seeds"


def _tables(summary: Entry) -> tuple[list[tuple[Any, ...]], list[tuple[Any, ...]]]:
    return [
        (
            *(g["task"], g["algo"], g["timing"], len(g["seeds"])),
            *_estimate(g, 5),
            *(f"{g['decisions']:.0f}", g["scored_on"]),
        )
        for g in summary["groups"]
    ], [(g["algo"], g["timing"], g["runs"], *_estimate(g, 3)) for g in summary["overall"]]


def _counts(summary: Entry) -> str:
    done, failed = len(summary["runs"]), len(summary["failed"])
    again = f" {failed} failed; the same command tries them again." if failed else ""
    return f"{done} of {done + failed} runs are finished, {summary['reused']} of them from before.{again}"


def in_words(summary: Entry) -> str:
    """The tables, for a terminal."""
    lines = [_counts(summary)]
    for title, header, rows in zip(("", f"\n{_SCALE}:"), (_HEADER, _OVERALL), _tables(summary), strict=True):
        cells = [tuple(map(str, row)) for row in (header, *rows)]
        widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
        if rows:
            lines += [title, *("  ".join(map(str.ljust, row, widths)).rstrip() for row in cells)]
    return "\n".join(lines + [f"Failed: {name}: {reason}" for name, reason in summary["failed"].items()])


def learning_curves(groups: list[Entry]) -> Figure:
    """A panel for each task, with the IQM over seeds and its interval for each algorithm and timing."""
    tasks = list(dict.fromkeys(g["task"] for g in groups))
    kinds = list(dict.fromkeys((g["algo"], g["timing"]) for g in groups))
    columns = min(len(tasks), 2)
    rows = -(-len(tasks) // columns)
    figure = Figure(figsize=(4 + 3 * columns, 3.6 * rows), layout="constrained")
    for i, task in enumerate(tasks):
        axes = figure.add_subplot(rows, columns, i + 1, title=task)
        for g in (g for g in groups if g["task"] == task):
            curve, kind = g["curve"], kinds.index((g["algo"], g["timing"]))
            style: Entry = {"color": f"C{kind % 10}", "linestyle": ("-", "--", ":")[kind // 10 % 3]}
            axes.plot(curve["steps"], curve["iqm"], label=f"{g['algo']}, {g['timing']}", **style)
            if curve["interval"]:
                axes.fill_between(curve["steps"], *curve["interval"], color=style["color"], alpha=0.2, lw=0)
        axes.set(xlabel="env steps", ylabel="return on the training env")
        axes.ticklabel_format(axis="x", scilimits=(-3, 4))
        axes.grid(alpha=0.3)
        axes.legend(fontsize=8)
    return figure


def write_report(folder: Path, summary: Entry) -> None:
    """Write index.html, and curves.png if any run has a learning curve."""
    returns, scores = _tables(summary)
    parts = [page.paragraph(_counts(summary))]
    parts += [page.paragraph(f"{name}: {reason}", warning=True) for name, reason in summary["failed"].items()]
    parts += [page.heading("Returns"), page.table(_HEADER, returns)]
    if scores:
        parts += [page.paragraph(f"{_SCALE}."), page.table(_OVERALL, scores)]
    if trained := [g for g in summary["groups"] if g["curve"]]:
        picture = page.png(learning_curves(trained))
        write_atomic(folder / "curves.png", picture)
        caption = "The interquartile mean over seeds, with its 95 % bootstrap interval."
        parts += [page.heading("Learning curves"), page.picture(picture, caption)]
    write_atomic(folder / "index.html", page.page("Sweep", parts))
