"""A run of ``agents.learn``, as a plot and in words."""

from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_PANELS = {
    "return": "Return promised by the model",
    "true_reward_rate": "True reward per second, exploring",
    "model_error": "Model's error on the new steps",
}


def trial_in_words(trial: dict[str, Any]) -> str:
    """What the policy earned in a run's last true steps, beside what was promised."""
    count = trial["whole_episodes"]
    unit = {0: "part of an episode", 1: "one episode"}.get(count, f"mean of {count} episodes")
    return (
        f"In a trial of {trial['steps']} true steps ({unit}), the policy earned {trial['earned']:.4g} "
        f"where the model promised {trial['promised']:.4g}."
    )


def learning_curve(curve: list[dict[str, Any]], title: str, trial: dict[str, Any] | None = None) -> "Figure":
    """Each round's figures, against the true steps taken by its end."""
    from matplotlib.figure import Figure

    from don_gym.reports.page import MODEL_COLOUR, TRUE_COLOUR, label

    figure = Figure(figsize=(10, 3.1), layout="constrained")
    figure.suptitle(label(title))
    for axes, (key, name) in zip(figure.subplots(1, 3, sharex=True), _PANELS.items(), strict=True):
        colour = TRUE_COLOUR if key == "true_reward_rate" else MODEL_COLOUR
        points = [(point["steps"], point[key]) for point in curve if point[key] is not None]
        axes.plot([steps for steps, _ in points], [value for _, value in points], "o-", ms=4, color=colour)
        axes.set(xlabel="true steps", xlim=(0, 1.05 * curve[-1]["steps"]))
        axes.set_title(name, fontsize=10)
        axes.grid(alpha=0.3)
        if key == "return" and trial and trial["whole_episodes"]:
            axes.plot(
                curve[-1]["steps"],
                trial["earned"],
                "*",
                ms=12,
                color=TRUE_COLOUR,
                label="earned in the trial",
            )
            axes.legend(fontsize=9)
        if key == "model_error" and points and all(value > 0 for _, value in points):
            axes.set_yscale("log")
    return figure
