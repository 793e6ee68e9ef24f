"""The one compiled call that resets or steps any number of envs. A single env is a batch of one.

Arrays have the envs along their last axis, padded to whole tiles, so that all the work is on lanes.
"""

from typing import Any, NamedTuple

import numpy as np

from don_gym.compute.dense_output import copy_rows
from don_gym.compute.dynamics import LANES
from don_gym.compute.functions import clip, exp
from don_gym.compute.interpreter import run
from don_gym.compute.jit import inline, inner
from don_gym.compute.lanes import anywhere, fill, load, scatter, store, where
from don_gym.compute.random import scramble, tick, to_unit
from don_gym.envs.stepping.integration import advance, within_domain

STEP, NEXT_STEP, SAME_STEP, RESET, RESET_TO_STATE = range(5)
"""What a call does: step, with no autoreset or with one of two kinds; or reset the envs marked ENDED."""
LIVE, ENDED, CLOCK, COMING, ORDERED, STATE = range(6)
"""The rows of ``envs``: 1 except in the padding; 1 once an episode is over; the time; the coming dt, before
the horizon shortens it; the caller's dt, or 0; and from STATE the state, the last input and the action."""
REWARD, TIME, DT, DISCOUNT, UNCERTAINTY, REACHED = range(6)
"""The rows of ``Outcome.numbers``; the state starts at REACHED."""
TERMINATED, TRUNCATED, IN_DOMAIN = range(3)
"""The rows of ``Outcome.flags``."""

_NUMBERS = (
    "low high horizon discount_rate switch_cost usual terminal_reward uncertainty_penalty uncertainty_limit"
)
TASK_SPEC = np.dtype([(name, "f8") for name in _NUMBERS.split()] + [("agent_dt", "i8"), ("observe_dt", "i8")])


class CompiledTask(NamedTuple):
    """A ``Setup``'s rules and clock, as arrays."""

    spec: np.ndarray
    reward: np.ndarray
    observe: np.ndarray
    terminated: np.ndarray
    starts: np.ndarray
    limits: np.ndarray
    """(2, n + m + observed values): of the state, the input and the observation."""
    domain: np.ndarray
    quadrature: np.ndarray


class Outcome(NamedTuple):
    """What a call reports. Under SAME_STEP a second block holds the ends of the episodes that were reset."""

    observation: np.ndarray
    """(blocks, envs, observed values) float32."""
    numbers: np.ndarray
    """(blocks, 5 + n, envs)."""
    flags: np.ndarray
    """(blocks, 3, envs) uint8."""


@inline
def _get(array: Any, row: int, tile: int) -> Any:
    return load(array, row * (array.shape[-1] // LANES) + tile)


@inline
def _set(array: Any, row: int, tile: int, value: Any) -> None:
    store(array, row * (array.shape[-1] // LANES) + tile, value)


@inline
def _update(array: Any, row: int, tile: int, mask: Any, value: Any) -> None:
    _set(array, row, tile, where(mask, value, _get(array, row, tile)))


@inline
def _draw(streams: Any, row: int, tile: int, mask: Any) -> Any:
    counter = tick(_get(streams, row, tile))
    _update(streams, row, tile, mask, counter)
    return scramble(counter)


@inline
def _plan(rules: Any, envs: Any, streams: Any, tile: int, mask: Any) -> None:
    _update(
        envs,
        COMING,
        tile,
        mask,
        rules.low + (rules.high - rules.low) * to_unit(_draw(streams, 1, tile, mask)),
    )


@inline
def _shortened(dt: Any, left: Any) -> Any:
    return where((left > 0.0) & (left < dt * (1 - 1e-6)), left, dt)


@inner
def _restart(task: Any, envs: Any, streams: Any, memory: Any, tile: int, keep_state: bool) -> None:
    ended, (boxes, _, n), first = _get(envs, ENDED, tile) > 0.0, task.starts.shape, tile * LANES
    # Each episode has a stream of its own, so twins stay paired after episodes of unequal length.
    _update(streams, 1, tile, ended, _draw(streams, 0, tile, ended))
    store(memory, 0, to_unit(_draw(streams, 1, tile, ended)) * boxes)
    for i in range(n):
        store(memory, 1, to_unit(_draw(streams, 1, tile, ended)))
        for lane in range(0 if keep_state else LANES):
            if envs[ENDED, first + lane]:
                low, high = task.starts[int(memory[0, lane]), 0, i], task.starts[int(memory[0, lane]), 1, i]
                envs[STATE + i, first + lane] = low + (high - low) * memory[1, lane]
    for i in range(n, task.domain.shape[1]):
        _update(envs, STATE + i, tile, ended, (task.limits[0, i] + task.limits[1, i]) / 2)
    _update(envs, CLOCK, tile, ended, 0.0)
    _plan(task.spec[0], envs, streams, tile, ended)


@inline
def _take_orders(task: Any, envs: Any, streams: Any, tile: int, n: int, going: Any) -> Any:
    """Turn the actions into inputs, and return the step's length: zero in lanes that are not ``going``."""
    rules, limits, m = task.spec[0], task.limits, task.domain.shape[1] - n
    for i in range(n, n + m):
        middle, half = (limits[1, i] + limits[0, i]) / 2, (limits[1, i] - limits[0, i]) / 2
        _update(
            envs, STATE + i, tile, going, middle + half * clip(_get(envs, STATE + m + i, tile), -1.0, 1.0)
        )
    dt, ordered = _get(envs, COMING, tile), _get(envs, ORDERED, tile)
    if rules.agent_dt:
        dt = rules.low + (rules.high - rules.low) / 2 * (
            clip(_get(envs, STATE + n + 2 * m, tile), -1.0, 1.0) + 1.0
        )
    _plan(rules, envs, streams, tile, going)
    return where(
        going, _shortened(where(ordered > 0.0, ordered, dt), rules.horizon - _get(envs, CLOCK, tile)), 0.0
    )


@inner
def _visit(
    dynamics: Any, task: Any, envs: Any, streams: Any, memory: Any, net: Any, out: Any, tile: int, mode: int
) -> bool:
    """Reset or step one tile of envs, and report in block 0. Returns whether an episode has ended."""
    spec, rules, limits, numbers = dynamics.spec[0], task.spec[0], task.limits, out.numbers
    n, size, stepping = spec.states, task.domain.shape[1], mode < RESET
    live, fresh = (
        _get(envs, LIVE, tile) > 0.0,
        _get(envs, ENDED, tile) > (1.0 if mode in (STEP, SAME_STEP) else 0.0),
    )
    if anywhere(fresh):
        _restart(task, envs, streams, memory, tile, mode == RESET_TO_STATE)
    going = live & ~fresh if stepping else live & ~live
    asked = _take_orders(task, envs, streams, tile, n, going)
    for i in range(size):
        store(memory, spec.values + i, _get(envs, STATE + i, tile))
    copy_rows(memory, spec.values, spec.state, n)

    inside = within_domain(spec, task, memory)
    dt, reward, doubt, terminated, stayed = advance(dynamics, task, memory, net, asked)
    discount = exp(-rules.discount_rate * dt) if rules.discount_rate else fill(1.0)
    reward += where(terminated, rules.terminal_reward * discount, 0.0) - rules.uncertainty_penalty * doubt
    time = _get(envs, CLOCK, tile) + dt
    time = where(abs(time - rules.horizon) <= 2e-6 * dt, rules.horizon, time)
    truncated = going & ~terminated & ((time >= rules.horizon) | (doubt > rules.uncertainty_limit))
    _set(envs, CLOCK, tile, time)
    _set(envs, ENDED, tile, terminated | truncated)

    # A reset of some envs leaves what the step before it reported about the others.
    changed = going | fresh
    for row, value in ((TIME, time), (DT, dt), (DISCOUNT, discount), (UNCERTAINTY, doubt)):
        _update(numbers, row, tile, changed, value)
    _update(out.flags, IN_DOMAIN, tile, changed, inside & stayed)
    if stepping:
        _set(numbers, REWARD, tile, where(going, reward - rules.switch_cost, 0.0))
        _set(out.flags, TERMINATED, tile, terminated)
        _set(out.flags, TRUNCATED, tile, truncated)
    for i in range(n):
        state = load(memory, spec.state + i)
        state = where(going, clip(state, limits[0, i], limits[1, i]), state)
        store(memory, spec.values + i, state)
        _set(envs, STATE + i, tile, state)
        _set(numbers, REACHED + i, tile, state)

    observed, results = limits.shape[1] - size, len(memory) - out.observation.shape[2]
    run(task.observe, memory, spec.values, n + spec.inputs, results)
    for i in range(observed):
        store(memory, results + i, clip(load(memory, results + i), limits[0, size + i], limits[1, size + i]))
    if rules.observe_dt:
        store(memory, results + observed, _shortened(_get(envs, COMING, tile), rules.horizon - time))
    width = out.observation.shape[2]
    for i in range(width):
        scatter(out.observation, tile * LANES * width + i, width, load(memory, results + i))
    return anywhere(terminated | truncated)


@inner
def _keep_ends(out: Any, tile: int) -> None:
    for row in range(out.numbers.shape[1]):
        _set(out.numbers, out.numbers.shape[1] + row, tile, _get(out.numbers, row, tile))
    for row in range(out.flags.shape[1]):
        _set(out.flags, out.flags.shape[1] + row, tile, _get(out.flags, row, tile))
    width, tiles = out.observation.shape[2], out.observation.shape[1] // LANES
    for row in range(tile * width, (tile + 1) * width):
        store(out.observation, tiles * width + row, load(out.observation, row))


def call(
    dynamics: Any, task: Any, envs: Any, streams: Any, memory: Any, net: Any, out: Any, mode: int
) -> bool:
    """Returns False, having changed nothing, if an action is not finite."""
    tiles = envs.shape[1] // LANES
    for row in range((STATE + task.domain.shape[1]) * tiles, len(envs) * tiles if mode < RESET else 0):
        if anywhere(~(abs(load(envs, row)) < np.inf)):
            return False
    for tile in range(tiles):
        if _visit(dynamics, task, envs, streams, memory, net, out, tile, mode) and mode == SAME_STEP:
            _keep_ends(out, tile)
            _visit(dynamics, task, envs, streams, memory, net, out, tile, np.int64(RESET))
    return True
