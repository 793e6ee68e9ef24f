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
        "hidden_states": model.hidden,
        "max_step": model.max_step,
        "members": model.members,
        "parameters": model.architecture.parameters,
        "architecture": asdict(model.architecture),
        "domain": dict(zip(model.state_names + model.action_names, model.domain.T, strict=True)),
        "recipe": model.recipe,
        "held_out": model.held_out,
    }


def describe_in_words(model: Surrogate) -> str:
    """A few lines for a terminal."""
    a, names = model.architecture, model.state_names + model.action_names
    size = f"{model.members} networks of {a.parameters:,}" if model.members > 1 else f"{a.parameters:,}"
    lines = [f"DeepONet in the {a.form} form: {size} parameters, steps of up to {model.max_step:.4g} s"]
    for i, (name, (low, high)) in enumerate(zip(names, model.domain.T, strict=True)):
        hidden = a.states - model.hidden <= i
        kind = "input" if i >= a.states else "angle" if i in a.angles else "hidden" if hidden else "state"
        covered = f"{low:.4g} to {high:.4g}" if np.isfinite(low) else "any value"
        lines.append(f"  {kind:<6} {name:<{max(map(len, names))}}  {covered}")
    lines.append("Recipe: " + ", ".join(f"{key} {value}" for key, value in model.recipe.items()))
    if "step_rmse" in model.held_out:
        errors = zip(model.state_names, model.held_out["step_rmse"], strict=False)
        lines.append(
            "Held-out RMSE of one step: " + ", ".join(f"{name} {error:.2g}" for name, error in errors)
        )
    return "\n".join(lines)
