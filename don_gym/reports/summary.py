"""A model's description, as data and in words."""

from dataclasses import asdict
from typing import Any

import numpy as np

from don_gym.deeponet.surrogate import Surrogate
from don_gym.logs.columns import counted, duration
from don_gym.twins import twin_in_words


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
        "units": model.units,
        "noise": _noise(model),
        "recipe": model.recipe,
        "held_out": model.held_out,
    }


def _noise(model: Surrogate) -> dict[str, dict[str, float]]:
    """For each output, the standard deviation of a reading, and of its drift in one second."""
    outputs = model.state_names[: len(model.state_names) - model.hidden]
    spreads = {
        kind: np.sqrt(np.diag(size)) if kind == "process" else size for kind, size in model.noise.items()
    }
    return {
        kind: dict(zip(outputs, spreads[kind].tolist(), strict=False))
        for kind in ("sensor", "process")
        if kind in spreads
    }


def data_in_words(steps: int, dt: float, span: float) -> str:
    """How much data there is, in units that show up a misread clock."""
    return f"{counted(steps, 'step')}, typically of {duration(dt)}, that span {duration(span)}"


def describe_in_words(model: Surrogate) -> str:
    """A few lines for a terminal."""
    a, names, recipe = model.architecture, model.state_names + model.input_names, dict(model.recipe)
    size = f"{model.members} networks of {a.parameters:,}" if model.members > 1 else f"{a.parameters:,}"
    lines = [f"DeepONet in the {a.form} form: {size} parameters, steps of up to {duration(model.max_step)}"]
    if "dt" in recipe and ("span" in recipe or "rows" in recipe):
        # Files in the first format have no span.
        span = (
            duration(recipe.pop("span"))
            if "span" in recipe
            else f"about {duration(recipe['rows'] * recipe['dt'])}"
        )
        lines.append(f"Data: steps typically of {duration(recipe.pop('dt'))}, that span {span}")
    kinds = ["angle" if i in a.angles else "state" for i in range(a.states - model.hidden)]
    kinds += (
        ["hidden"] * model.hidden
        + ["input"] * len(model.action_names)
        + ["disturbance"] * len(model.disturbance_names)
    )
    for kind, name, (low, high) in zip(kinds, names, model.domain.T, strict=True):
        covered = f"{low:.4g} to {high:.4g} {model.units.get(name, '')}" if np.isfinite(low) else "any value"
        lines.append(
            f"  {kind:<{max(6, *map(len, kinds))}} {name:<{max(map(len, names))}}  {covered}".rstrip()
        )
    stops = [
        f"{name} {side} {limit:g}"
        for side, limits in zip(("at least", "at most"), model.limits, strict=True)
        for name, limit in zip(model.state_names, limits, strict=True)
        if np.isfinite(limit)
    ]
    if stops:
        lines.append("Hard stops: " + ", ".join(stops))
    recipe = {key: f"{value:.4g}" if isinstance(value, float) else value for key, value in recipe.items()}
    lines.append(
        "Recipe: " + ", ".join(f"{key} {value}" for key, value in recipe.items() if value is not None)
    )
    return "\n".join([*lines, verdict_in_words(model)]).rstrip()


def verdict_in_words(model: Surrogate) -> str:
    """What the fit found, the held-out errors, for a log beside its baselines', and then any warnings."""
    held = model.held_out
    lines = [f"Found: {sentence}" for sentence in held.get("found", ())]
    titles = {
        "sensor": "Sensor noise (standard deviation)",
        "process": "Process noise (standard deviation after 1 s)",
    }
    for kind, spreads in _noise(model).items():
        if any(spreads.values()):
            sizes = (
                f"{name} {size:.2g} {model.units.get(name, '')}".rstrip() for name, size in spreads.items()
            )
            lines.append(f"{titles[kind]}: {', '.join(sizes)}")
    if "step_rmse" in held:
        errors = zip(model.state_names, held["step_rmse"], strict=False)
        lines.append(
            "Held-out RMSE of one step: " + ", ".join(f"{name} {error:.2g}" for name, error in errors)
        )
    if "rmse" in held:
        names = model.state_names[: len(held["rmse"])]
        width = max(map(len, names))
        lines.append(f"Held-out RMSE of {held['windows']} rollouts of {duration(held['horizon'])}:")
        lines.append(f"  {'':<{width}}  {'this model':>12}  {'linear model':>12}  {'held state':>12}")
        for name, *row in zip(names, held["rmse"], held["linear_rmse"], held["hold_rmse"], strict=True):
            lines.append(f"  {name:<{width}}" + "".join(f"  {error:>12.3g}" for error in row))
        if not held["warnings"] and np.all(
            np.less(held["rmse"], np.minimum(held["linear_rmse"], held["hold_rmse"]))
        ):
            lines.append("The model beats both baselines on every output.")
    lines += twin_in_words(held)
    return "\n".join([*lines, *(f"Warning: {warning}" for warning in held.get("warnings", ()))])
