"""``Surrogate.step`` for export: the direct scheme under a held input. ``deeponet/network.py`` defines it."""

from functools import partial
from typing import Any

import numpy as np

from don_gym.deeponet.architecture import STAGE_TIMES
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
        model.max_step,
        model.units,
        {name: getattr(model, name) for name in names},
    )


def input_ports(model: Surrogate, when: str) -> tuple[Port, Port]:
    """The "action" and the "disturbance", which start in the middle of the data's range."""
    middle = np.nan_to_num(model.domain[:, len(model.state_names) :], posinf=0, neginf=0).mean(axis=0)
    action, disturbance = np.split(middle, [len(model.action_names)])
    return (
        Port("action", action, f"the inputs, {when}", model.action_names),
        Port("disturbance", disturbance, f"the measured disturbances, {when}", model.disturbance_names),
    )


def flow_map(model: Surrogate, precision: str) -> Subroutine:
    """Maps states (..., n), inputs (..., m) and dts (...) to (..., n + 1): the next state and its uncertainty.

    The state is NaN for a dt that is negative, not a number, or too long.
    """
    a, scaling, members = model.architecture, model.scaling, range(model.members)
    n, basis = a.states, (model.members, a.states, a.basis)
    nets = [Subroutine(f"branch{i}", partial(_branch, model, i), (n,), (a.inputs,)) for i in members]

    def substep(carried: Any, u: Any, h: Any, tau: Any) -> Any:
        x = carried[:n]
        beta = np.stack([_coefficients(model, net, x, u) for net in nets])
        output = np.sum(beta * tau, axis=-1) * scaling.scale
        changes = output * h if a.form == "increment" else output + scaling.offset - x
        change = changes.mean(axis=0)
        spread = np.sqrt(np.mean(((changes - change) / scaling.spread) ** 2)) if len(nets) > 1 else 0.0
        return carried + np.append(change, spread)

    loop = Subroutine("substep", substep, (n + 1,), (a.inputs,), (), basis)

    def trunk(h: Any) -> Any:
        time = h[None] * (2 / model.max_step) - 1.0
        return np.stack([_mlp(model, i, "trunk", a.trunk_depth, time) for i in members]).reshape(basis)

    def flow(x: Any, u: Any, dt: Any) -> Any:
        ratio = dt / model.max_step
        # A float32 dt that stands for the longest step may lie just above it.
        count = np.maximum(np.ceil(ratio - 1e-9 if precision == "float64" else ratio * (1 - 2e-7)), 1.0)
        h, sound = dt / count, (dt >= 0) & (ratio <= MOST_SUBSTEPS)
        reached = loop.repeat(np.where(sound, count, 0.0), np.append(x, 0.0), u, h, trunk(h))
        sound = sound & np.isfinite(reached).all()  # before a hard stop can hide an infinity
        return np.where(sound, np.append(np.clip(reached[:n], *model.limits), reached[n]), np.nan)

    return Subroutine("flow", flow, (n,), (a.inputs,), ())


def _mlp(model: Surrogate, member: int, net: str, depth: int, x: Any) -> Any:
    """The modified MLP."""

    def dense(name: str, z: Any) -> Any:
        kernel, bias = (model.weights[f"{net}/{name}/{part}"][member] for part in ("kernel", "bias"))
        return z @ kernel + bias if kernel.any() else bias

    u, v, z = np.tanh(dense("u", x)), np.tanh(dense("v", x)), x
    for i in range(depth):
        z = v + np.tanh(dense(f"hidden{i}", z)) * (u - v)
    return dense("out", np.concatenate([z, x]))


def _branch(model: Surrogate, member: int, x: Any, u: Any) -> Any:
    a, scaling = model.architecture, model.scaling
    profile = np.concatenate([u, np.zeros((a.sensors - 1) * a.inputs)])
    return _mlp(model, member, "branch", a.depth, (a.encode(x, profile) - scaling.center) / scaling.width)


def _coefficients(model: Surrogate, net: Subroutine, x: Any, u: Any) -> Any:
    """β (n, q) of one member."""
    a, stages = model.architecture, list[Any]()
    for time in STAGE_TIMES[a.stages]:
        at = x + stages[-1] * (time * model.max_step * model.scaling.scale) if stages else x
        stages.append((net(at, u) - net(-at, -u)) * 0.5 if a.mirror else net(at, u))
    return np.stack(stages, axis=-1).reshape(a.states, a.basis)
