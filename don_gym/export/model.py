"""``Surrogate.step`` for export: the direct scheme under a held input, on the folded ``Network``."""

from functools import partial
from typing import Any

import numpy as np

from don_gym.compute.dynamics import Layer, Network
from don_gym.deeponet.architecture import Architecture
from don_gym.deeponet.folding import fold
from don_gym.deeponet.surrogate import Surrogate
from don_gym.export.block import Block, Port
from don_gym.export.tracing import Subroutine

MOST_SUBSTEPS = 1_000_000
"""A dt of more than so many longest steps is refused, since a wild one would otherwise never return."""


def model_block(model: Surrogate, precision: str) -> Block:
    """The step from "state", "action", "disturbance" and "dt", with "uncertainty" for an ensemble."""
    flow, n = flow_map(model, precision), len(model.state_names)

    def step(state: Any, action: Any, disturbance: Any, dt: Any) -> dict[str, Any]:
        reached = flow(state, np.concatenate([action, disturbance]), dt)
        return {"next_state": reached[:n], "uncertainty": reached[n]}

    spread = Port("uncertainty", 0.0, "how far the ensemble's members disagree about the step")
    names = ("state_names", "action_names", "disturbance_names", "units", "max_step", "domain")
    return Block(
        "model",
        "Advances the state by dt seconds, under inputs that are held for that time.",
        step,
        (Port("state", model.starts[0], "the model's state", model.state_names),),
        (*input_ports(model, "held over the step"), Port("dt", 0.0, "the step's length in seconds")),
        (spread,) * (model.members > 1),
        float(f"{model.max_step:.3g}"),
        model.units,
        {name: getattr(model, name) for name in names},
    )


def input_ports(model: Surrogate, when: str) -> tuple[Port, Port]:
    """The "action" and the "disturbance". Each starts at 0 if the data include that, or else mid-range."""
    low, high = model.domain[:, len(model.state_names) :]
    start = [0.0 if a <= 0 <= b else (a + b) / 2 for a, b in zip(low, high, strict=True)]
    action, disturbance = np.split(np.array(start), [len(model.action_names)])
    return (
        Port("action", action, f"the inputs, {when}", model.action_names),
        Port("disturbance", disturbance, f"the measured disturbances, {when}", model.disturbance_names),
    )


def flow_map(model: Surrogate, precision: str) -> Subroutine:
    """Maps states (..., n), inputs (..., m) and dts (...) to (..., n + 1): next states and their uncertainty.

    They are NaN for a dt that is negative, not a number, or too long.
    """
    a = model.architecture
    net = fold(a, model.scaling, model.weights, 1e-7 if precision == "float32" else 1e-12)
    members, n, rank, terms = net.series.shape
    series = net.series.transpose(3, 0, 2, 1).reshape(terms, -1)
    branches = [
        Subroutine(f"branch{i}", partial(_branch, a, net, i), (n,), (a.inputs,)) for i in range(members)
    ]

    def substep(carried: Any, u: Any, h: Any, tau: Any) -> Any:
        x = carried[:n]
        beta = np.stack([_coefficients(net, branch, x, u) for branch in branches])
        y = np.sum(beta * tau, axis=1) + net.offset
        changes = y * h if net.increment else y - x
        change = changes.mean(axis=0)
        spread = np.sqrt(np.mean(((changes - change) / net.spread) ** 2)) if members > 1 else 0.0
        return carried + np.append(change, spread)

    loop = Subroutine("substep", substep, (n + 1,), (a.inputs,), (), (members, rank, n))

    def flow(x: Any, u: Any, dt: Any) -> Any:
        ratio = dt / net.max_step
        # A float32 dt that stands for the longest step may lie just above it.
        count = np.maximum(np.ceil(ratio - 1e-9 if precision == "float64" else ratio * (1 - 2e-7)), 1.0)
        h, sound = dt / count, (dt >= 0) & (ratio <= MOST_SUBSTEPS)
        tau = _chebyshev(h * (2 / net.max_step) - 1.0, terms) @ series
        reached = loop.repeat(
            np.where(sound, count, 0.0), np.append(x, 0.0), u, h, tau.reshape(members, rank, n)
        )
        sound = sound & np.isfinite(reached).all()  # before a hard stop can hide an infinity
        return np.where(sound, np.append(np.clip(reached[:n], *model.limits), reached[n]), np.nan)

    return Subroutine("flow", flow, (n,), (a.inputs,), ())


def _chebyshev(z: Any, terms: int) -> Any:
    """(terms,), Chebyshev polynomials, doubled in each round: T[m + j] = 2·T[m]·T[j] - T[m - j]."""
    found = np.stack([1.0, z])
    while len(found) < terms:
        more = min(len(found) - 1, terms - len(found))
        found = np.append(found, 2.0 * found[-1] * found[1 : more + 1] - found[-2::-1][:more])
    return found[:terms]


def _branch(a: Architecture, net: Network, member: int, x: Any, u: Any) -> Any:
    def dense(layer: Layer, z: Any) -> Any:
        kernel, bias = layer.kernel[member], layer.bias[member]
        return z @ kernel + bias if kernel.any() else bias

    def activated(layer: Layer, z: Any) -> Any:
        return dense(layer, z) if layer.linear else np.tanh(dense(layer, z))

    held = np.concatenate([u, np.zeros((a.sensors - 1) * a.inputs)])
    z = features = (a.encode(x, held) - net.center) / net.width
    encoded = [activated(layer, features) for layer in net.encodings]
    first, second = encoded + [1.0, 0.0][len(encoded) :]
    for layer in net.hidden:
        z = activated(layer, z) * (first - second) + second
    return dense(net.out, np.concatenate([z, features]) if net.hidden else features)


def _coefficients(net: Network, branch: Subroutine, x: Any, u: Any) -> Any:
    """β (rank, n) of one member."""

    def slope(at: Any) -> Any:
        return (branch(at, u) - branch(-at, -u)) * 0.5 if net.mirror else branch(at, u)

    stages = [slope(x)]
    for step in net.stage_steps:
        stages.append(slope(x + stages[-1] * step))
    return np.concatenate(stages).reshape(-1, len(x))
