"""Compiled passes of a ``Field`` over windows of rows, with a Kalman filter and derivatives by the weights.

The derivatives run forwards beside the state, so a window costs time in proportion to its length, and no
size of window or network needs a compilation of its own. A derivative of the state by anything is a row of
a matrix, so that the states lie side by side in vector registers.
"""

from typing import Any

import numpy as np

from don_gym.compute.jit import inline, inner
from don_gym.compute.simd.quads import one, product, put, quad, quads, tanh, times, zeros


@inline
def _diagonal(matrix: Any, n: int, value: float) -> None:
    for i in range(n):
        for j in quads(n):
            put(matrix, (i, j), zeros())
        put(matrix, (i, i), value)


@inline
def _add(matrix: Any, i: int, factor: float, other: Any, k: int) -> None:
    """To row i, a multiple of the other's row k."""
    for j in quads(matrix.shape[1]):
        put(matrix, (i, j), quad(matrix, (i, j)) + factor * quad(other, (k, j)))


@inline
def _forward(plan: Any, tape: Any, slope: Any) -> None:
    """The field at the features in row 0 of the ``tape``, where the last layer joins them.

    The other rows keep the gate, and then each layer before and after its gate.
    """
    features, width = plan.gate.shape
    if width:
        times(tape[2], tape[0], plan.first)
        times(tape[1], tape[0], plan.gate)
        for j in quads(width if plan.reach else 0):
            put(tape, (1, j), tanh(quad(tape, (1, j)) / plan.reach) * plan.reach)
        for layer in range(1 + len(plan.deeper)):
            z = 2 + 2 * layer
            if layer:
                put(tape, (z - 1, width), 1.0)
                times(tape[z], tape[z - 1], plan.deeper[layer - 1])
            gated = (z + 1, 0) if layer < len(plan.deeper) else (0, features)
            for j in quads(width):
                bent = tanh(quad(tape, (z, j)))
                put(tape, (z, j), bent)
                put(tape, (gated[0], gated[1] + j), bent * quad(tape, (1, j)))
    times(slope, tape[0], plan.out)


@inline
def _backward(plan: Any, tape: Any, by_sum: Any, by_unit: Any, by_feature: Any) -> None:
    """From the derivatives by the field's rates, in ``by_sum[0]``, to those by the gates and by each layer's
    sums, in its other entries, and to those by the features of the state."""
    (features, width), rates, own = (
        plan.gate.shape,
        plan.out.shape[1],
        2 * len(plan.periodic) + len(plan.plain),
    )
    product(by_feature, plan.out, by_sum[0], own, rates, False)
    if width:
        product(by_unit, plan.out[features:], by_sum[0], width, rates, False)
        for layer in range(len(plan.deeper), -1, -1):
            for j in range(width):
                z, gate = one(tape, (2 + 2 * layer, j)), one(tape, (1, j))
                opening = z * (1 - (gate / plan.reach) ** 2) if plan.reach else z
                slope, opening = gate * (1 - z * z) + one(plan.kinks, j) * z, opening - one(plan.kinks, j) * z
                for i in quads(by_unit.shape[1]):
                    later = quad(by_sum, (1, j, i)) if layer < len(plan.deeper) else zeros()
                    put(by_sum, (1, j, i), later + quad(by_unit, (j, i)) * opening)
                    put(by_sum, (2 + layer, j, i), quad(by_unit, (j, i)) * slope)
            if layer:
                product(by_unit, plan.deeper[layer - 1], by_sum[2 + layer], width, width, False)
        product(by_feature, plan.first, by_sum[2], own, width, True)
        if plan.gated:
            product(by_feature, plan.gate, by_sum[1], own, width, True)


@inline
def _step(plan: Any, x: Any, inputs: Any, m: Any) -> None:
    """Move ``x`` by one step of the network, whose trunk net gives ``m.tau``."""
    n, (copies, features), turns, tapes = plan.limits.shape[2], plan.signs.shape, len(plan.periodic), m.tapes
    terms, own, slopes = plan.out.shape[1] // n, 2 * turns + len(plan.plain), m.slopes
    for s in range(len(plan.nodes)):
        e, ahead, last = s * copies, one(plan.nodes, s) * plan.longest, max(s - 1, 0) * copies
        for j in range(turns):
            i = one(plan.periodic, j)
            angle = one(x, i) + ahead * one(slopes, (last, i)) if s else one(x, i)
            put(tapes, (e, 0, j), np.sin(angle))
            put(tapes, (e, 0, turns + j), np.cos(angle))
        for j in range(len(plan.plain)):
            i = one(plan.plain, j)
            put(tapes, (e, 0, 2 * turns + j), one(x, i) + ahead * one(slopes, (last, i)) if s else one(x, i))
        for j in range(len(inputs)):
            put(tapes, (e, 0, own + j), one(inputs, j))
        put(tapes, (e, 0, features - 1), 1.0)
        for j in range(features if copies > 1 else 0):
            put(tapes, (e + 1, 0, j), one(tapes, (e, 0, j)) * one(plan.signs, (1, j)))
        for copy in range(e, e + copies):
            _forward(plan, tapes[copy], slopes[copy])
        for i in quads(n * terms if copies > 1 else 0):
            put(slopes, (e, i), 0.5 * (quad(slopes, (e, i)) - quad(slopes, (e + 1, i))))
    for i in range(n):
        reached = one(x, i) * plan.increment
        for s in range(len(plan.nodes)):
            for j in range(terms):
                reached += one(m.tau, s + j) * one(slopes, (s * copies, i * terms + j))
        put(x, i, reached)


@inner
def _derive(plan: Any, m: Any, free: Any, by_state: Any) -> None:
    """The last step's derivatives by the state, where it left the states ``free``, and by the sums."""
    n, copies, turns, stages = plan.limits.shape[2], len(plan.signs), len(plan.periodic), len(plan.nodes)
    terms, later, by_feature = plan.out.shape[1] // n, m.later, m.by_feature
    _diagonal(by_state, n, 0.0)
    for s in range(stages - 1, -1, -1):
        ahead, e = one(plan.nodes, s + 1) * plan.longest / copies if s + 1 < stages else 0.0, s * copies
        for i in range(n):
            for k in range(terms):
                rate = i * terms + k
                for j in quads(n):
                    put(m.by_sums, (e, 0, rate, j), ahead * quad(later, (i, j)) if ahead else zeros())
                direct = one(free, i) * one(m.tau, s + k) / copies
                put(m.by_sums, (e, 0, rate, i), one(m.by_sums, (e, 0, rate, i)) + direct)
                for j in quads(n if copies > 1 else 0):
                    put(m.by_sums, (e + 1, 0, rate, j), -quad(m.by_sums, (e, 0, rate, j)))
        _diagonal(later, n, 0.0)
        for copy in range(copies):
            tape, sign = m.tapes[e + copy], 1.0 - 2 * copy
            _backward(plan, tape, m.by_sums[e + copy], m.by_unit, by_feature)
            for j in range(turns):
                _add(later, one(plan.periodic, j), sign * one(tape, (0, turns + j)), by_feature, j)
                _add(later, one(plan.periodic, j), -sign * one(tape, (0, j)), by_feature, turns + j)
            for j in range(len(plan.plain)):
                _add(later, one(plan.plain, j), sign, by_feature, 2 * turns + j)
        for i in range(n):
            _add(by_state, i, 1.0, later, i)
    for i in range(n):
        by_state[i, i] += one(free, i) * plan.increment


@inline
def _add_by_weights(out: Any, places: Any, m: Any) -> None:
    """Each weight adds one entry of a tape, times itself, to one sum. ``places`` have their flat indices."""
    for e in range(0, len(m.tapes), 2):
        for j in quads(out.shape[1]):
            for c in range(len(out)):
                factor, total, change = one(places, (c, 0)), one(places, (c, 1)), quad(out, (c, j))
                change += one(m.tapes, (e, 0, factor)) * quad(m.by_sums, (e, 0, total, j))
                if len(m.tapes) > 1:
                    change += one(m.tapes, (e + 1, 0, factor)) * quad(m.by_sums, (e + 1, 0, total, j))
                put(out, (c, j), change)


@inline
def _gain(io: Any, t: int, i: int, doubt: Any, spare: Any) -> None:
    """Take the reading of output i into the covariance ``doubt``, and note its weight and its gain."""
    n, variance = len(doubt), max(doubt[i, i], 0.0) + io.sensor[i]
    io.weights[t, i] = 1 / np.sqrt(variance)
    for j in quads(n):
        put(spare, (0, j), quad(doubt, (i, j)))
    for j in range(n):
        gain = one(spare, (0, j)) * (1 / variance)
        put(io.gains, (t, i, j), gain)
        _add(doubt, j, -gain, spare, 0)


@inline
def _spread(io: Any, dt: float, doubt: Any, whole: Any, spare: Any) -> None:
    """Carry the covariance ``doubt`` over a step with the derivatives ``whole``."""
    n = len(doubt)
    for i in range(n):
        doubt[i, i] += io.process[i] * dt / 2
    product(spare, doubt, whole, n, n, False)
    product(doubt, whole.T, spare, n, n, False)
    for i in range(n):
        for j in range(i + 1):
            entry = min(max(one(doubt, (i, j)), -1e6), 1e6)
            put(doubt, (i, j), entry)
            put(doubt, (j, i), entry)
        doubt[i, i] += io.process[i] * dt / 2


def roll(plan: Any, rows: Any, spans: Any, starts: Any, io: Any, m: Any) -> None:
    (targets, inputs, dt), n, t, length = rows, starts.shape[1], 0, -1.0
    filtering, weights, p, s = len(io.process) > 0, len(io.places), targets.shape[1], m.squares
    x, free, pull, gains = m.vectors[0], m.vectors[1], m.vectors[2], m.vectors[3:]
    doubt, spare, whole, part, corrected = s[0], s[1], s[2], s[3], s[4]
    dx, fresh, gradient = m.by_weights[0], m.by_weights[1], m.by_weights[2]
    for w in range(len(spans)):
        for i in range(n):
            x[i] = starts[w, i]
        _diagonal(doubt, n, 1.0)
        first, last = spans[w, 0], spans[w, 1] - 1
        for row in range(first, last + 1):
            if filtering and row - first > 2 * n / p:
                # Only near a window's start, where little is known yet, may the gain be above its ceiling.
                ceiling, excess = io.ceiling + (2 * np.ceil(n / p)) ** 2 / (row - first), 1.0
                for i in range(p):
                    excess = max(excess, doubt[i, i] / (io.sensor[i] * ceiling))
                for i in range(n if excess > 1 else 0):
                    for j in quads(n):
                        put(doubt, (i, j), quad(doubt, (i, j)) / excess)
            # The derivatives of the corrected state, of the errors and of the cost, by the predicted state.
            moved = weights > 0 and row > first
            if moved:
                _diagonal(corrected, n, 1.0)
                for k in range(n):
                    put(pull, k, 0.0)
                    for i in range(p):
                        put(m.errors, (k, i), 0.0)
            for i in range(p if len(io.weights) else 0):
                if one(io.weights, (t, i)) == 0:
                    continue
                if filtering:
                    _gain(io, t, i, doubt, spare)
                error, weight = one(x, i) - one(targets, (row, i)), one(io.weights, (t, i))
                put(io.errors, (t, i), weight * error)
                for j in range(n if len(io.gains) else 0):
                    put(gains, (0, j), one(io.gains, (t, i, j)))
                    put(x, j, one(x, j) - one(io.gains, (t, i, j)) * error)
                for k in range(n if moved else 0):
                    share = one(corrected, (k, i))
                    put(m.errors, (k, i), weight * share)
                    put(pull, k, one(pull, k) + weight * weight * error * share)
                    if share and len(io.gains):
                        _add(corrected, k, -share, gains, 0)
            if moved:
                for j in quads(n):
                    for c in range(weights):
                        put(gradient, (c, j), quad(gradient, (c, j)) + quad(dx, (c, j)) * quad(pull, j))
                if (t + 1) % io.stride == 0:
                    product(io.jacobian[:, t // io.stride * p :], dx, m.errors, weights, n, False)
            for i in range(n):
                put(io.states, (t, i), one(x, i))
            t += 1
            pieces = max(1, int(np.ceil(dt[row] / plan.longest - 1e-9))) if row < last else 0
            if pieces and dt[row] / pieces != length:
                length = dt[row] / pieces
                for j in range(len(m.tau)):
                    tau = 0.0
                    for power in range(plan.trunk.shape[1] - 1, -1, -1):
                        tau = tau * (length / plan.longest) + one(plan.trunk, (j, power))
                    m.tau[j] = tau * length if plan.increment else tau
            for piece in range(pieces):
                _step(plan, x, inputs[row], m)
                # The limits act at the end of a step; inside it only a divergence is stopped.
                end = int(piece == pieces - 1)
                for i in range(n):
                    low, high = one(plan.limits, (end, 0, i)), one(plan.limits, (end, 1, i))
                    put(free, i, 1.0)
                    if not low <= one(x, i) <= high:
                        x[i], free[i] = low if x[i] < low else high, 0.0
                if not (filtering or weights):
                    continue
                _derive(plan, m, free, part)
                if weights:
                    if moved and not piece:
                        product(spare, corrected, part, n, n, False)
                    product(fresh, dx, part if piece else spare, weights, n if moved or piece else 0, False)
                    _add_by_weights(fresh, io.places, m)
                    dx, fresh = fresh, dx
                if piece and filtering:
                    product(spare, whole, part, n, n, False)
                    whole, spare = spare, whole
                else:
                    whole, part = part, whole
            if filtering and pieces:
                _spread(io, dt[row], doubt, whole, spare)
                for i in range(n if len(io.transitions) else 0):
                    for j in range(n):
                        put(io.transitions, (t - 1, i, j), one(whole, (j, i)))
    for c in range(weights):
        for j in range(n):
            io.gradient[c] += gradient[c, j]


def smooth(io: Any, dt: Any, last: Any, work: Any, sums: Any, pulls: Any) -> None:
    n, p = io.states.shape[1], io.weights.shape[1]
    r, moved, info, spare, step = work[0, :1], work[1, :1], work[2], work[3], work[4]
    for t in range(len(dt) - 1, -1, -1):
        if last[t]:
            _diagonal(info, n, 0.0)
            r[:] = 0.0
        for side in range(0 if last[t] else 2):
            for i in range(n):
                sums[0, i] += dt[t] * r[0, i] ** 2
                sums[1, i] += dt[t] * info[i, i]
            if not side:
                for i in range(n):
                    pulls[t, i] = moved[0, i] = r[0, i]
                    for j in range(n):
                        put(step, (i, j), one(io.transitions, (t, i, j)))
                product(r, moved, step, 1, n, False)
                product(spare, info, step, n, n, False)
                product(info, step.T, spare, n, n, False)
        for i in range(p - 1, -1, -1):
            if io.weights[t, i]:
                gain = io.gains[t, i]
                times(moved[0], gain, info)
                error, variance = -io.errors[t, i] * io.weights[t, i], io.weights[t, i] ** 2
                for j in range(n):
                    error, variance = error - gain[j] * r[0, j], variance + gain[j] * moved[0, j]
                sums[0, n + i] += error**2
                sums[1, n + i] += variance
                r[0, i] += error
                for j in range(n):
                    info[i, j] -= moved[0, j]
                    info[j, i] -= moved[0, j]
                info[i, i] += variance
