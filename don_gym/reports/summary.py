"""A model's description, as data and in words."""

from dataclasses import asdict
from typing import Any

import numpy as np

from don_gym.deeponet.surrogate import Surrogate


def describe(model: Surrogate) -> dict[str, Any]:
    """Everything about a model but its numbers, ready for JSON."""
    return {
        "state_names": model.state_names,
        "action_names": model.action_names,
        "disturbance_names": model.disturbance_names,
        "hidden_states": model.hidden,
        "max_step": model.max_step,
        "members": model.members,
        "parameters": model.architecture.parameters,
        "architecture": asdict(model.architecture),
        "domain": dict(zip(model.state_names + model.input_names, model.domain.T, strict=True)),
        "recipe": model.recipe,
        "held_out": model.held_out,
    }


def describe_in_words(model: Surrogate) -> str:
    """A few lines for a terminal."""
    a, names = model.architecture, model.state_names + model.input_names
    size = f"{model.members} networks of {a.parameters:,}" if model.members > 1 else f"{a.parameters:,}"
    lines = [f"DeepONet in the {a.form} form: {size} parameters, steps of up to {model.max_step:.4g} s"]
    for i, (name, (low, high)) in enumerate(zip(names, model.domain.T, strict=True)):
        hidden = a.states - model.hidden <= i
        kind = "input" if i >= a.states else "angle" if i in a.angles else "hidden" if hidden else "state"
        covered = f"{low:.4g} to {high:.4g}" if np.isfinite(low) else "any value"
        lines.append(f"  {kind:<6} {name:<{max(map(len, names))}}  {covered}")
    stops = [
        f"{name} {side} {limit:g}"
        for side, limits in zip(("at least", "at most"), model.limits, strict=True)
        for name, limit in zip(model.state_names, limits, strict=True)
        if np.isfinite(limit)
    ]
    if stops:
        lines.append("Hard stops: " + ", ".join(stops))
    recipe = {
        key: f"{value:.4g}" if isinstance(value, float) else value for key, value in model.recipe.items()
    }
    lines.append(
        "Recipe: " + ", ".join(f"{key} {value}" for key, value in recipe.items() if value is not None)
    )
    return "\n".join([*lines, verdict_in_words(model)]).rstrip()


def verdict_in_words(model: Surrogate) -> str:
    """The held-out errors, for a log beside its baselines', and then any warnings."""
    held, lines = model.held_out, []
    if "step_rmse" in held:
        errors = zip(model.state_names, held["step_rmse"], strict=False)
        lines.append(
            "Held-out RMSE of one step: " + ", ".join(f"{name} {error:.2g}" for name, error in errors)
        )
    if "rmse" in held:
        names = model.state_names[: len(held["rmse"])]
        width = max(map(len, names))
        lines.append(f"Held-out RMSE of {held['windows']} rollouts of {held['horizon']:.3g} s:")
        lines.append(f"  {'':<{width}}  {'this model':>12}  {'linear model':>12}  {'held state':>12}")
        for name, *row in zip(names, held["rmse"], held["linear_rmse"], held["hold_rmse"], strict=True):
            lines.append(f"  {name:<{width}}" + "".join(f"  {error:>12.3g}" for error in row))
        if not held["warnings"]:
            lines.append("The model beats both baselines on every output.")
    return "\n".join([*lines, *(f"Warning: {warning}" for warning in held.get("warnings", ()))])
