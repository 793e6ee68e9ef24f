"""A comparison of a surrogate with the truth, as text and as a page."""

import io
import math
from collections.abc import Iterable, Sequence
from itertools import chain
from typing import Any, NamedTuple

import numpy as np
from matplotlib.figure import Figure
from PIL import Image

from don_gym.reports import page as html
from don_gym.reports.page import MODEL_COLOUR, TRUE_COLOUR, label

_STYLES: tuple[dict[str, Any], ...] = (
    {"color": TRUE_COLOUR, "linewidth": 2.0, "label": "true"},
    {"color": MODEL_COLOUR, "linewidth": 1.4, "linestyle": "--", "label": "surrogate"},
)
_DRIFTS = {"same_actions": ("same actions", MODEL_COLOUR), "closed_loop": ("policy acts on each", "#0072b2")}


class Trace(NamedTuple):
    """One episode: times (T + 1,), states (T + 1, n), the physical inputs (T, m) and the rewards (T,)."""

    t: np.ndarray
    state: np.ndarray
    action: np.ndarray
    reward: np.ndarray

    def at(self, t: float) -> tuple[np.ndarray, np.ndarray, float]:
        """The interpolated state, the input and the time at ``t``, or at the end if that is earlier."""
        step = min(int(np.searchsorted(self.t, t, side="right")), len(self.action)) - 1
        state = np.array([np.interp(t, self.t, column) for column in self.state.T])
        return state, self.action[step], min(t, self.t[-1])

    def styled(self, style: dict[str, Any]) -> dict[str, Any]:
        """``style``, with thinner lines for an episode of many steps."""
        return style | {"linewidth": style["linewidth"] * (0.4 if len(self.t) > 300 else 1)}


Pairs = Sequence[tuple[Trace, Trace]]
"""Episodes on the true system, each with its twin on the surrogate."""


def _rows(summary: dict[str, Any]) -> list[tuple[str, str, str]]:
    rows = []
    for name, digits in (("true", 5), ("surrogate", 5), ("gap", 3)):
        low, high = summary[name]["interval"]
        interval = "needs two episodes" if math.isnan(low) else f"{low:.{digits}g} to {high:.{digits}g}"
        rows.append((name, f"{summary[name]['mean']:.{digits}g}", interval))
    return rows


def _headline(summary: dict[str, Any]) -> str:
    first, count = summary["seed"], summary["episodes"]
    acting = f"the {summary['policy']} policy" if summary["policy"] else "random actions"
    return f"{summary['task']} under {acting}, on the paired seeds {first} to {first + count - 1}."


def _verdict(summary: dict[str, Any]) -> str:
    return (
        f"The gap is {100 * summary['gap']['relative']:.2g} % of the true return. "
        f"{100 * summary['outside_domain']:.3g} % of the surrogate's steps were outside its domain."
    )


def in_words(summary: dict[str, Any]) -> str:
    """The returns, their gap and the share of steps outside the domain, in a few lines."""
    rows = [("", "mean return", "95 % interval"), *_rows(summary)]
    return "\n".join(
        [_headline(summary), *(f"  {a:<10}{b:>12}   {c}" for a, b, c in rows), _verdict(summary)]
    )


def comparison_page(summary: dict[str, Any], pairs: Pairs, animation: bytes) -> str:
    """The whole page. The first of ``pairs`` is the episode that ``animation`` shows."""
    states, inputs = summary["state_names"], summary["action_names"]
    endings = [
        (f"{side['decisions']:.1f}", f"{side['terminated']:.0%}")
        for side in (summary["true"], summary["surrogate"])
    ]
    rows = [row + ending for row, ending in zip(_rows(summary), [*endings, ("", "")], strict=True)]
    extrapolates = "The model has no data for some of these steps, so do not trust what it predicts there."
    parts = [
        html.paragraph(f"{_headline(summary)} The gap is the surrogate's return minus the true one."),
        html.table(("", "Mean return", "95 % interval", "Decisions", "Terminated"), rows),
        html.paragraph(_verdict(summary)),
        html.paragraph(extrapolates, warning=True) if summary["outside_domain"] > 0.01 else "",
        html.heading("Side by side"),
        html.picture(animation, "The episode with the lowest true return."),
        html.heading("Trajectories"),
        html.picture(_trajectories(pairs[:3], states, inputs), "The episode above is on the left."),
        html.heading("Error against time and against dt" if summary["error_by_dt"] else "Errors"),
        html.picture(
            _errors(summary),
            "The largest error among the states, each in units of its standard deviation in the true "
            "episodes: the median, and the band of the middle 80 percent. "
            "With the same actions nothing corrects "
            "an error, so near an unstable state it grows exponentially.",
        ),
    ]
    if len(states) > 1:
        portraits = html.picture(_portraits(pairs, states), "A dot marks each start. Angles are not wrapped.")
        parts += [html.heading("Phase portraits"), portraits]
    return html.page(f"{summary['task']}: surrogate against truth", parts)


def _trajectories(pairs: Pairs, states: list[str], inputs: list[str]) -> Figure:
    names = ["return so far", *states, *inputs]
    figure = Figure(figsize=(9, 0.6 + (1.4 if len(names) < 10 else 0.9) * len(names)), layout="constrained")
    grid = figure.subplots(len(names), len(pairs), sharex="col", squeeze=False)
    for column, pair in zip(grid.T, pairs, strict=True):
        for trace, style in zip(pair, _STYLES, strict=True):
            held, earned = np.vstack([trace.action, trace.action[-1:]]), np.append(0, trace.reward.cumsum())
            for i, (axes, values) in enumerate(zip(column, np.c_[earned, trace.state, held].T, strict=True)):
                axes.plot(
                    trace.t,
                    values,
                    drawstyle="default" if i <= len(states) else "steps-post",
                    **trace.styled(style),
                )
        column[-1].set_xlabel("time (s)")
    for axes, name in zip(grid[:, 0], names, strict=True):
        axes.set_ylabel(label(name))
    figure.legend(*grid[0, 0].get_legend_handles_labels(), loc="outside upper center", ncols=2, frameon=False)
    return figure


def _errors(summary: dict[str, Any]) -> Figure:
    figure = Figure(figsize=(9, 3.4), layout="constrained")
    by_time, one_step = figure.subplots(1, 2)

    def band(axes: Any, x: list[float], curve: dict[str, Any], name: str, colour: str) -> None:
        low, median, high = (np.fmax(curve[key], 1e-12) for key in ("p10", "median", "p90"))
        axes.plot(x, median, color=colour, label=name)
        axes.fill_between(x, low, high, color=colour, alpha=0.2, linewidth=0)

    for key, curve in summary["error_by_time"].items():
        band(by_time, curve["t"], curve, *_DRIFTS[key])
    by_time.set(xlabel="time (s)", ylabel="error / spread", yscale="log")
    if curve := summary["error_by_dt"]:
        band(one_step, curve["dt"], curve, "one step", MODEL_COLOUR)
        one_step.axvline(curve["max_step"], color=TRUE_COLOUR, linestyle=":", label="longer steps are split")
        one_step.set(xlabel="dt (s)", xscale="log", yscale="log")
    else:
        low, median, high = (
            np.fmax(summary["error_by_state"][key], 1e-12) for key in ("p10", "median", "p90")
        )
        places, style = range(len(median)), {"fmt": "o", "color": MODEL_COLOUR, "label": "one step"}
        one_step.errorbar(places, median, [median - low, high - median], **style)
        one_step.set_xticks(places, map(label, summary["state_names"]), rotation=90 * (len(median) > 4))
        one_step.set(yscale="log")
    for axes in (by_time, one_step):
        axes.legend(frameon=False)
    return figure


def _portraits(pairs: Pairs, states: list[str]) -> Figure:
    planes = min(len(states) // 2, 3)
    figure = Figure(figsize=(min(9, 6 * planes), 4), layout="constrained")
    for plane, axes in enumerate(figure.subplots(1, planes, squeeze=False)[0]):
        for pair in pairs:
            for trace, style in zip(pair, _STYLES, strict=True):
                axes.plot(*trace.state[:, 2 * plane : 2 * plane + 2].T, **trace.styled(style))
            axes.plot(*pair[0].state[0, 2 * plane : 2 * plane + 2], "o", color=TRUE_COLOUR)
        axes.set(xlabel=label(states[2 * plane]), ylabel=label(states[2 * plane + 1]))
    figure.legend(handles=axes.lines[:2], loc="outside upper center", ncols=2, frameon=False)
    return figure


def gif(frames: Iterable[np.ndarray], seconds_each: float) -> bytes:
    """A looping animation of RGB frames, in the few colours of the first."""
    images = (Image.fromarray(frame) for frame in frames)
    first = next(images)
    palette = first.quantize(16, Image.Quantize.MAXCOVERAGE)
    rest = [image.quantize(palette=palette, dither=Image.Dither.NONE) for image in chain([first], images)]
    buffer = io.BytesIO()
    rest[0].save(buffer, "GIF", save_all=True, append_images=rest[1:], duration=1000 * seconds_each, loop=0)
    return buffer.getvalue()
