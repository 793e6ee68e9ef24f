"""The plot of a run of ``agents.learn``."""

from typing import Any

from matplotlib.figure import Figure

from don_gym.reports.page import MODEL_COLOUR, TRUE_COLOUR, label

_PANELS = (
    ("return", "Policy's return, on the model", MODEL_COLOUR),
    ("true_reward_rate", "True reward per second, exploring", TRUE_COLOUR),
    ("model_error", "Model's error on the new steps", MODEL_COLOUR),
)


def learning_curve(curve: list[dict[str, Any]], title: str) -> Figure:
    """Each round's figures, against the true steps taken by its end."""
    figure = Figure(figsize=(10, 3.1), layout="constrained")
    figure.suptitle(label(title))
    for axes, (key, name, colour) in zip(figure.subplots(1, 3, sharex=True), _PANELS, strict=True):
        points = [(point["steps"], point[key]) for point in curve if point[key] is not None]
        axes.plot([steps for steps, _ in points], [value for _, value in points], "o-", color=colour)
        axes.set(xlabel="true steps", xlim=(0, 1.05 * curve[-1]["steps"]))
        axes.set_title(name, fontsize=10)
        axes.grid(alpha=0.3)
        if key == "model_error" and points and all(value > 0 for _, value in points):
            axes.set_yscale("log")
    return figure
