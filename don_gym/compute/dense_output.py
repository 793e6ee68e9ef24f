"""The compiled step of either kind of dynamics: make a piece of trajectory, then read states off it."""

from typing import Any

import numpy as np

from don_gym.compute.branch import forward, set_basis, sum_series
from don_gym.compute.bytecode import LAST_BIT
from don_gym.compute.interpreter import run
from don_gym.compute.jit import inline, inner
from don_gym.compute.simd.functions import clip
from don_gym.compute.simd.lanes import anywhere, fill, like, load, store, store_where, where

ALL = np.int64(-1)
"""For ``read_piece``: every state, or every lane."""


@inline
def copy_rows(memory: Any, source: int, target: int, count: int) -> None:
    """Copy ``count`` rows of a tile."""
    for i in range(count):
        store(memory, target + i, load(memory, source + i))


@inline
def parts(length: Any, longest: Any) -> Any:
    """The fewest equal parts of ``length`` that are each at most ``longest``, give or take rounding."""
    return np.fmax(-np.floor(1e-9 - length / longest), 1.0)


@inner
def make_piece(dynamics: Any, memory: Any, net: Any, remaining: Any, active: Any) -> Any:
    """Start a piece at the rows ``state``, to cover as much of the time ``remaining`` as one piece can.

    Returns its length, the factor that ``read_piece`` needs, and an ensemble's disagreement at its end.
    Known equations try the step in the row ``guess`` first, and leave their next guess there.
    Lanes that are not ``active`` may get any series.
    """
    spec = dynamics.spec[0]
    length = remaining / parts(remaining, spec.max_step)
    if spec.stages == 0:
        copy_rows(memory, spec.state, spec.values, spec.states)
        pace = fill(2.0 / spec.max_step)
        doubt = forward(dynamics, memory, net, length * pace - 1.0, active)
        return length, pace, doubt * length if spec.increment else doubt
    if spec.tolerance:
        length = remaining / parts(remaining, load(memory, spec.guess))
    for _ in range(60):
        doubt = _stages(dynamics, memory, net, length, active)
        if not spec.tolerance:
            break
        error = _error(dynamics, memory, length)
        # The error goes with the fifth power of the step; square roots are the nearest cheap thing.
        root = np.sqrt(np.sqrt(error))
        better = length * clip(0.85 / np.sqrt(root * np.sqrt(root)), 0.1, 4.0)
        failed = ~(error <= 1.0) & (length > 1e-14 * remaining)
        store(memory, spec.guess, np.fmax(better, 1e-300))
        if not anywhere(failed):
            length = where(error <= 1.0, length, remaining)  # a solution that blew up ends its step
            break
        length = where(failed, better, length)
    for i in range(spec.states):
        for k in range(spec.terms):
            store(memory, spec.series + i * spec.terms + k, _mix(dynamics, memory, i, spec.stages + 2 + k))
    return length, 2.0 / np.fmax(length, 1e-300), doubt * length


@inline
def _mix(dynamics: Any, memory: Any, state: int, column: int) -> Any:
    spec, total = dynamics.spec[0], fill(0.0)
    for j in range(spec.stages):
        total += load(memory, spec.slopes + j * spec.states + state) * dynamics.tableau[j, column]
    return total


@inner
def _stages(dynamics: Any, memory: Any, net: Any, length: Any, active: Any) -> Any:
    spec, tableau, doubt = dynamics.spec[0], dynamics.tableau, fill(0.0)
    n, terms = spec.states, spec.net_terms
    for stage in range(spec.stages):
        for i in range(n):
            slope = fill(0.0)
            for j in range(stage):
                slope += load(memory, spec.slopes + j * n + i) * tableau[stage, j]
            store(memory, spec.values + i, load(memory, spec.state + i) + length * slope)
        if spec.members == 0:
            run(dynamics.code, memory, spec.values, n + spec.inputs, spec.slopes + stage * n)
            continue
        z = length * (2.0 * tableau[stage, spec.stages] / spec.max_step) - 1.0
        doubt += forward(dynamics, memory, net, z, active) / spec.stages
        set_basis(net, spec.net_basis, terms, z)
        for i in range(n):
            rate = sum_series(net, spec.net_series + i * terms, spec.net_basis, terms, -1)
            store(memory, spec.slopes + stage * n + i, rate)
    return doubt


@inner
def _error(dynamics: Any, memory: Any, length: Any) -> Any:
    spec, total = dynamics.spec[0], fill(0.0)
    for i in range(spec.states):
        # Only mildly relative, since an angle that has wound up many turns matters as much as ever.
        allowed = spec.tolerance * (1.0 + 1e-3 * abs(load(memory, spec.state + i)))
        total += abs(length * _mix(dynamics, memory, i, spec.stages + 1)) / allowed
    return total


@inner
def read_piece(dynamics: Any, memory: Any, net: Any, time: Any, pace: Any, wanted: int, lane: int) -> None:
    """Put the state at ``time`` into the piece in the first rows of ``values``, where programs read it.

    Only the states whose bits are set in ``wanted`` are read. With a ``lane`` other than -1, all lanes read
    that lane's piece, each at its own time.
    """
    spec, z = dynamics.spec[0], time * pace - 1.0
    if spec.stages:
        set_basis(memory, spec.basis, spec.terms, z)
    else:
        set_basis(net, spec.net_basis, spec.net_terms, z)
    for i in range(spec.states):
        if not wanted >> min(i, LAST_BIT) & 1:
            continue
        if spec.stages:
            value = sum_series(memory, spec.series + i * spec.terms, spec.basis, spec.terms, lane)
        else:
            row = spec.net_series + i * spec.net_terms
            value = like(memory, sum_series(net, row, spec.net_basis, spec.net_terms, lane))
        start = load(memory, spec.state + i) if lane < 0 else fill(memory[spec.state + i, lane])
        store(
            memory,
            spec.values + i,
            start + time * value if spec.increment else value + dynamics.scaling[1, i],
        )


@inline
def accept(spec: Any, memory: Any, moving: Any) -> None:
    """Make the state that was last read the start of the next piece, in the lanes that are ``moving``."""
    for i in range(spec.states):
        store_where(memory, spec.state + i, moving, load(memory, spec.values + i))
