"""Writes fields as the weights of a DeepONet, in physical units, and reads them back."""

from dataclasses import replace

import numpy as np

from don_gym.deeponet.architecture import Architecture, Scaling
from don_gym.deeponet.surrogate import Surrogate
from don_gym.fitting.inspection import Units
from don_gym.fitting.training.field import TINY, Field, empty_field

Weights = dict[str, np.ndarray]
_SMALL = 1e-7


def architecture_of(
    field: Field, periods: tuple[float, ...], width: int | None, depth: int | None
) -> Architecture:
    """A DeepONet that holds the field exactly. ``width`` and ``depth`` are for one without layers."""
    degree = field.trunk.shape[1] - 1
    return replace(
        field.shape,
        periods=periods,
        width=field.width or width or 1,
        depth=1 + len(field.deeper) if field.width else depth or 1,
        trunk_width=max(1, degree - 1),
        trunk_depth=max(1, degree - 1),
        basis=len(field.trunk),
        stages=field.stages,
    )


def state_units(units: Units, p: int, n: int) -> tuple[np.ndarray, np.ndarray]:
    """The center and the spread (n,) that turn a field's states into the model's."""
    return np.pad(units.center[:p], (0, n - p)), np.pad(units.spread[:p], (0, n - p), constant_values=1)


def scaling_of(field: Field, units: Units, deviations: np.ndarray) -> Scaling:
    """For outputs with the standard ``deviations`` (p,)."""
    a, p = field.shape, len(deviations)
    center, spread = state_units(units, p, a.states)
    waves = np.zeros(2 * len(a.periodic))
    return Scaling(
        np.concatenate([waves, center[a.plain], units.center[p:]]),
        np.concatenate([waves + 1, spread[a.plain], units.spread[p:]]),
        center * (a.form == "paper"),
        spread / (1 if a.form == "paper" else units.pace),
        np.append(np.where(units.moving[:p], deviations, spread[:p]), spread[p:]),
        np.asarray(field.longest * units.pace),
    )


def weights_of(field: Field, a: Architecture) -> Weights:
    """With V = 0, the modified MLP multiplies each layer by the gate U, which is linear if it is tiny."""
    weights, f = {name: np.zeros(shape) for name, shape in a.weight_shapes().items()}, len(field.shown)

    def put(layer: str, matrix: np.ndarray) -> None:
        weights[f"{layer}/kernel"][:], weights[f"{layer}/bias"][:] = matrix[:-1], matrix[-1]

    small = 1 / field.reach if field.reach else TINY if field.kind == "network" else TINY**2
    units = np.zeros((a.width, len(field.out)))
    if field.width:
        put("branch/u", small * field.gate)
        put("branch/hidden0", field.first)
        for i, layer in enumerate(field.deeper):
            put(f"branch/hidden{i + 1}", np.vstack([layer[:-1] / small, layer[-1]]))
        units = field.out[:, f:].T / small
    put("branch/out", np.vstack([units, field.out[:, :f].T]))

    # The trunk net sees z = 2h / max_step - 1. Its gates are z too, so that unit j ends up as z^(j + 2).
    powers, (trunks, rules) = np.polynomial.Polynomial([0.5, 0.5]), field.trunks
    series = np.zeros((a.trunk_width + 2, *trunks.shape[:2]))
    for i, j in np.ndindex(trunks.shape[:2]):
        coefficients = np.polynomial.Polynomial(trunks[i, j])(powers).coef
        series[: len(coefficients), i, j] = coefficients
    series = series[:, rules].reshape(len(series), -1)
    # A unit that is to give z^k gets a constant k layers before the end, and the last one gets z itself.
    weights["trunk/u/kernel"][:] = weights["trunk/hidden0/kernel"][0, -1] = _SMALL
    for i in range(a.trunk_depth):
        if i:
            weights[f"trunk/hidden{i}/kernel"][:] = np.eye(a.trunk_width) / _SMALL
        weights[f"trunk/hidden{i}/bias"][np.arange(a.trunk_width) + 2 == a.trunk_depth - i] = _SMALL
    put("trunk/out", np.vstack([series[2:] / _SMALL**2, series[1], series[0]]))
    return weights


def fields_of(model: Surrogate, shape: Architecture, units: Units, limits: np.ndarray) -> list[Field]:
    """A model's members in new units and with the features of ``shape``, if ``weights_of`` made them."""
    a, old, fields = model.architecture, model.scaling, []
    if model.recipe.get("kind") != "network" or model.hidden:
        return []
    blank = empty_field(shape, units.moving, limits, model.max_step / units.pace, a.basis // a.stages)
    new = scaling_of(blank, units, np.ones(a.states))

    def names(a: Architecture) -> list[tuple[str, int]]:
        waves = [(wave, i) for wave in ("sin", "cos") for i in a.periodic]
        return [*waves, *(("x", i) for i in a.plain), *(("u", i) for i in range(a.sensors * a.inputs))]

    # The old features, as sums of the new ones.
    at, reading = (
        [names(shape).index(name) for name in names(a)],
        np.zeros((shape.features + 1, a.features + 1)),
    )
    reading[at, np.arange(a.features)] = new.width[at] / old.width
    reading[-1] = np.append((new.center[at] - old.center) / old.width, 1)
    reach = model.recipe["reach"]
    small = 1 / reach if reach else TINY
    blank = replace(blank, reach=reach, sparse=model.recipe.get("sparse", False))
    for member in range(model.members):

        def matrix(layer: str, member: int = member) -> np.ndarray:
            return np.vstack([model.weights[f"branch/{layer}/{part}"][member] for part in ("kernel", "bias")])

        last, deeper = matrix("out"), np.zeros((a.depth - 1, a.width + 1, a.width))
        out = np.vstack([reading @ last[a.width :], small * last[: a.width]]).T
        for i in range(1, a.depth):
            deeper[i - 1] = matrix(f"hidden{i}") * np.append(np.full(a.width, small), 1)[:, None]
        out *= (old.scale / new.scale).repeat(blank.terms)[:, None]
        inner = {
            "gate": reading @ matrix("u") / small,
            "first": reading @ matrix("hidden0"),
            "deeper": deeper,
        }
        fields.append(replace(blank, out=out, shown=blank.read, stages=a.stages, **inner))
    return fields
