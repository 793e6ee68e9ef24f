"""The compiled work inside one step, for a tile of envs: move, integrate the reward, find termination."""

from typing import Any

import numpy as np

from don_gym.compute.dense_output import ALL, accept, make_piece, parts, read_piece
from don_gym.compute.dynamics import LANES
from don_gym.compute.interpreter import run
from don_gym.compute.jit import inline, inner
from don_gym.compute.simd.functions import exp
from don_gym.compute.simd.lanes import anywhere, fill, in_lane, lane_bits, load, lowest_bit, store, where
from don_gym.envs.stepping.layout import CLOCK, DISTURBANCES
from don_gym.envs.stepping.rows import get
from don_gym.envs.stepping.signals import add_process_noise, follow

_FRACTIONS = np.arange(1, LANES + 1) / (LANES + 1)


@inner
def _evaluate(
    dynamics: Any, task: Any, code: Any, memory: Any, net: Any, time: Any, pace: Any, lane: int
) -> Any:
    """A program of one output, at ``time`` into the current piece: each lane's own, or that of ``lane``."""
    spec = dynamics.spec[0]
    if code[0].reads:
        read_piece(dynamics, memory, net, time, pace, code[0].reads, lane)
    run(code, memory, spec.values, task.spec[0].inputs, spec.sums)
    return load(memory, spec.sums)


@inline
def _ended(dynamics: Any, task: Any, memory: Any, net: Any, time: Any, pace: Any, lane: int) -> Any:
    return abs(_evaluate(dynamics, task, task.terminated, memory, net, time, pace, lane)) > 0.0


@inline
def _panels(length: Any, rules: Any) -> Any:
    """Into how many parts the quadrature cuts a piece: a step of usual length needs no cut."""
    usual = length <= rules.usual * (1 + 1e-9)
    return where(usual, 1.0, parts(length, rules.panel)) if anywhere(~usual) else fill(1.0)


@inner
def _first_end(dynamics: Any, task: Any, memory: Any, net: Any, length: Any, pace: Any, moving: Any) -> Any:
    """Whether the task terminates inside the piece, and the piece's length up to that moment."""
    looks = where(moving, 3.0 * _panels(length, task.spec[0]), 1.0)
    early, late, found, look, spacing = fill(0.0), length, length < 0.0, 1.0, length / looks
    while anywhere(looks >= look):
        time = where(looks > look, spacing * look, length)
        ends = moving & ~found & _ended(dynamics, task, memory, net, time, pace, ALL)
        found = found | ends
        early, late, look = where(found, early, time), where(ends, time, late), look + 1.0
    # Few envs of a tile end at once, so each in turn gets all the lanes, and narrows its bracket 17-fold a
    # round: to 2e-7 of the piece, which is a float32 network's own rounding, or else to 5e-11.
    rounds = 5 if net.itemsize == 4 and dynamics.spec[0].members else 8
    lanes, fractions = lane_bits(found), load(_FRACTIONS, 0)
    while lanes:
        lane, lanes = lowest_bit(lanes), lanes & (lanes - 1)
        low, high, its_pace = in_lane(early, lane), in_lane(late, lane), fill(in_lane(pace, lane))
        for _ in range(rounds):
            times = low + (high - low) * fractions
            first = lowest_bit(
                lane_bits(_ended(dynamics, task, memory, net, times, its_pace, lane)) | 1 << LANES
            )
            low, high = (
                in_lane(times, first - 1) if first else low,
                in_lane(times, first) if first < LANES else high,
            )
        late = where(fractions == _FRACTIONS[lane], high, late)
    return found, late


@inner
def _first_end_on_grid(
    dynamics: Any, task: Any, memory: Any, net: Any, length: Any, pace: Any, moving: Any, now: Any
) -> Any:
    """The same, for a task that looks only at whole multiples of ``end_grid`` on the episode's clock."""
    grid, found, late = task.spec[0].end_grid, length < 0.0, length
    time = (np.floor(now / grid + 1e-5) + 1.0) * grid - now
    due = moving & (time <= length + 1e-5 * grid)
    while anywhere(due):
        at = where(time < length - 1e-5 * grid, time, length)
        ends = due & _ended(dynamics, task, memory, net, at, pace, ALL)
        found, late, time = found | ends, where(ends, at, late), time + grid
        due = due & ~ends & (time <= length + 1e-5 * grid)
    return found, late


@inner
def _reward(dynamics: Any, task: Any, memory: Any, net: Any, elapsed: Any, length: Any, pace: Any) -> Any:
    """The integral over the piece of the reward rate, discounted to the step's start."""
    rate, panels = task.spec[0].discount_rate, _panels(length, task.spec[0])
    width, total, panel = length / panels, fill(0.0), 0.0
    while anywhere(panels > panel):
        for k in range(task.quadrature.shape[1]):
            time = width * (panel + task.quadrature[0, k])
            value = (
                _evaluate(dynamics, task, task.reward, memory, net, time, pace, ALL) * task.quadrature[1, k]
            )
            total += where(panels > panel, value * exp(-rate * (elapsed + time)) if rate else value, 0.0)
        panel += 1.0
    total *= width
    if len(task.potential):
        rise = _evaluate(dynamics, task, task.potential, memory, net, length, pace, ALL)
        rise -= _evaluate(dynamics, task, task.potential, memory, net, fill(0.0), pace, ALL)
        total += rise * exp(-rate * (elapsed + 0.5 * length)) if rate else rise
    return total


@inner
def within_domain(spec: Any, task: Any, memory: Any) -> Any:
    """Whether the state that was last read, and the input, lie where the model had data."""
    inside = fill(0.0) == 0.0
    for i in range(task.domain.shape[1]):
        if task.domain[1, i] < np.inf:
            away = load(memory, spec.values + i) - task.domain[0, i]
            if task.domain[2, i]:
                away -= task.domain[2, i] * np.floor(away * (1 / task.domain[2, i]) + 0.5)
            inside = inside & (abs(away) <= task.domain[1, i])
    return inside


@inner
def advance(
    dynamics: Any, task: Any, envs: Any, streams: Any, memory: Any, net: Any, tile: int, dt: Any
) -> Any:
    """Move the rows ``state`` on by ``dt``, or until termination. Lanes with a dt of zero stay.

    Returns the time taken, the reward, the uncertainty, and the masks "terminated" and "in the domain".
    """
    spec, rules = dynamics.spec[0], task.spec[0]
    store(memory, spec.guess, np.fmax(dt, 1e-300))
    remaining, reward, doubts = dt, fill(0.0), fill(0.0)
    moving, terminated, inside, elapsed = dt > 0.0, dt < 0.0, dt >= 0.0, fill(0.0)
    while anywhere(moving):
        if rules.disturbance_rows:  # the model gets each disturbance's mean over the coming piece
            ahead, row = (
                remaining / parts(remaining, spec.max_step),
                spec.values + spec.states + rules.actions,
            )
            follow(task, envs, memory, tile, np.int64(DISTURBANCES), ahead, row)
        full, pace, doubt = make_piece(dynamics, memory, net, remaining, moving)
        length = full
        if len(task.terminated):
            if rules.end_grid:
                now = get(envs, CLOCK, tile) + elapsed
                ends, length = _first_end_on_grid(dynamics, task, memory, net, full, pace, moving, now)
            else:
                ends, length = _first_end(dynamics, task, memory, net, full, pace, moving)
            terminated = terminated | (ends & moving)
        reward += where(moving, _reward(dynamics, task, memory, net, elapsed, length, pace), 0.0)
        doubts += where(moving, doubt, 0.0)
        read_piece(dynamics, memory, net, length, pace, ALL, ALL)
        inside = inside & (~moving | within_domain(spec, task, memory))
        accept(spec, memory, moving)
        if len(task.noise):
            add_process_noise(spec, task, streams, memory, tile, moving & ~terminated, length)
        elapsed += where(moving, length, 0.0)
        remaining = where(terminated, 0.0, remaining - full)
        moving = remaining > 0.0
    return where(terminated, elapsed, dt), reward, doubts, terminated, inside
