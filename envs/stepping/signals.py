"""The compiled side of ``envs.signals``: following a schedule, and drawing noise."""

import math
from typing import Any

import numpy as np

from don_gym.compute.dynamics import LANES
from don_gym.compute.jit import inline, inner
from don_gym.compute.simd.functions import sine
from don_gym.compute.simd.lanes import fill, load, store, where
from don_gym.compute.simd.random import to_unit
from don_gym.envs.stepping.layout import CURSORS, DURATION, FIRST_ROW, SIGNALS, STATE, VALUES
from don_gym.envs.stepping.rows import draw, update


@inline
def _extent(rules: Any, n: int, which: int) -> tuple[int, int, int, int]:
    """A schedule's first row, its length, its number of signals, and their first row in ``envs``."""
    context = STATE + n + rules.actions
    if which:
        return rules.disturbance_rows, rules.setpoint_rows, rules.setpoints, context + rules.disturbances
    return 0, rules.disturbance_rows, rules.disturbances, context


@inner
def start_schedules(task: Any, envs: Any, streams: Any, memory: Any, tile: int, mask: Any) -> None:
    """Put the envs of ``mask`` at a random first row of each schedule."""
    table = task.schedules
    for which in range(2):
        first, length, signals, context = _extent(task.spec[0], task.starts.shape[2], which)
        store(memory, 0, where(mask, to_unit(draw(streams, SIGNALS, tile, mask)) * length, -1.0))
        for lane in range(LANES if length else 0):
            if memory[0, lane] >= 0:
                env, row = tile * LANES + lane, int(table[first + int(memory[0, lane]), FIRST_ROW])
                envs[CURSORS + 2 * which, env], envs[CURSORS + 2 * which + 1, env] = row, 0.0
                for i in range(signals):
                    envs[context + i, env] = table[row, VALUES + i]


@inner
def follow(task: Any, envs: Any, memory: Any, tile: int, which: int, dt: Any, means: int) -> None:
    """Move along a schedule by ``dt``. The signals' means over that time go to the rows from ``means``."""
    table, scratch = task.schedules, len(memory) - 1
    first, length, signals, context = _extent(task.spec[0], task.starts.shape[2], which)
    store(memory, scratch, dt)
    for lane in range(LANES):
        env, span = tile * LANES + lane, memory[scratch, lane]
        if not span > 0:
            continue
        row, begin = int(envs[CURSORS + 2 * which, env]), envs[CURSORS + 2 * which + 1, env]
        end = begin + span
        for i in range(signals):
            memory[means + i, lane] = 0.0
        while True:
            duration = table[row, DURATION]
            for i in range(signals):
                memory[means + i, lane] += (min(end, duration) - begin) / span * table[row, VALUES + i]
            if end < duration - 1e-6 * span:  # a step that ends on a row's end, but for rounding, leaves it
                break
            end -= duration
            row, begin = row + 1 if row + 1 < first + length else first, min(end, 0.0)
        envs[CURSORS + 2 * which, env], envs[CURSORS + 2 * which + 1, env] = row, end
        for i in range(signals):
            envs[context + i, env] = table[row, VALUES + i]


@inner
def _normals(rules: Any, streams: Any, memory: Any, tile: int, mask: Any, count: int) -> int:
    """Draw ``count`` rows of standard normal numbers, by Box and Muller. Returns the first of those rows."""
    first = rules.spare + rules.setpoints + rules.previous
    for row in range(first, first + count, 2):
        store(memory, row, 1.0 - to_unit(draw(streams, SIGNALS, tile, mask)))
        for lane in range(LANES):
            memory[row, lane] = math.log(memory[row, lane])
        radius = np.sqrt(-2.0 * load(memory, row))
        angle = 2 * np.pi * to_unit(draw(streams, SIGNALS, tile, mask))
        store(memory, row, radius * sine(angle, 0.0))
        store(memory, row + 1, radius * sine(angle, 0.5))
    return first


@inner
def add_process_noise(spec: Any, task: Any, streams: Any, memory: Any, tile: int, mask: Any, dt: Any) -> None:
    """Add to the rows ``state`` what the noise has done over ``dt``; see ``Noise``."""
    n, series = spec.states, task.noise
    normals = _normals(task.spec[0], streams, memory, tile, mask, n)
    z = 2.0 * np.sqrt(dt / spec.max_step) - 1.0
    before, now = z * np.sqrt(dt), np.sqrt(dt)
    for k in range(len(series)):
        for i in range(n):
            total = fill(0.0)
            for j in range(n):
                total += load(memory, normals + j) * series[k, i, j]
            store(memory, spec.state + i, load(memory, spec.state + i) + where(mask, now * total, 0.0))
        before, now = now, 2.0 * z * now - before


@inner
def draw_sensor_errors(
    task: Any, envs: Any, streams: Any, memory: Any, tile: int, mask: Any, row: int
) -> None:
    """New errors for the envs of ``mask``, in the rows of ``envs`` from ``row``."""
    rules = task.spec[0]
    normals = _normals(rules, streams, memory, tile, mask, rules.sensors)
    for i in range(rules.sensors):
        update(envs, row + i, tile, mask, task.limits[2, i] * load(memory, normals + i))
