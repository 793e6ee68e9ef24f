"""Trained policies as blocks for export."""

from dataclasses import replace
from typing import Any

import numpy as np

from don_gym.agents.policies.actor import Actor, stretch
from don_gym.agents.policies.policy import Policy
from don_gym.errors import InputError
from don_gym.export.block import Block, Port


def network_block(policy: Policy) -> Block:
    """From "observation" to the deterministic "action", the physical "input", and under ``agent_dt`` "dt"."""
    actor, clock, limits = policy.controller, policy.clock, policy.rules.action_limits
    if not isinstance(actor, Actor):
        raise InputError(f"{policy.algo} plans as it acts, so it has no network to export. Export its model.")
    m = limits.shape[1]

    def step(observation: Any) -> dict[str, Any]:
        unit = replace(actor, output=None).act(observation, None)
        return {
            "action": unit if actor.output is None else stretch(unit, actor.output),
            "input": stretch(unit[:m], limits),
            "dt": stretch(unit[-1], (clock.low, clock.high)),
        }

    outputs = (
        Port("action", np.zeros(actor.actions), "the action, as the env takes it"),
        Port("input", limits.mean(axis=0), "the physical input that it stands for"),
        *[Port("dt", clock.high, "the seconds until the next decision")] * clock.agent_dt,
    )
    return Block(
        "policy",
        "Chooses the action for an observation.",
        step,
        (),
        (Port("observation", actor.center, "as the env gives it"),),
        outputs,
        clock.typical,
        facts={"algo": policy.algo, "task": policy.task, "clock": vars(clock) | {"function": None}},
    )
