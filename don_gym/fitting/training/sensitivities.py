"""Compiled passes of a ``Field`` over windows of rows, with a Kalman filter or derivatives by the weights.

Each lane of a vector register walks along its own rows. The derivatives run forwards beside the state, so a
window costs time in proportion to its length.
"""

from typing import Any

import numpy as np

from don_gym.compute.jit import inline, inner
from don_gym.compute.machine import DOUBLES
from don_gym.compute.simd.lanes import anywhere, where
from don_gym.compute.simd.matrices import (
    add_row,
    at,
    diagonal,
    each,
    gather,
    product,
    put,
    scatter,
    transpose,
)
from don_gym.fitting.training.stepping import add_by_weights, derive, set_trunk, step
from don_gym.fitting.training.walks import BEGIN, END, PLACE, ROW, SHARE, SPAN, deal, move


@inline
def _cap(io: Any, age: Any, doubt: Any) -> None:
    """Only near a window's start, where little is known yet, may the gain be above its ceiling."""
    n, p = len(doubt), len(io.sensor)
    ceiling, excess = io.ceiling + (2 * np.ceil(n / p)) ** 2 / age, each(1.0)
    for i in range(p):
        excess = np.fmax(at(doubt, (i, i)) / (io.sensor[i] * ceiling), excess)
    share = where(age > 2 * n / p, 1 / excess, 1.0)
    for i in range(n if anywhere(share < 1) else 0):
        for j in range(n):
            put(doubt, (i, j), at(doubt, (i, j)) * share)


@inline
def _gain(io: Any, i: int, seen: Any, doubt: Any, gains: Any) -> Any:
    """Take the reading of output i into the covariance ``doubt``. Write its ``gains``; return its weight."""
    n, precision = len(doubt), where(seen, 1 / (np.fmax(at(doubt, (i, i)), 0.0) + io.sensor[i]), 0.0)
    for j in range(n):
        put(gains, (1, j), at(doubt, (i, j)))
    for j in range(n):
        put(gains, (0, j), at(gains, (1, j)) * precision)
        add_row(doubt, j, -at(gains, (0, j)), gains, 1)
    return np.sqrt(precision)


@inline
def _spread(io: Any, dt: Any, age: Any, doubt: Any, whole: Any, spare: Any) -> None:
    """Carry the covariance ``doubt`` over a step with derivatives ``whole``, unless the ``age`` is 0."""
    n, late = len(doubt), age * (1 / io.settling)
    late = (late * late) * (late * late)
    extra = io.unsettled * dt * dt / (1 + late * late)
    for i in range(n):
        put(doubt, (i, i), at(doubt, (i, i)) + io.process[i] * dt * io.early)
    product(spare, doubt, whole, n, n, False)
    transpose(whole)
    product(doubt, whole, spare, n, n, False)
    for i in range(n):
        for j in range(i + 1):
            entry = where(age == 0, 1.0 * (i == j), np.fmin(np.fmax(at(doubt, (i, j)), -1e6), 1e6))
            put(doubt, (i, j), entry)
            put(doubt, (j, i), entry)
        added = io.process[i] * dt * (1 - io.early) + extra * np.sign(io.process[i])
        put(doubt, (i, i), at(doubt, (i, i)) + added)


@inline
def _correct(io: Any, targets: Any, t: int, m: Any) -> None:
    """Score the readings of a row and pull the state towards them.

    For the weights' sake, also derive the new state, the errors and the cost by the predicted state.
    """
    x, gains, doubt, corrected = m.vectors[0], m.vectors[3:], m.squares[0], m.squares[4]
    n, place, age, deriving = len(x), m.cursors[PLACE], t - at(m.times, BEGIN), len(io.places) > 0
    if deriving:
        diagonal(corrected, n, age > 0)
        for k in range(n):
            put(m.pull, (k, 0), 0.0)
    for i in range(targets.shape[1] if len(io.weights) else 0):
        target = gather(targets, m.cursors[ROW], t, i)
        if len(io.process):
            weight = _gain(io, i, abs(target) < np.inf, doubt, gains)
            scatter(io.weights, place, t, i, weight)
            for j in range(n):
                scatter(io.gains, place, t, i * n + j, at(gains, (0, j)))
        else:
            weight = gather(io.weights, place, t, i)
            weight = where(at(m.times, SHARE) > t, weight, 0.0) if deriving else weight
            for j in range(n if len(io.gains) else 0):
                put(gains, (0, j), where(weight > 0, gather(io.gains, place, t, i * n + j), 0.0))
        error = where(weight > 0, at(x, i) - target, 0.0)
        for j in range(n if len(io.gains) else 0):
            put(x, j, at(x, j) - at(gains, (0, j)) * error)
        if not deriving:
            scatter(io.errors, place, t, i, weight * error)
        for k in range(n if deriving else 0):
            share = at(corrected, (k, i))
            put(m.errors, (k, i), weight * share)
            put(m.pull, (k, 0), at(m.pull, (k, 0)) + weight * weight * error * share)
            if len(io.gains):
                add_row(corrected, k, -share, gains, 0)


@inline
def _limit(plan: Any, left: Any, x: Any, reached: Any, free: Any) -> None:
    """Move ``x`` where a piece of a step has ``reached``, in the lanes that had any pieces ``left``.

    The limits act at the end of a step; inside it only a divergence is stopped.
    """
    for i in range(len(x)):
        low = where(left > 1, at(plan.limits, (0, 0, i)), at(plan.limits, (1, 0, i)))
        high = where(left > 1, at(plan.limits, (0, 1, i)), at(plan.limits, (1, 1, i)))
        held = np.fmax(np.fmin(at(reached, i), high), low)
        put(free, i, (held == at(reached, i)) & (left > 0))
        put(x, i, where(left > 0, held, at(x, i)))


@inner
def _join(io: Any, dx: Any, ends: Any) -> None:
    """Add what each lane's first state owes to the weights, which the lanes before it have found.

    ``ends`` are the derivatives of the lanes' last states by the weights, and then by their first states.
    """
    weights, n = len(io.places), dx.shape[1]
    for c in range(weights):
        for j in range(n):
            dx[c, j, 0] = 0.0
        for lane in range(1, DOUBLES):
            for j in range(n):
                total = at(ends, (c, j, lane - 1))
                for k in range(n):
                    total += at(dx, (c, k, lane - 1)) * at(ends, (weights + k, j, lane - 1))
                dx[c, j, lane] = total
    product(io.gradient, dx, io.gradient[weights:], weights, n, True)
    product(io.jacobian, dx, io.jacobian[weights:], weights, n, True)


def roll(plan: Any, rows: Any, spans: Any, starts: Any, io: Any, m: Any) -> None:
    (targets, inputs, dt), (total, n), s = rows, io.states.shape, m.squares
    filtering, weights, p = len(io.process) > 0, len(io.places), targets.shape[1]
    x, free, reached, place = m.vectors[0], m.vectors[1], m.vectors[2], m.cursors[PLACE]
    doubt, spare, whole, part, corrected = s[0], s[1], s[2], s[3], s[4]
    dx, fresh = m.by_weights[0], m.by_weights[1]
    steps = deal(spans, total, io.jacobian.shape[1] // p * io.stride, m)
    # For derivatives, the states are known. So a lane can begin anywhere, and derive by its first state too.
    split = weights > 0 and anywhere(at(m.times, BEGIN) < 0)
    causes = weights + n * split
    move(spans, total, -1, m)
    if weights:
        for i in range(n):
            put(x, i, gather(io.states, place, -1, i))
            for c in range(weights):
                put(dx, (c, i), 0.0)
        diagonal(dx[weights:], n, 1.0)
        diagonal(corrected, n, 1.0)
    for t in range(steps):
        length = gather(dt, m.cursors[ROW], t - 1, 0)
        for j in range(len(m.inputs)):
            put(m.inputs, j, gather(inputs, m.cursors[ROW], t - 1, j))
        move(spans, total, t, m)
        age = t - at(m.times, BEGIN)
        length = where(age > 0, length, 0.0)
        pieces = where(age > 0, np.fmax(-np.floor(1e-9 - length * (1 / plan.longest)), 1.0), 0.0)
        set_trunk(plan, length / np.fmax(pieces, 1.0), m)
        piece = 0
        while anywhere(pieces > piece):
            step(plan, x, m.inputs, reached, m)
            _limit(plan, pieces - piece, x, reached, free)
            if filtering or weights:
                derive(plan, m, free, part)
                for i in range(n):
                    put(part, (i, i), where(pieces > piece, at(part, (i, i)), 1.0))
            if weights:
                if not piece:
                    product(spare, corrected, part, n, n, False)
                product(fresh, dx, part if piece else spare, causes, n * anywhere(age + piece > 1), False)
                add_by_weights(fresh, io.places, m)
                dx, fresh = fresh, dx
            elif filtering and piece:
                product(spare, whole, part, n, n, False)
                whole, spare = spare, whole
            elif filtering:
                whole, part = part, whole
            piece += 1
        for i in range(n if anywhere(age == 0) else 0):
            put(x, i, where(age == 0, gather(starts, m.cursors[SPAN], 0, i), at(x, i)))
        if filtering:
            _spread(io, length, age, doubt, whole, spare)
            for i in range(n * n if len(io.transitions) else 0):
                scatter(io.transitions, place, t, i, where(age > 0, at(whole, (0, i)), 0.0))
            _cap(io, age, doubt)
        _correct(io, targets, t, m)
        if not weights:
            for i in range(n):
                scatter(io.states, place, t, i, at(x, i))
        elif piece:
            product(io.gradient, dx, m.pull, causes, n, True)
        if weights and (t + 1) % io.stride == 0:
            product(io.jacobian, dx, m.errors, causes, n, False, t // io.stride * p)
    if split:
        product(fresh, dx, corrected, causes, n, False)
        _join(io, dx, fresh)


def smooth(io: Any, dt: Any, spans: Any, sums: Any, pulls: Any, m: Any) -> None:
    (total, n), p, place = io.states.shape, io.weights.shape[1], m.cursors[PLACE]
    r, gain, moved = m.vectors[:1], m.vectors[1:2], m.vectors[2:3]
    info, spare, transition = m.squares[0], m.squares[1], m.squares[2]
    steps = deal(spans, total, 0, m)
    # Going backwards, each lane takes the share before its own.
    for lane in range(DOUBLES - 1):
        m.times[SHARE, lane + 1], m.times[SHARE, 0] = m.times[SHARE, 0], m.times[SHARE, lane + 1]
    for t in range(-1, -1 - steps, -1):
        for i in range(n * n):
            put(transition, (0, i), gather(io.transitions, place, t + 1, i))
        move(spans, total, t, m)
        counted, last = at(m.times, SHARE) >= -t, at(m.times, END) == t
        length = where(counted, gather(dt, m.cursors[ROW], t, 0), 0.0)
        for side in range(2):
            for i in range(n):
                put(r, (0, i), where(last, 0.0, at(moved if side else r, (0, i))))
                for j in range(n if anywhere(last) else 0):
                    put(info, (i, j), where(last, 0.0, at(info, (i, j))))
                put(sums, (0, i), at(sums, (0, i)) + length * at(r, (0, i)) * at(r, (0, i)))
                put(sums, (1, i), at(sums, (1, i)) + length * at(info, (i, i)))
            if not side:
                for i in range(n):
                    scatter(pulls, place, t, i, at(r, (0, i)))
                product(moved, r, transition, 1, n, False)
                product(spare, info, transition, n, n, False)
                transpose(transition)
                product(info, transition, spare, n, n, False)
                # No reading corrects a lopsided part, so an unstable field would blow one up from rounding.
                for i in range(n):
                    for j in range(i):
                        put(info, (j, i), at(info, (i, j)))
        for i in range(p - 1, -1, -1):
            for j in range(n):
                put(gain, (0, j), gather(io.gains, place, t, i * n + j))
            product(moved, gain, info, 1, n, False)
            weight = gather(io.weights, place, t, i)
            error, variance = -gather(io.errors, place, t, i) * weight, weight * weight
            for j in range(n):
                error -= at(gain, (0, j)) * at(r, (0, j))
                variance += at(gain, (0, j)) * at(moved, (0, j))
            put(sums, (0, n + i), at(sums, (0, n + i)) + where(counted, error * error, 0.0))
            put(sums, (1, n + i), at(sums, (1, n + i)) + where(counted, variance, 0.0))
            put(r, (0, i), at(r, (0, i)) + error)
            for j in range(n):
                put(info, (i, j), at(info, (i, j)) - at(moved, (0, j)))
                put(info, (j, i), at(info, (j, i)) - at(moved, (0, j)))
            put(info, (i, i), at(info, (i, i)) + variance)
