"""Trained policies as blocks for export."""

from typing import Any

import numpy as np

from don_gym.agents.policies.actor import Actor, stretch
from don_gym.agents.policies.policy import Policy
from don_gym.data.original import Original
from don_gym.errors import InputError
from don_gym.export.block import Block, Port


def network_block(policy: Policy) -> Block:
    """From "observation" to the deterministic "action", the physical "input", and under ``agent_dt`` "dt"."""
    actor, clock, limits = policy.controller, policy.clock, policy.rules.action_limits
    if not isinstance(actor, Actor):
        raise InputError(f"{policy.algo} plans as it acts, so it has no network to export. Export its model.")
    m, original = limits.shape[1], policy._original

    def own(unit: Any) -> Any:
        if original:
            return _own_action(original, unit)
        return unit if actor.output is None else stretch(unit, actor.output)

    def step(observation: Any) -> dict[str, Any]:
        unit = actor.unit_actions(observation, None)
        unit = original.snap(unit) if original else unit
        dt = stretch(unit[-1], (clock.low, clock.high))
        return {"action": own(unit), "input": stretch(unit[:m], limits), "dt": dt}

    outputs = (
        Port("action", own(np.zeros(actor.actions)), "the action as the env takes it, flattened"),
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


def _own_action(original: Original, unit: Any) -> Any:
    """``original.from_unit`` of a snapped action, as one vector: a choice gives its option's number."""
    columns, spans, at, entries = stretch(unit, original.action_limits), dict(original.actions.choices), 0, []
    for lowest in _entries(original.from_unit(-np.ones(len(unit)))):
        if at in spans:
            scores = unit[at : (at := spans[at])]
            entries.append(float(lowest) + (scores.argmax(-1) if len(scores) > 1 else scores[0] > 0))
        else:
            entries.append(columns[at] if lowest.dtype.kind == "f" else np.rint(columns[at]))
            at += 1
    return np.stack(entries)


def _entries(value: Any) -> list[np.generic]:
    """The numbers in a member of a space, however nested."""
    if isinstance(value, dict | tuple):
        return [x for part in (value.values() if isinstance(value, dict) else value) for x in _entries(part)]
    return list(np.ravel(value))
