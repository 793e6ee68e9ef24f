"""The kernel behind ``flow.Flow``."""

from typing import Any

from don_gym.compute.dense_output import ALL, accept, make_piece, read_piece
from don_gym.compute.dynamics import LANES
from don_gym.compute.simd.lanes import anywhere, fill, load, store, where


def flow(dynamics: Any, memory: Any, net: Any, x: Any, u: Any, h: Any, reached: Any, doubts: Any) -> None:
    spec = dynamics.spec[0]
    for first in range(0, len(x), LANES):
        count = min(LANES, len(x) - first)
        for lane in range(LANES):
            row = first + min(lane, count - 1)
            memory[spec.guess, lane] = h[row]
            for i in range(spec.states):
                memory[spec.state + i, lane] = x[row, i]
            for i in range(spec.inputs):
                memory[spec.values + spec.states + i, lane] = u[row, i]
        remaining, total = load(memory, spec.guess), fill(0.0)
        store(memory, spec.sums, 0.0)
        for lane in range(count):
            memory[spec.sums, lane] = 1.0
        moving = load(memory, spec.sums) > 0.0
        while anywhere(moving):
            length, pace, doubt = make_piece(dynamics, memory, net, remaining, moving)
            read_piece(dynamics, memory, net, length, pace, ALL, ALL)
            accept(spec, memory, moving)
            total += where(moving, doubt, 0.0)
            remaining -= length
            moving = moving & (remaining > 0.0)
        store(memory, spec.guess, total)
        for lane in range(count):
            doubts[first + lane] = memory[spec.guess, lane]
            for i in range(spec.states):
                reached[first + lane, i] = memory[spec.state + i, lane]
