"""The page, the plots and the printed summary of ``don-gym reproduce``."""

from collections.abc import Mapping, Sequence
from itertools import cycle
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from don_gym.files import write_atomic
from don_gym.reports import page

QUICK = (
    "This is a quick run, with a tenth of the data, hardly any training and shortened long tests. It shows "
    "that everything runs, and its figures say nothing of the method."
)
_COLOURS = ("#0072b2", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#8c6d31", page.MODEL_COLOUR)


def write_report(folder: Path, results: Mapping[str, Any], plots: Mapping[str, Any]) -> None:
    """Write index.html and a PNG file for each experiment's plot."""
    parts = [page.paragraph(QUICK, warning=True)] if results["quick"] else []
    parts += [
        page.paragraph(
            "Lin, Moya and Zhang, “Learning the Dynamical Response of Nonlinear Non-Autonomous Dynamical "
            "Systems with Deep Operator Learning Neural Networks”. Published figures are theirs. "
            f"“The paper's method” is our run of it. {_legend(results)}"
        )
    ]
    for name, experiment in results["experiments"].items():
        parts += [page.heading(experiment["title"]), page.paragraph(experiment["description"])]
        for table in experiment["tables"]:
            header, *rows = _cells(table)
            parts += [page.paragraph(f"{table['caption']}:"), page.table(header, rows)]
        image = page.png(_figure(plots[name]))
        write_atomic(folder / "plots" / f"{name}.png", image)
        parts.append(page.picture(image, f"{experiment['title']}: seed {results['seeds'][0]}, first start."))
    write_atomic(folder / "index.html", page.page("The paper, reproduced", parts))


def in_words(results: Mapping[str, Any]) -> str:
    """The tables as plain text."""
    lines = [QUICK] if results["quick"] else []
    lines.append(_legend(results))
    for experiment in results["experiments"].values():
        for table in experiment["tables"]:
            cells = _cells(table)
            widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
            lines += ["", f"{experiment['title']}. {table['caption']}:"]
            lines += ["  " + "  ".join(map(str.ljust, row, widths)).rstrip() for row in cells]
    return "\n".join(lines)


def _legend(results: Mapping[str, Any]) -> str:
    seeds = ", ".join(map(str, results["seeds"]))
    over = f"each the median over seeds {seeds}" if len(results["seeds"]) > 1 else f"for seed {seeds}"
    return f"Figures are the mean ± standard deviation over starts, {over}."


def _number(value: float | None, digits: int = 3) -> str:
    return "diverged" if value is None else f"{float(f'{value:.{digits}g}'):g}"


def _cells(table: Mapping[str, Any]) -> list[list[str]]:
    """A table's text, header first, without the columns that no row fills."""
    cells = [
        [label, *(f"{figure:g}" for figure in figures), "", "", ""]
        for label, figures in table["published"].items()
    ]
    for label, row in table["rows"].items():
        spreads = row["std"] or [None] * len(row["mean"])
        figures = [
            _number(mean) + ("" if std is None else f" ± {_number(std, 2)}")
            for mean, std in zip(row["mean"], spreads, strict=True)
        ]
        cost = [f"{row['parameters']:,}", f"{row['cpu_seconds']:.0f}"] if row["parameters"] else ["", ""]
        limits = ", ".join(f"{most:g}" for most in row.get("target", ()) if most is not None)
        cells.append([label, *figures, *cost, limits and f"≤ {limits}: {'met' if row['met'] else 'missed'}"])
    header = ["", *table["columns"], "parameters", "fit (CPU s)", "target"]
    filled = [i for i in range(len(header)) if any(row[i] for row in cells)]
    return [[row[i] for i in filled] for row in [header, *cells]]


def _figure(plot: Sequence[Sequence[Mapping[str, Any]]]) -> Figure:
    figure = Figure(figsize=(11, 2.6 * len(plot) + 0.6), layout="constrained")
    grid, spare = figure.add_gridspec(len(plot), max(map(len, plot))), cycle(_COLOURS)
    colours = {"True": page.TRUE_COLOUR, "Ours": page.MODEL_COLOUR}
    handles: dict[str, Any] = {}
    for i, row in enumerate(plot):
        for j, panel in enumerate(row):
            axes = figure.add_subplot(grid[i, j], yscale="log" if panel["log"] else "linear")
            axes.set(xlabel=page.label(panel["x_label"]), ylabel=page.label(panel["y_label"]))
            for name, points in panel["lines"].items():
                colours[name] = colours.get(name) or next(spare)
                width = 0.5 if len(panel["lines"]) == 1 else 3 if name == "True" else 1.1
                (line,) = axes.plot(*np.array(points, float), color=colours[name], linewidth=width)
                handles.setdefault(name, line)
                if (
                    name == "True" and len(panel["lines"]) > 1
                ):  # a failed prediction must not flatten the rest
                    axes.margins(y=0.25)
                    axes.set_ylim(axes.get_ylim())
    figure.legend(
        handles.values(), list(map(page.label, handles)), loc="outside upper center", ncols=4, frameon=False
    )
    return figure
