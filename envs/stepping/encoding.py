"""Turns a ``Setup`` into the arrays that the kernel reads."""

import math

import numpy as np

from don_gym.compute.bytecode import encode
from don_gym.compute.dynamics import Dynamics, from_equations
from don_gym.deeponet.folding import cheapest_dtype, compile_model
from don_gym.envs.setup import Setup
from don_gym.envs.signals.schedules import Schedule
from don_gym.envs.stepping import layout
from don_gym.envs.stepping.layout import CompiledTask
from don_gym.systems.system import System

TRUE_TOLERANCE = 1e-10
"""The local error allowed to a true env's integrator."""


def encode_dynamics(setup: Setup) -> Dynamics:
    """The equations or the network."""
    model = setup.model
    if isinstance(model, System):
        return from_equations(model.program, np.float32, TRUE_TOLERANCE)
    network = model.architecture, model.scaling, model.weights
    return compile_model(
        *network,
        cheapest_dtype(*network),
        stages=setup.method.stages() if setup.method else None,
        all_members=bool(
            setup.sample_member or setup.uncertainty_penalty or setup.uncertainty_limit < math.inf
        ),
    )


def encode_task(setup: Setup, dynamics: Dynamics, max_steps: float) -> tuple[CompiledTask, int]:
    """The task, and how many lines the dynamics' workspace needs for it."""
    rules, context, noise = setup.rules, setup.rules.context, setup.noise
    n, m, d = rules.starts.shape[-1], rules.action_limits.shape[1], context.disturbances.stop
    first, spare = int(dynamics.spec["values"][0]), len(dynamics.workspace()[0])
    inputs = spare - first + context.size - d + n
    told = [*range(n + m, n + m + d), *range(spare - first, spare - first + context.size - d)]
    rows = {name: [*range(n + m), *told] for name in ("reward", "potential")}
    rows |= {"observe": [*range(n), *told], "terminated": [*range(n)]}
    programs = {name: encode(getattr(rules, name), rows[name], inputs) for name in rows}
    results = first + inputs + max(map(len, programs.values()))

    schedules = [*setup.schedules, None, None][:2]
    lengths = [0 if schedule is None else len(schedule.durations) for schedule in schedules]
    values = vars(setup) | vars(rules) | vars(setup.clock)
    values |= {
        "max_steps": max_steps,
        "usual": rules.dt[1],
        "panel": setup.panel,
        "end_grid": setup.end_grid,
        "sample_member": setup.sample_member and setup.is_ensemble,
        "actions": m,
        "disturbances": d,
        "setpoints": len(rules.tracked),
        "previous": len(rules.move_weights),
        "sensors": len(np.trim_zeros(noise.sensor, "b")) if noise else 0,
        "disturbance_rows": lengths[layout.DISTURBANCES],
        "setpoint_rows": lengths[layout.SETPOINTS],
        "spare": spare,
        "inputs": inputs,
        "results": results,
    }
    limits = np.hstack([rules.state_limits, rules.action_limits, rules.observation_limits])
    scales = np.append(noise.sensor if noise else np.zeros(n), rules.move_weights)
    task = CompiledTask(
        spec=np.array([tuple(values[name] for name in layout.TASK_SPEC.names or ())], layout.TASK_SPEC),
        starts=np.array(rules.starts, float, order="C"),
        limits=np.array([*limits, np.pad(scales, (0, limits.shape[1] - len(scales)))], float, order="C"),
        domain=setup.domain(),
        quadrature=setup.quadrature(),
        schedules=_table([schedule for schedule in schedules if schedule is not None]),
        noise=np.array(noise.process if noise else np.zeros((0, n, n)), float, order="C"),
        **programs,
    )
    return task, results - first + len(rules.observe.outputs) + 1


def _table(schedules: list[Schedule]) -> np.ndarray:
    width = max((each.values.shape[1] for each in schedules), default=0)
    table, at = np.zeros((sum(len(each.durations) for each in schedules), layout.VALUES + width)), 0
    for values, durations, first_rows in schedules:
        rows, count = table[at : at + len(durations)], len(durations)
        rows[:, layout.DURATION], rows[:, layout.VALUES : layout.VALUES + values.shape[1]] = durations, values
        rows[:, layout.FIRST_ROW] = at + first_rows[np.arange(count) * len(first_rows) // count]
        at += count
    return table
