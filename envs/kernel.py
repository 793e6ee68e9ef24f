"""The one compiled call that resets or steps any number of envs. A single env is a batch of one."""

from typing import Any, NamedTuple

import numpy as np

from don_gym.compute.functions import clip, exp
from don_gym.compute.interpreter import run
from don_gym.compute.jit import entry, inline, inner
from don_gym.compute.lanes import LANES, fill, load, store, where
from don_gym.compute.piece import copy_rows
from don_gym.envs import integration
from don_gym.envs.integration import advance, within_domain

STEP, NEXT_STEP, SAME_STEP, RESET, RESET_TO_STATE = range(5)
"""What a call does: step, with no autoreset or with one of two kinds; or reset the envs marked ``ended``."""
REWARD, TIME, DT, DISCOUNT, UNCERTAINTY = range(5)
"""The rows of ``Outcome.numbers``."""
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


class Envs(NamedTuple):
    """All that changes as N envs run."""

    state: np.ndarray
    """(N, n + m): the state, and the input that was last applied."""
    clock: np.ndarray
    """(N, 2): the time, and the coming step's dt before the horizon shortens it."""
    streams: np.ndarray
    """(N, 2) uint64: the random stream of the env's episodes, and that of the current episode."""
    ended: np.ndarray
    """(N,) bool."""
    orders: np.ndarray
    """(N, k + 1): the action, and the step's dt, or zero to leave that to the clock."""


class Outcome(NamedTuple):
    """What a call reports. Under SAME_STEP a second block holds the ends of the episodes that were reset."""

    observation: np.ndarray
    """(blocks, N, observed values) float32."""
    numbers: np.ndarray
    """(blocks, 5, N)."""
    flags: np.ndarray
    """(blocks, 3, N) bool."""
    state: np.ndarray
    """(blocks, N, n)."""


@inline
def _draw_bits(streams: Any, env: int, stream: int) -> Any:
    """SplitMix64. A stream is one counter, so an env draws the same numbers alone as in any batch."""
    streams[env, stream] += np.uint64(0x9E3779B97F4A7C15)
    z = streams[env, stream]
    z = (z ^ (z >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return z ^ (z >> np.uint64(31))


@inline
def _uniform(streams: Any, env: int, low: float, high: float) -> float:
    return low + (high - low) * (np.int64(_draw_bits(streams, env, 1) >> np.uint64(11)) * 2.0**-53)


@inner
def _restart(task: Any, envs: Any, env: int, keep_state: bool) -> None:
    # Each episode has a stream of its own, so twins stay paired after episodes of unequal length.
    envs.streams[env, 1] = _draw_bits(envs.streams, env, 0)
    boxes, _, n = task.starts.shape
    box = min(int(_uniform(envs.streams, env, 0.0, float(boxes))), boxes - 1)
    for i in range(n):
        drawn = _uniform(envs.streams, env, task.starts[box, 0, i], task.starts[box, 1, i])
        envs.state[env, i] = envs.state[env, i] if keep_state else drawn
    for i in range(n, envs.state.shape[1]):
        envs.state[env, i] = (task.limits[0, i] + task.limits[1, i]) / 2
    envs.clock[env, 0], envs.clock[env, 1] = (
        0.0,
        _uniform(envs.streams, env, task.spec[0].low, task.spec[0].high),
    )


@inline
def _shortened(dt: float, left: float) -> float:
    return left if 0.0 < left < dt * (1 - 1e-6) else dt


@inner
def _visit(
    dynamics: Any, task: Any, envs: Any, memory: Any, net: Any, out: Any, first: int, mode: int
) -> bool:
    """Reset or step one tile of envs, and report in block 0. Returns whether an episode has ended."""
    spec, rules, limits = dynamics.spec[0], task.spec[0], task.limits
    n, count = spec.states, min(LANES, len(envs.ended) - first)
    m, observed = envs.state.shape[1] - n, limits.shape[1] - envs.state.shape[1]
    # The last rows of memory pass values between the lanes and the arrays; the observation lies before them.
    scratch = len(memory) - 6
    results = scratch - observed

    store(memory, scratch, 0.0)
    for lane in range(count):
        env = first + lane
        if envs.ended[env] and mode != STEP and mode != SAME_STEP:
            _restart(task, envs, env, mode == RESET_TO_STATE)
        elif mode < RESET:
            for i in range(n, n + m):
                action = min(max(envs.orders[env, i - n], -1.0), 1.0)
                envs.state[env, i] = (limits[1, i] + limits[0, i]) / 2 + (
                    limits[1, i] - limits[0, i]
                ) / 2 * action
            dt = envs.orders[env, m + rules.agent_dt]
            if dt == 0.0 and rules.agent_dt:
                dt = rules.low + (rules.high - rules.low) * (min(max(envs.orders[env, m], -1.0), 1.0) + 1) / 2
            memory[scratch, lane] = _shortened(dt or envs.clock[env, 1], rules.horizon - envs.clock[env, 0])
            envs.clock[env, 1] = _uniform(envs.streams, env, rules.low, rules.high)
    for i in range(n + m):
        for lane in range(LANES):
            memory[spec.values + i, lane] = envs.state[first + min(lane, count - 1), i]
    copy_rows(memory, spec.values, spec.state, n)

    inside, asked = within_domain(spec, task, memory), load(memory, scratch)
    dt, reward, doubt, terminated, stayed = advance(dynamics, task, memory, net, asked)
    discount = exp(-rules.discount_rate * dt) if rules.discount_rate else fill(1.0)
    reward += where(terminated, rules.terminal_reward * discount, 0.0) - rules.uncertainty_penalty * doubt
    for i in range(n):
        state = load(memory, spec.state + i)
        store(memory, spec.state + i, where(asked > 0.0, clip(state, limits[0, i], limits[1, i]), state))
    copy_rows(memory, spec.state, spec.values, n)
    run(task.observe, memory, spec.values, n + spec.inputs, results)
    for i in range(observed):
        store(
            memory, results + i, clip(load(memory, results + i), limits[0, n + m + i], limits[1, n + m + i])
        )
    values = (where(asked > 0.0, reward - rules.switch_cost, 0.0), dt, discount, doubt)
    for i in range(4):
        store(memory, scratch + i, values[i])
    store(memory, scratch + 4, terminated)
    store(memory, scratch + 5, inside & stayed)

    any_ended = False
    for lane in range(count):
        env, taken, doubted = first + lane, memory[scratch + 1, lane], memory[scratch + 3, lane]
        if mode >= RESET and not envs.ended[env]:
            continue
        time, over = envs.clock[env, 0] + taken, memory[scratch + 4, lane] > 0.0
        time = rules.horizon if abs(time - rules.horizon) <= 2e-6 * taken else time
        cut = not over and (time >= rules.horizon or doubted > rules.uncertainty_limit)
        envs.clock[env, 0], envs.ended[env], any_ended = time, over or cut, any_ended or over or cut
        out.numbers[0, REWARD, env], out.numbers[0, TIME, env] = memory[scratch, lane], time
        out.numbers[0, DT, env], out.numbers[0, DISCOUNT, env] = taken, memory[scratch + 2, lane]
        out.numbers[0, UNCERTAINTY, env], out.flags[0, IN_DOMAIN, env] = (
            doubted,
            memory[scratch + 5, lane] > 0.0,
        )
        out.flags[0, TERMINATED, env], out.flags[0, TRUNCATED, env] = over, cut
        for i in range(n):
            envs.state[env, i] = out.state[0, env, i] = memory[spec.state + i, lane]
        for i in range(observed):
            out.observation[0, env, i] = memory[results + i, lane]
        if rules.observe_dt:
            out.observation[0, env, observed] = _shortened(envs.clock[env, 1], rules.horizon - time)
    return any_ended


@inner
def _keep_ends(out: Any, first: int, last: int) -> None:
    for env in range(first, last):
        for i in range(out.observation.shape[2]):
            out.observation[1, env, i] = out.observation[0, env, i]
        for i in range(out.state.shape[2]):
            out.state[1, env, i] = out.state[0, env, i]
        for i in range(out.numbers.shape[1]):
            out.numbers[1, i, env] = out.numbers[0, i, env]
        for i in range(out.flags.shape[1]):
            out.flags[1, i, env] = out.flags[0, i, env]


def _call(dynamics: Any, task: Any, envs: Any, memory: Any, net: Any, out: Any, mode: int) -> int:
    """Returns -1; or, having changed nothing, the index of an env whose orders are not finite."""
    size = len(envs.ended)
    for env in range(size if mode < RESET else 0):
        for i in range(envs.orders.shape[1]):
            if not np.isfinite(envs.orders[env, i]):
                return env
    for first in range(0, size, LANES):
        if _visit(dynamics, task, envs, memory, net, out, first, mode) and mode == SAME_STEP:
            last = min(first + LANES, size)
            _keep_ends(out, first, last)
            _visit(dynamics, task, envs, memory, net, out, first, np.int64(RESET))
            for env in range(first, last):
                out.numbers[0, REWARD, env] = out.numbers[1, REWARD, env]
                out.flags[0, TERMINATED, env] = out.flags[1, TERMINATED, env]
                out.flags[0, TRUNCATED, env] = out.flags[1, TRUNCATED, env]
    return -1


call = entry(_call, __file__, integration.__file__)
