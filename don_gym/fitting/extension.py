"""Extends a fitted field to the DeepONet of its flow, so that one call covers a step of many rows.

The field's tanh units become the first units of the branch net. The rest of the network learns how the
state moves on inside a step, from the field's own finely integrated flow around the log.
"""

from dataclasses import dataclass, replace
from typing import Any

import jax
import numpy as np
from jax.flatten_util import ravel_pytree

from don_gym.data.transitions import Transitions
from don_gym.deeponet.architecture import Architecture, Scaling
from don_gym.deeponet.network import Weights, initial_weights
from don_gym.fitting.field import Field, Units
from don_gym.fitting.least_squares import CHUNK, Problem
from don_gym.fitting.optimisers import levenberg_marquardt
from don_gym.fitting.scaling import scaling_of
from don_gym.fitting.steps import StepError
from don_gym.progress import Report

SAMPLES = 3072
SPARE_UNITS = 6
CLOSE_ENOUGH = 3e-4
"""An error in the rates, relative to their size, that is far below what any log reveals."""
FAR_WEIGHT = 0.2


@dataclass(frozen=True, eq=False)
class Ground:
    """Where the DeepONet must match a field: states (N, n), inputs (N, m) and steps (N,) in its units."""

    state: np.ndarray
    action: np.ndarray
    dt: np.ndarray
    weight: np.ndarray


def ground_for(field: Field, states: np.ndarray, inputs: np.ndarray, rng: np.random.Generator) -> Ground:
    """Points around the log's, and fewer from a box beyond them, where an agent may take the model."""
    a, points = field.architecture, np.hstack([states, inputs])
    low, high = points.min(axis=0), points.max(axis=0)
    near = points[rng.integers(len(points), size=SAMPLES)]
    pace = _quickest_rate(field, near[:256, : a.states], near[:256, a.states :])
    near += rng.uniform(0, 0.3, (SAMPLES, 1)) * points.std(axis=0) * rng.standard_normal(near.shape)
    # An agent picks its inputs without regard to the state, as whoever made the log may not have.
    near[::2, a.states :] = rng.uniform(low, high, near[::2].shape)[:, a.states :]
    low, high = low - 0.2 * (high - low), high + 0.2 * (high - low)
    low[a.periodic], high[a.periodic] = -np.pi, np.pi
    far = np.arange(SAMPLES) % 3 == 0
    near[far] = rng.uniform(low, high, near[far].shape)
    # More steps near both ends of the range, where a polynomial in h strays most.
    dt = 0.35 / max(pace, 1.0) * np.clip(rng.beta(0.6, 0.6, SAMPLES), 1e-3, 1)
    return Ground(near[:, : a.states], near[:, a.states :], dt, np.where(far, FAR_WEIGHT, 1.0))


def _quickest_rate(field: Field, x: np.ndarray, u: np.ndarray) -> float:
    """The largest eigenvalue's size at a state where the field is brisk, but not at its briskest."""
    n, h = x.shape[1], 1e-3
    nudged = (x[:, None] + 1e-4 * np.vstack([np.zeros(n), np.eye(n)])).reshape(-1, n)
    rates = ((field.flow(nudged, u.repeat(n + 1, 0), np.full(len(nudged), h)) - nudged) / h).reshape(
        -1, n + 1, n
    )
    return float(
        np.quantile(np.abs(np.linalg.eigvals((rates[:, 1:] - rates[:, :1]) / 1e-4)).max(axis=1), 0.9)
    )


def state_units(field: Field, units: Units) -> tuple[np.ndarray, np.ndarray]:
    """The center and the spread (n,) that turn the field's states into the model's."""
    p, extra = field.outputs, (0, field.hidden)
    return np.pad(units.center[:p], extra), np.pad(units.spread[:p], extra, constant_values=1)


def sized(field: Field, size: dict[str, int]) -> Architecture:
    """A DeepONet with room for the field, unless ``size`` gives its width or depth."""
    shape: dict[str, Any] = {
        "width": len(field.inner) + SPARE_UNITS,
        "depth": 1,
        "trunk_width": 2,
        "trunk_depth": 1,
        "basis": 3,
        **size,
    }
    return replace(field.architecture, **shape)


def fit_operator(
    fields: list[Field],
    units: Units,
    ground: Ground,
    architecture: Architecture,
    iterations: int,
    rng: np.random.Generator,
    report: Report,
) -> tuple[Scaling, list[Weights]]:
    """The scaling, in the log's units, and the weights of a DeepONet for each of the ``fields``."""
    a, p = architecture, fields[0].outputs
    center, spread = state_units(fields[0], units)
    x, u = center + spread * ground.state, units.center[p:] + units.spread[p:] * ground.action
    dt = units.pace * ground.dt
    reached = [center + spread * field.flow(ground.state, ground.action, ground.dt) for field in fields]
    scaling = scaling_of(Transitions(x, u, dt, reached[0]), a)._replace(spread=spread)
    # The field's features are gain·(the branch net's) + shift.
    ends = [a.encode(end, end_u) for end, end_u in ((center, units.center[p:]), (spread, units.spread[p:]))]
    ends[0][: 2 * len(a.periodic)], ends[1][: 2 * len(a.periodic)] = 0, 1
    gain, shift = (
        np.where(scaling.width < 1e30, scaling.width, 0) / ends[1],
        (scaling.center - ends[0]) / ends[1],
    )

    fitted = []
    for field, after in zip(fields, reached, strict=True):
        samples = {"state": x, "action": u, "dt": dt, "next_state": after, "unit": dt / ground.weight}
        weights = _first_weights(a, field.inner[:, :-1] * gain, field.inner @ np.append(shift, 1), rng)
        left = _solve_last_layer(a, weights, scaling, samples)
        if left > CLOSE_ENOUGH:
            weights = _refine(a, weights, scaling, samples, left, iterations, rng, report)
        fitted.append(weights)
    return scaling, fitted


def _refine(
    a: Architecture,
    weights: Weights,
    scaling: Scaling,
    samples: dict[str, np.ndarray],
    error: float,
    iterations: int,
    rng: np.random.Generator,
    report: Report,
) -> Weights:
    """Levenberg-Marquardt on all the weights, from a start whose error is ``error``."""
    with jax.enable_x64():
        check, train = (
            Problem(StepError(a), weights, scaling, {name: array[rows] for name, array in samples.items()})
            for rows in (slice(CHUNK), slice(CHUNK, None))
        )
        flat = np.asarray(ravel_pytree(weights)[0])
        settings: dict[str, Any] = {"patience": 10, "prior": 0.01, "damping": error**2}
        result = levenberg_marquardt(train, check, flat, rng, report, iterations=iterations, **settings)
        return {name: np.array(array) for name, array in train.unravel(result.flat).items()}


def _first_weights(
    a: Architecture, kernel: np.ndarray, bias: np.ndarray, rng: np.random.Generator
) -> Weights:
    """A branch net whose units are plain tanh units, and a trunk net that gives 1, z and nearly z²."""
    weights = initial_weights(a, rng)
    weights["branch/u/kernel"][:, : len(bias)], weights["branch/u/bias"][: len(bias)] = kernel.T, bias
    weights["trunk/u/kernel"][:], weights["trunk/u/bias"][:] = [0.2, -0.2], 0.66
    # Where the two encodings are equal, the gates that mix them have no effect.
    for name in ("branch/v/kernel", "branch/v/bias", "trunk/v/kernel", "trunk/v/bias"):
        weights[name] = weights[name.replace("/v/", "/u/")].copy()
    weights["trunk/out/kernel"] = np.tile([[0, 0, -16.0], [0, 0, -16.0], [0, 1.0, 0]], a.states)
    weights["trunk/out/bias"] = np.tile([1.0, 0, 32 * np.tanh(0.66) - 0.25], a.states)
    return weights


def _solve_last_layer(
    a: Architecture, weights: Weights, scaling: Scaling, samples: dict[str, np.ndarray]
) -> float:
    """Set the branch net's last layer by linear least squares, and return the error that is left."""

    def last_inputs(net: str, z: np.ndarray) -> np.ndarray:
        return np.hstack(
            [np.tanh(z @ weights[f"{net}/u/kernel"] + weights[f"{net}/u/bias"]), z, np.ones((len(z), 1))]
        )

    def branch(sign: int) -> np.ndarray:
        features = a.encode(sign * samples["state"], sign * samples["action"])
        return last_inputs("branch", (features - scaling.center) / scaling.width)

    dt, unit = samples["dt"][:, None], samples["unit"][:, None]
    trunk = np.vstack([weights["trunk/out/kernel"], weights["trunk/out/bias"]])[:, : a.basis]
    tau = last_inputs("trunk", 2 * dt / scaling.max_step - 1) @ trunk * dt / unit
    beta = (branch(1) - branch(-1)) / 2 if a.mirror else branch(1)
    design = (beta[:, :, None] * tau[:, None]).reshape(len(dt), -1)
    target = (samples["next_state"] - samples["state"]) / (unit * scaling.scale)
    solution = np.linalg.solve(design.T @ design + 1e-6 * np.eye(design.shape[1]), design.T @ target)
    layer = solution.reshape(-1, a.basis, a.states).transpose(0, 2, 1).reshape(-1, a.states * a.basis)
    weights["branch/out/kernel"], weights["branch/out/bias"] = layer[:-1], layer[-1]
    return float(np.sqrt(np.mean((design @ solution - target) ** 2)))
