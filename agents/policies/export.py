"""Trained policies as blocks for export: the whole ``Controller``, or the network alone."""

import math
from functools import partial
from typing import Any

import numpy as np

from don_gym.agents.control.law import Law
from don_gym.agents.control.offset_free import FilteredLaw
from don_gym.agents.policies.actor import Actor, stretch
from don_gym.agents.policies.controller import control_law
from don_gym.agents.policies.policy import Policy
from don_gym.data.original import Original
from don_gym.deeponet.kalman import Memory
from don_gym.errors import InputError
from don_gym.export.block import Block, Port
from don_gym.export.model import flow_map
from don_gym.export.tracing import NAMESPACE, Subroutine

_PLANS = (
    "{} plans as it acts, so it has no network to export. Train with --algo svg, which learns a network for "
    "the same task, or with --algo pid. Or export its model with --part model."
)


def why_no_controller(policy: Policy) -> str:
    """What keeps a network from running inside a ``Controller``, if anything does."""
    if policy.model is None:
        return "has no model to estimate the state with"
    return "picks from choices" if policy._original and policy._original.actions.discrete else ""


def controller_block(policy: Policy, precision: str) -> Block:
    """``Controller.step``. Its memory is one vector, which is all zeros before the first step."""
    law = control_law(policy)
    if not law.exportable:
        raise InputError(_PLANS.format(policy.algo))
    model, flow, shapes = (
        law.model,
        flow_map(law.model, precision),
        {k: np.shape(v) for k, v in law.initial.items()},
    )
    tools = {"flow": lambda *args: flow(*args)[..., :-1], "xp": NAMESPACE}
    ends = np.cumsum([1, *map(math.prod, shapes.values())])
    low, high = law.problem.setpoint_limits

    def packed(parts: Memory) -> Any:
        return np.concatenate(
            [[1.0], *(np.broadcast_to(parts[k], shape).ravel() for k, shape in shapes.items())]
        )

    def start(memory: Any, readings: Any, disturbance: Any, setpoint: Any, applied: Any) -> Any:
        first = packed(law.start(readings, disturbance, setpoint, applied, **tools))
        # As in Python, the first step needs each set point that the task leaves open.
        return np.where(np.all(np.isfinite(setpoint) | (low == high)), first, np.nan)

    def step(
        memory: Any, dt: Any, readings: Any, disturbance: Any, setpoint: Any, applied: Any
    ) -> dict[str, Any]:
        given, fresh = (readings, disturbance, setpoint, applied), memory[0] == 0
        memory = Subroutine("start", start, memory.shape, *(x.shape for x in given)).repeat(
            fresh, memory, *given
        )
        parts = {k: memory[a:b].reshape(shapes[k]) for k, a, b in zip(shapes, ends, ends[1:], strict=False)}
        parts, action, status = law.step(parts, np.where(fresh, 0.0, dt), *given, **tools)
        return {"next_memory": packed(parts), "action": action, **status}

    inputs, outputs = _controller_ports(law)
    return Block(
        "controller",
        "Takes in the readings, and gives the actions to apply from now until the next step.",
        step,
        (Port("memory", np.zeros(ends[-1]), "the controller's own; all zeros before the first step"),),
        inputs,
        outputs,
        law.dt,
        model.units,
        {"algo": policy.algo, "dt": law.dt, "units": model.units},
    )


def _controller_ports(law: Law) -> tuple[tuple[Port, ...], tuple[Port, ...]]:
    problem, actions, names = law.problem, law.action_names, law.model.state_names
    watched, setpoints = law.reading_names + actions + law.disturbance_names, problem.setpoint_limits
    estimated = names if isinstance(law, FilteredLaw) else law.reading_names
    given = partial(Port, optional=True)
    inputs = (
        Port("dt", law.dt, "the seconds since the last step; the first step takes it as 0"),
        given(
            "readings",
            law.model.starts.mean(axis=0)[: problem.outputs],
            "the outputs now, NaN if missing",
            law.reading_names,
        ),
        given(
            "disturbance",
            problem.disturbances,
            "the measured disturbances, NaN if unchanged",
            law.disturbance_names,
        ),
        given(
            "setpoint",
            setpoints.mean(axis=0),
            "the set points, NaN if unchanged",
            law.setpoint_names,
            "setpoint.",
            limits=setpoints,
        ),
        given(
            "applied",
            np.full(len(actions), np.nan),
            "the actions that the plant really had, NaN if as asked; in the first step, those to start from",
            actions,
            "applied.",
        ),
    )
    outputs = (
        Port("action", law.action_limits[0], "the actions to apply", actions, limits=law.action_limits),
        Port("in_domain", 1.0, "1 if the plant is within the range of the model's data, else 0"),
        Port("outside", np.zeros(len(watched)), "1 for each value beyond that range", watched, "outside."),
        Port("estimate", np.zeros(len(estimated)), "the estimated state", estimated, "estimate."),
    )
    return inputs, outputs


def network_block(policy: Policy) -> Block:
    """From "observation" to the deterministic "action", the physical "input", and under ``agent_dt`` "dt"."""
    actor, clock, limits = policy.controller, policy.clock, policy.rules.action_limits
    if not isinstance(actor, Actor):
        if not actor.law.exportable:
            raise InputError(_PLANS.format(policy.algo))
        raise InputError(f"{policy.algo} has no network. Export it with --part controller.")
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
