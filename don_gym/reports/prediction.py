"""A prediction as a table, in words, and as a page of predicted against measured."""

from typing import Any

import numpy as np
import pandas as pd

from don_gym.deeponet.prediction import Prediction, errors_of
from don_gym.deeponet.surrogate import Surrogate

MOST_POINTS = 4000


def as_csv(prediction: Prediction, bands: bool = False) -> str:
    """One row for each of the log's: its time as written, the outputs, and if wanted their bands' edges."""
    table, names, values = prediction.table, list(prediction.names), [prediction.outputs]
    if bands:
        names += [f"{name}_{side}" for side in ("low", "high") for name in prediction.names]
        values += [prediction.outputs - prediction.margin, prediction.outputs + prediction.margin]
    time = pd.Series(table.time if table.written_time is None else table.written_time)
    frame = pd.concat(
        [time.map(_inert) if time.dtype.kind == "O" else time, pd.DataFrame(np.hstack(values))], axis=1
    )
    header = [_inert(name) for name in (table.time_name or "time", *names)]
    return frame.to_csv(index=False, header=header, lineterminator="\n")


def _inert(cell: Any) -> Any:
    """Text that a spreadsheet would run as a formula gets an apostrophe in front."""
    if not isinstance(cell, str) or not cell.startswith(("=", "+", "-", "@", "\t", "\r")):
        return cell
    try:
        float(cell.replace(",", "."))
    except ValueError:
        return f"'{cell}"
    return cell


def as_data(prediction: Prediction) -> dict[str, Any]:
    """The scores, ready for JSON."""
    scores = {
        key: dict(zip(prediction.names, getattr(prediction, key), strict=True))
        for key in ("rmse", "hold_rmse", "coverage")
    }
    notes = [*prediction.table.notes, *prediction.notes]
    return {"rows": len(prediction.table), **prediction.setting, **scores, "notes": notes}


def in_words(prediction: Prediction) -> str:
    """A few lines for a terminal."""
    width = max(map(len, prediction.names))
    lines = [f"Note: {note}" for note in (*prediction.table.notes, *prediction.notes)]
    lines.append(f"RMSE over {prediction.description}:")
    scores = zip(prediction.names, prediction.rmse, prediction.hold_rmse, prediction.coverage, strict=True)
    for name, error, hold, coverage in scores:
        score = (
            f"{error:.4g}  (holding the state: {hold:.4g})"
            if np.isfinite(error)
            else "no measurement to score"
        )
        band = (
            f"; the 90 % band holds {100 * coverage:.0f} % of the readings" if np.isfinite(coverage) else ""
        )
        lines.append(f"  {name:<{width}}  {score}{band}")
    return "\n".join(lines)


def as_page(prediction: Prediction, model: Surrogate) -> str:
    """One self-contained HTML document."""
    from matplotlib.figure import Figure

    from don_gym.reports import page

    table, names = prediction.table, prediction.names
    shown = slice(None, None, -(-len(table) // MOST_POINTS))
    time, guess = (
        table.time[shown],
        np.where(prediction.predicted[:, None], prediction.outputs, np.nan)[shown],
    )
    errors = np.where(np.isnan(guess), np.nan, errors_of(model, table, prediction.outputs)[shown])
    heights = [3, 1.2] * len(names) + [1.2] * len(model.input_names)
    figure = Figure((9, 0.6 + 0.8 * sum(heights)), layout="constrained")
    axes = figure.subplots(len(heights), sharex=True, height_ratios=heights)
    for i, name in enumerate(names):
        measured, error, margin = table.state[shown, i], errors[:, i], prediction.margin[shown, i]
        line = measured + error if np.isfinite(error[prediction.predicted[shown]]).all() else guess[:, i]
        axes[2 * i].plot(time, measured, color=page.TRUE_COLOUR, linewidth=1, label="measured")
        axes[2 * i].plot(time, line, color=page.MODEL_COLOUR, linewidth=1.3, label="predicted")
        if np.isfinite(margin).any():
            style = {"color": page.MODEL_COLOUR, "alpha": 0.18, "linewidth": 0, "label": "90 % band"}
            axes[2 * i].fill_between(time, line - margin, line + margin, **style)
            axes[2 * i + 1].fill_between(time, -margin, margin, **style)
        axes[2 * i].set_ylabel(page.label(name))
        axes[2 * i + 1].axhline(0, color=page.TRUE_COLOUR, linewidth=0.5)
        axes[2 * i + 1].plot(time, error, color=page.MODEL_COLOUR, linewidth=0.8)
        axes[2 * i + 1].set_ylabel("error")
    for axis, name, values in zip(
        axes[2 * len(names) :], model.input_names, table.inputs[shown].T, strict=True
    ):
        axis.step(time, values, where="post", color="#0072b2", linewidth=0.8)
        axis.set_ylabel(page.label(name))
    axes[-1].set_xlabel("time (s)")
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside upper right", ncols=3, frameon=False)
    figure.align_ylabels()

    scores = [
        (name, *(f"{value:.3g}" if np.isfinite(value) else "not measured" for value in values))
        for name, *values in zip(names, prediction.rmse, prediction.hold_rmse, strict=True)
    ]
    header = ["Output", "RMSE", "RMSE of holding the state"]
    if np.isfinite(prediction.coverage).any():
        header.append("Readings in the 90 % band")
        shares = [f"{100 * share:.0f} %" if np.isfinite(share) else "none" for share in prediction.coverage]
        scores = [(*row, share) for row, share in zip(scores, shares, strict=True)]
    caption = "Each output, its error, and then the inputs."
    if "window" in prediction.setting:
        caption += f" The prediction restarts from the measurements every {prediction.setting['window']:g} s."
    if shown.step > 1:
        caption += f" One row in {shown.step} is drawn."
    notes = (*table.notes, *prediction.notes, *model.held_out.get("warnings", ()))
    parts = [
        page.paragraph(f"{table.name}: {prediction.description}."),
        page.table(header, scores),
        *(page.paragraph(note, warning=True) for note in notes),
        page.picture(figure, caption),
    ]
    return page.page("Predicted against measured", parts)
