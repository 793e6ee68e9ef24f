"""The one compiled call that resets or steps any number of envs. A single env is a batch of one.

Arrays have the envs along their last axis, padded to whole tiles, so that all the work is on lanes.
"""

from typing import Any

import numpy as np

from don_gym.compute.dense_output import copy_rows
from don_gym.compute.dynamics import LANES
from don_gym.compute.interpreter import run
from don_gym.compute.jit import inline, inner
from don_gym.compute.simd.functions import clip, exp
from don_gym.compute.simd.lanes import (
    anywhere,
    fill,
    in_lane,
    lane_bits,
    load,
    lowest_bit,
    scatter,
    store,
    where,
)
from don_gym.compute.simd.random import scramble, to_unit
from don_gym.envs.stepping.integration import advance, within_domain
from don_gym.envs.stepping.layout import (
    CLOCK,
    COMING,
    DISCOUNT,
    DT,
    ENDED,
    EPISODE,
    EPISODES,
    IN_DOMAIN,
    LIVE,
    MEMBER,
    ORDERED,
    REACHED,
    RESET,
    RESET_TO_STATE,
    REWARD,
    SAME_STEP,
    SETPOINTS,
    SIGNALS,
    STATE,
    STEP,
    STEPS,
    TERMINATED,
    TIME,
    TRUNCATED,
    UNCERTAINTY,
)
from don_gym.envs.stepping.rows import draw, get, put, update
from don_gym.envs.stepping.sharing import claim, finish, finished, give_way, post, posted
from don_gym.envs.stepping.signals import draw_sensor_errors, follow, start_schedules

_PATIENCE = 1000
"""How often a worker looks at an idle board before it goes to sleep: about half a millisecond."""


@inline
def _draw_dt(rules: Any, envs: Any, streams: Any, tile: int, mask: Any) -> None:
    share = to_unit(draw(streams, EPISODE, tile, mask))
    update(envs, COMING, tile, mask, rules.low + (rules.high - rules.low) * share)


@inline
def _shortened(dt: Any, left: Any) -> Any:
    return where((left > 0.0) & (left < dt * (1 - 1e-6)), left, dt)


@inner
def _restart(spec: Any, task: Any, envs: Any, streams: Any, memory: Any, tile: int, keep_state: bool) -> None:
    rules, ended, (boxes, _, n), first = (
        task.spec[0],
        get(envs, ENDED, tile) > 0.0,
        task.starts.shape,
        tile * LANES,
    )
    # Each episode has streams of its own, so paired envs stay paired after episodes of unequal length.
    seed = draw(streams, EPISODES, tile, ended)
    update(streams, EPISODE, tile, ended, seed)
    update(streams, SIGNALS, tile, ended, scramble(seed))
    store(memory, 0, to_unit(draw(streams, EPISODE, tile, ended)) * boxes)
    for i in range(n):
        share = to_unit(draw(streams, EPISODE, tile, ended))
        lanes = 0 if keep_state else lane_bits(ended)
        while lanes:
            lane, lanes = lowest_bit(lanes), lanes & (lanes - 1)
            low, high = task.starts[int(memory[0, lane]), 0, i], task.starts[int(memory[0, lane]), 1, i]
            envs[STATE + i, first + lane] = low + (high - low) * in_lane(share, lane)
    for i in range(n, n + rules.actions):
        middle = (task.limits[0, i] + task.limits[1, i]) / 2
        update(envs, STATE + i, tile, ended, middle)
        if rules.previous:
            update(
                envs, STATE + i + rules.actions + rules.disturbances + rules.setpoints, tile, ended, middle
            )
    update(envs, CLOCK, tile, ended, 0.0)
    update(envs, STEPS, tile, ended, 0.0)
    _draw_dt(rules, envs, streams, tile, ended)
    if rules.disturbance_rows or rules.setpoint_rows:
        start_schedules(task, envs, streams, memory, tile, ended)
    if rules.sample_member:
        share = to_unit(draw(streams, SIGNALS, tile, ended))
        update(envs, MEMBER, tile, ended, 1.0 + np.floor(share * spec.members))


@inline
def _set_inputs(task: Any, envs: Any, tile: int, n: int, going: Any) -> Any:
    """Turn the actions into inputs in the lanes that are ``going``, and return the cost of moving them."""
    rules, limits, cost = task.spec[0], task.limits, fill(0.0)
    action, previous = len(envs) - rules.actions - rules.agent_dt, _context(rules, n) + _exogenous(rules)
    for i in range(rules.actions):
        middle, half = (limits[1, n + i] + limits[0, n + i]) / 2, (limits[1, n + i] - limits[0, n + i]) / 2
        value = middle + half * clip(get(envs, action + i, tile), -1.0, 1.0)
        update(envs, STATE + n + i, tile, going, value)
        if rules.previous:
            move = value - get(envs, previous + i, tile)
            cost += limits[2, n + i] * move * move
            update(envs, previous + i, tile, going, value)
    return cost


@inline
def _step_length(rules: Any, envs: Any, streams: Any, tile: int, going: Any) -> Any:
    """The length of this step: zero in the lanes that are not ``going``."""
    dt, ordered = get(envs, COMING, tile), get(envs, ORDERED, tile)
    if rules.agent_dt:
        dt = rules.low + (rules.high - rules.low) / 2 * (
            clip(get(envs, len(envs) - 1, tile), -1.0, 1.0) + 1.0
        )
    _draw_dt(rules, envs, streams, tile, going)
    return where(
        going, _shortened(where(ordered > 0.0, ordered, dt), rules.horizon - get(envs, CLOCK, tile)), 0.0
    )


@inline
def _context(rules: Any, n: int) -> int:
    """The row of ``envs`` at which the context starts."""
    return STATE + n + rules.actions


@inline
def _exogenous(rules: Any) -> int:
    return rules.disturbances + rules.setpoints


@inline
def _load_context(spec: Any, rules: Any, envs: Any, memory: Any, tile: int) -> None:
    context, inputs = _context(rules, spec.states), spec.values + spec.states + rules.actions
    for i in range(rules.disturbances):
        store(memory, inputs + i, get(envs, context + i, tile))
    for i in range(rules.setpoints + rules.previous):
        store(memory, rules.spare + i, get(envs, context + rules.disturbances + i, tile))


@inline
def _observe(
    spec: Any, task: Any, envs: Any, streams: Any, memory: Any, out: Any, tile: int, changed: Any
) -> None:
    """Report the observation of the state in ``values``. Lanes that ``changed`` get new sensor errors."""
    rules, limits, n, width = task.spec[0], task.limits, spec.states, out.observation.shape[2]
    _load_context(spec, rules, envs, memory, tile)
    if rules.sensors:
        errors = _context(rules, n) + _exogenous(rules) + rules.previous
        draw_sensor_errors(task, envs, streams, memory, tile, changed, errors)
        for i in range(rules.sensors):
            store(memory, spec.values + i, load(memory, spec.values + i) + get(envs, errors + i, tile))
    run(task.observe, memory, spec.values, rules.inputs, rules.results)
    for i in range(width):
        if i < width - rules.observe_dt:
            column = n + rules.actions + i
            value = clip(load(memory, rules.results + i), limits[0, column], limits[1, column])
        else:
            value = _shortened(get(envs, COMING, tile), rules.horizon - get(envs, CLOCK, tile))
        scatter(out.observation, tile * LANES * width + i, width, value)


@inner
def _visit(
    dynamics: Any, task: Any, envs: Any, streams: Any, memory: Any, net: Any, out: Any, tile: int, mode: int
) -> bool:
    """Reset or step one tile of envs, and report in block 0. Returns whether an episode has ended."""
    spec, rules, limits, numbers = dynamics.spec[0], task.spec[0], task.limits, out.numbers
    n, stepping, live = spec.states, mode < RESET, get(envs, LIVE, tile) > 0.0
    fresh = get(envs, ENDED, tile) > (1.0 if mode in (STEP, SAME_STEP) else 0.0)
    if anywhere(fresh):
        _restart(spec, task, envs, streams, memory, tile, mode == RESET_TO_STATE)
    going = live & ~fresh if stepping else live & ~live
    cost = _set_inputs(task, envs, tile, n, going)
    asked = _step_length(rules, envs, streams, tile, going)
    for i in range(n + rules.actions):
        store(memory, spec.values + i, get(envs, STATE + i, tile))
    _load_context(spec, rules, envs, memory, tile)
    copy_rows(memory, spec.values, spec.state, n)
    store(memory, spec.member, get(envs, MEMBER, tile))

    inside = within_domain(spec, task, memory)
    dt, reward, doubt, terminated, stayed = advance(dynamics, task, envs, streams, memory, net, tile, asked)
    if rules.setpoint_rows:  # only now, so that a step is rewarded for the set point that the agent saw
        follow(task, envs, memory, tile, np.int64(SETPOINTS), dt, rules.spare)
    discount = exp(-rules.discount_rate * dt) if rules.discount_rate else fill(1.0)
    reward += where(terminated, rules.terminal_reward * discount, 0.0) - rules.uncertainty_penalty * doubt
    time, steps = get(envs, CLOCK, tile) + dt, get(envs, STEPS, tile) + where(going, 1.0, 0.0)
    time = where(abs(time - rules.horizon) <= 2e-6 * dt, rules.horizon, time)
    truncated = ~terminated & ((time >= rules.horizon) | (doubt > rules.uncertainty_limit))
    truncated = going & (truncated | (steps >= rules.max_steps))  # as TimeLimit does, even on termination
    put(envs, CLOCK, tile, time)
    put(envs, STEPS, tile, steps)
    put(envs, ENDED, tile, terminated | truncated)

    # A reset of some envs leaves what the step before it reported about the others.
    changed = going | fresh
    update(numbers, TIME, tile, changed, time)
    update(numbers, DT, tile, changed, dt)
    update(numbers, DISCOUNT, tile, changed, discount)
    update(numbers, UNCERTAINTY, tile, changed, doubt)
    update(out.flags, IN_DOMAIN, tile, changed, inside & stayed)
    if stepping:
        put(numbers, REWARD, tile, where(going, reward - cost - rules.switch_cost, 0.0))
        put(out.flags, TERMINATED, tile, terminated)
        put(out.flags, TRUNCATED, tile, truncated)
    for i in range(n):
        state = load(memory, spec.state + i)
        state = where(going, clip(state, limits[0, i], limits[1, i]), state)
        store(memory, spec.values + i, state)
        put(envs, STATE + i, tile, state)
        put(numbers, REACHED + i, tile, state)
    for i in range(_exogenous(rules)):
        put(numbers, REACHED + n + i, tile, get(envs, _context(rules, n) + i, tile))
    _observe(spec, task, envs, streams, memory, out, tile, changed)
    return anywhere(terminated | truncated)


@inner
def _keep_ends(out: Any, tile: int) -> None:
    for row in range(out.numbers.shape[1]):
        put(out.numbers, out.numbers.shape[1] + row, tile, get(out.numbers, row, tile))
    for row in range(out.flags.shape[1]):
        put(out.flags, out.flags.shape[1] + row, tile, get(out.flags, row, tile))
    width, tiles = out.observation.shape[2], out.observation.shape[1] // LANES
    for row in range(tile * width, (tile + 1) * width):
        store(out.observation, tiles * width + row, load(out.observation, row))


def call(
    dynamics: Any,
    task: Any,
    envs: Any,
    streams: Any,
    board: Any,
    memory: Any,
    net: Any,
    thread: int,
    out: Any,
    mode: int,
) -> bool:
    """Thread 0 does one call, with any help that it gets. Any other helps until no call has come for a while.

    Returns False, having changed nothing, if an action is not finite.
    """
    if thread == 0:
        tiles, actions = envs.shape[1] // LANES, task.spec[0].actions + task.spec[0].agent_dt
        for row in range((len(envs) - actions) * tiles, len(envs) * tiles if mode < RESET else 0):
            if anywhere(~(abs(load(envs, row)) < np.inf)):
                return False
        post(board, out, mode)
    idle = 0
    while idle < _PATIENCE if thread else not finished(board):
        first, stop = claim(board, thread)
        if first == stop:
            give_way()
            idle += 1
            continue
        out, mode = posted(board, out)
        for tile in range(first, stop):
            if _visit(dynamics, task, envs, streams, memory, net, out, tile, mode) and mode == SAME_STEP:
                _keep_ends(out, tile)
                _visit(dynamics, task, envs, streams, memory, net, out, tile, np.int64(RESET))
        finish(board, stop - first)
        idle = 0
    return True
