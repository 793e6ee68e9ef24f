"""A trained policy's deterministic action as an ONNX graph."""

from typing import Any

import numpy as np

from don_gym.agents.policies.actor import Actor
from don_gym.agents.policies.policy import Policy
from don_gym.errors import InputError
from don_gym.export.graph import Graph, Value

_ACTIVATIONS = {
    "relu": lambda x: x.graph.op("Max", x, 0.0),
    "tanh": lambda x: x.graph.op("Tanh", x),
    "silu": lambda x: x * (x.graph.op("Tanh", x * 0.5) + 1.0) * 0.5,
}


def export_policy(policy: Policy, precision: str = "mixed") -> Any:
    """The graph from "observation" to "action", the physical "input", and under ``agent_dt`` "dt"."""
    actor, clock, limits = policy.controller, policy.clock, policy.rules.action_limits
    if not isinstance(actor, Actor):
        raise InputError(f"{policy.algo} plans as it acts, so it has no network to export. Export its model.")
    graph, m = Graph(precision), limits.shape[1]
    x = ((graph.input("observation", len(actor.center)) - actor.center) / actor.scale).clip(
        -actor.clip, actor.clip
    )
    for kernel, bias in actor.layers[:-1]:
        x = _ACTIVATIONS[actor.activation](x @ kernel + bias)
    kernel, bias = (part[..., : actor.actions] for part in actor.layers[-1])
    action = graph.op("Tanh", x @ kernel + bias) if actor.squash else (x @ kernel + bias).clip(-1.0, 1.0)
    graph.output("action", action if actor.output is None else _stretch(action, actor.output), actor.actions)
    graph.output("input", _stretch(action.columns(range(m)), limits), m)
    if clock.agent_dt:
        last = graph.op("Squeeze", action.columns([m]), graph.integers([1]))
        graph.output("dt", _stretch(last, (clock.low, clock.high)))
    timing = vars(clock) | {"function": None}
    return graph.finish("policy", {"algo": policy.algo, "task": policy.task, "clock": timing})


def _stretch(action: Value, limits: Any) -> Value:
    low, high = np.asarray(limits, float)
    return (action * ((high - low) / 2) + (high + low) / 2).clip(low, high)
