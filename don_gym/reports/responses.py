"""Controllers' step and load responses, as data, in words, and as a page."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from don_gym.data.effects import in_words as effect_in_words
from don_gym.deeponet.surrogate import Surrogate

_MEASURES = {
    "step_iae": "Step IAE",
    "overshoot": "Overshoot",
    "settling_time": "Settling time (s)",
    "load_iae": "Load IAE",
    "offset": "Final offset",
    "travel": "Input travel",
    "violation": "Worst violation",
    "violation_time": "Beyond limit (s)",
}


class Response(NamedTuple):
    """One controller on one plant: outputs (T, p), actions (T, m), and scores by measure and then by name."""

    outputs: np.ndarray
    actions: np.ndarray
    scores: dict[str, dict[str, float]]


@dataclass(frozen=True, eq=False)
class Responses:
    """One trial of T steps of ``dt`` seconds: a step of each set point in turn, and then a load.

    Attributes:
        setpoints: (T, s), of the ``tracked`` outputs.
        limits: (2, p), on the outputs.
        load: (m,), what the load adds to the actions, from the step ``load_step`` on.
        runs: by plant, and then by algorithm. The first plant is the model.
    """

    model: Surrogate
    dt: float
    tracked: tuple[int, ...]
    setpoints: np.ndarray
    limits: np.ndarray
    load: np.ndarray
    load_step: int
    runs: dict[str, dict[str, Response]]
    notes: tuple[str, ...]

    @property
    def warnings(self) -> tuple[str, ...]:
        """Those of the task, and those of the fit."""
        return (*self.notes, *self.model.held_out.get("warnings", ()))


def as_data(result: Responses) -> dict[str, Any]:
    """The scores, ready for JSON."""
    scores = {plant: {algo: run.scores for algo, run in runs.items()} for plant, runs in result.runs.items()}
    return {"responses": scores, "warnings": list(result.warnings)}


def _cell(measure: str, values: dict[str, float]) -> str:
    def shown(value: float) -> str:
        if not np.isfinite(value):
            return "never" if measure == "settling_time" else "none"
        return f"{value:.0%}" if measure == "overshoot" else f"{float(f'{value:.3g}'):,.10g}"

    return " / ".join(map(shown, values.values()))


def _table(result: Responses, measures: list[str]) -> tuple[list[str], list[list[str]]]:
    rows = [(plant, algo, run.scores) for plant, runs in result.runs.items() for algo, run in runs.items()]
    measures = [measure for measure in measures if rows[0][2][measure]]
    header = ["Plant", "Controller", *(_MEASURES[measure] for measure in measures)]
    return header, [
        [plant, algo, *(_cell(each, scores[each]) for each in measures)] for plant, algo, scores in rows
    ]


def in_words(result: Responses) -> str:
    """A short table for a terminal, and the warnings."""
    header, rows = _table(result, ["step_iae", "overshoot", "load_iae", "travel", "violation"])
    widths = [max(map(len, column)) for column in zip(header, *rows, strict=True)]
    lines = [
        "  ".join(
            cell.ljust(width) if i < 2 else cell.rjust(width)
            for i, (cell, width) in enumerate(zip(row, widths, strict=True))
        )
        for row in (header, *rows)
    ]
    return "\n".join([*lines, *(f"Warning: {text}" for text in result.warnings)])


def as_page(result: Responses, gains: str) -> str:
    """One self-contained HTML document. ``gains`` describes the PID loops, or says why there are none."""
    from don_gym.reports import page

    model, algos = result.model, list(next(iter(result.runs.values())))
    tracked = [model.state_names[i] for i in result.tracked]
    pushes = [
        f"{size:+.3g} to {name}" for name, size in zip(model.action_names, result.load, strict=True) if size
    ]
    key = (
        "IAE is the integral of the absolute error, in the output's units times seconds. An output has "
        "settled once it stays within 5 % of its step. Input travel is the sum of an action's moves."
    )
    if len(tracked) > 1 or len(model.action_names) > 1:
        key += f" A cell lists {' / '.join(tracked)}, or for travel {' / '.join(model.action_names)}."
    parts = [
        page.paragraph(
            f"From rest, the set point of {' and then of '.join(tracked)} steps. Then an unmeasured load "
            f"adds {' and '.join(pushes)}. Each controller acts every {result.dt:g} s, on readings with the "
            "noise that the fit measured. Every plant here is the model or a version of it, so the page "
            "shows how a controller bears a wrong model, and not how wrong the model is."
        ),
        *(page.paragraph(text, warning=True) for text in result.warnings),
        page.table(*_table(result, list(_MEASURES))),
        page.paragraph(key),
        page.heading("The PID baseline" if algos != ["pid"] else "Gains"),
        *map(page.paragraph, gains.splitlines()),
    ]
    if effects := model.held_out.get("effects"):
        parts += [
            page.heading("What the log shows of each action"),
            *(page.paragraph(effect_in_words(each)) for each in effects),
        ]
    for plant, runs in result.runs.items():
        caption = "Outputs, set points (dashed), limits (dotted) and actions. A grey line marks the load."
        parts += [page.heading(plant), page.picture(_figure(result, runs), caption)]
    return page.page(f"Control of {', '.join(tracked)} by {algos[0]}", parts)


def _figure(result: Responses, runs: dict[str, Response]) -> Any:
    from matplotlib.figure import Figure

    from don_gym.reports import page

    model, count = result.model, len(result.setpoints)
    shown = [
        i
        for i in range(result.limits.shape[1])
        if i in result.tracked or np.isfinite(result.limits[:, i]).any()
    ]
    moving = np.flatnonzero(result.load)
    size, unit = next(
        each
        for each in ((3600, "h"), (60, "min"), (1, "s"))
        if count * result.dt > 20 * each[0] or each[0] == 1
    )
    time = np.arange(count) * result.dt / size
    heights = [2] * len(shown) + [1.2] * len(moving)
    figure = Figure((9, 0.7 + 0.9 * sum(heights)), layout="constrained")
    axes = figure.subplots(len(heights), sharex=True, height_ratios=heights, squeeze=False)[:, 0]
    for algo, run in reversed(runs.items()):
        style = {"color": "#0072b2" if algo == "pid" else page.MODEL_COLOUR, "linewidth": 1.2, "label": algo}
        for axis, values in zip(axes, [*run.outputs.T[shown], *run.actions.T[moving]], strict=True):
            axis.plot(
                time, values, drawstyle="default" if axis in axes[: len(shown)] else "steps-post", **style
            )
    for axis, i in zip(axes, shown, strict=False):
        if i in result.tracked:
            axis.step(
                time,
                result.setpoints[:, result.tracked.index(i)],
                "--",
                where="post",
                color=page.TRUE_COLOUR,
                linewidth=0.8,
            )
        for limit in result.limits[np.isfinite(result.limits[:, i]), i]:
            axis.axhline(limit, color=page.TRUE_COLOUR, linestyle=":", linewidth=1)
    names = [*(model.state_names[i] for i in shown), *(model.action_names[j] for j in moving)]
    for axis, name in zip(axes, names, strict=True):
        axis.axvline(time[result.load_step], color="#b8c0cc", linewidth=0.8)
        axis.set_ylabel(page.label(f"{name} ({model.units[name]})" if name in model.units else name))
    axes[-1].set_xlabel(f"time ({unit})")
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside upper right", ncols=2, frameon=False)
    figure.align_ylabels()
    return figure
