"""Compiled passes of a ``Field`` over windows of rows, with a Kalman filter and derivatives by the weights.

The derivatives run forwards beside the state, so a window costs time in proportion to its length, and no
size of window or network needs a compilation of its own.
"""

from typing import Any

import numpy as np

from don_gym.compute.jit import inner_with
from don_gym.fitting.training.passes import FAST

_inner, _inline = inner_with(fastmath=FAST), inner_with(fastmath=FAST, forceinline=True)


@_inline
def _add(y: Any, a: float, x: Any) -> None:
    for j in range(len(x)):
        y[j] += a * x[j]


@_inline
def _set(y: Any, a: float, x: Any) -> None:
    for j in range(len(x)):
        y[j] = a * x[j]


@_inline
def _clear(y: Any) -> None:
    for j in range(len(y)):
        y[j] = 0.0


@_inline
def _dot(x: Any, y: Any) -> float:
    total = 0.0
    for j in range(len(x)):
        total += x[j] * y[j]
    return total


@_inline
def _tanh(x: float) -> float:
    """By doubling the argument of exp - 1 six times, which vectorises and keeps small values accurate."""
    y = min(max(x, -19.0), 19.0) / 32
    e = y * (1 + y * (1 / 2 + y * (1 / 6 + y * (1 / 24 + y * (1 / 120 + y * (1 / 720 + y / 5040))))))
    for _ in range(6):
        e *= 2 + e
    return e / (e + 2)


@_inner
def _forward(plan: Any, x: Any, u: Any, copy: int, tape: Any, slope: Any) -> None:
    """Add one copy's share of the field to ``slope``. The rows of ``tape`` keep the features with the last
    layer after them, the gate, and then each layer before and after its gate."""
    (features, width), turns, states = plan.gate.shape, len(plan.periodic), len(plan.plain)
    phi, gate = tape[0], tape[1, :width]
    for j in range(turns):
        phi[j], phi[turns + j] = np.sin(x[plan.periodic[j]]), np.cos(x[plan.periodic[j]])
    for j in range(states):
        phi[2 * turns + j] = x[plan.plain[j]]
    for j in range(len(u)):
        phi[2 * turns + states + j] = u[j]
    phi[features - 1] = 1.0
    for j in range(features):
        phi[j] *= plan.signs[copy, j]
    _clear(gate)
    for layer in range(1 + len(plan.deeper) if width else 0):
        z, gated = tape[2 + 2 * layer, :width], tape[3 + 2 * layer, :width]
        if layer:
            _set(z, 1.0, plan.deeper[layer - 1, width])
            for j in range(width):
                _add(z, tape[1 + 2 * layer, j], plan.deeper[layer - 1, j])
        else:
            _clear(z)
            for j in range(features):
                _add(z, phi[j], plan.first[j])
                _add(gate, phi[j], plan.gate[j])
            for j in range(width if plan.reach else 0):
                gate[j] = _tanh(gate[j] / plan.reach) * plan.reach
        for j in range(width):
            z[j] = _tanh(z[j])
            gated[j] = z[j] * gate[j]
        _set(phi[features:], 1.0, gated)
    for o in range(len(slope)):
        slope[o] += (1 - 2 * copy) / len(plan.signs) * _dot(plan.out[o], phi)


@_inner
def _backward(plan: Any, copy: int, tape: Any, seed: Any, work: Any, by_state: Any, by_weight: Any) -> None:
    """Add the derivatives of seed·(that share) by the state, and by as many weights as there is room for."""
    (features, width), turns = plan.gate.shape, len(plan.periodic)
    seen, phi, by_phi, by_gate, by_sum = features + width, tape[0], work[0], work[1, :width], work[2, :width]
    _clear(by_phi)
    for o in range(len(seed)):
        if seed[o] != 0:
            share = (1 - 2 * copy) / len(plan.signs) * seed[o]
            _add(by_phi, share, plan.out[o])
            if len(by_weight):
                _add(by_weight[o * seen :], share, phi)
    by_unit, inside, start = by_phi[features:], len(by_weight) > plan.out.size, plan.out.size
    _clear(by_gate)
    for layer in range(len(plan.deeper) if width else -1, -1, -1):
        z, gate = tape[2 + 2 * layer], tape[1]
        for j in range(width):
            by_gate[j] += by_unit[j] * z[j]
            by_sum[j] = by_unit[j] * gate[j] * (1 - z[j] * z[j])
        if layer:
            at = start + (2 * features + (layer - 1) * (width + 1)) * width
            for j in range(width + 1):
                if inside:
                    _add(by_weight[at + j * width :], tape[1 + 2 * layer, j] if j < width else 1.0, by_sum)
                if j < width:
                    by_unit[j] = _dot(plan.deeper[layer - 1, j], by_sum)
    for j in range(features if width else 0):
        if inside:
            _add(by_weight[start + j * width :], phi[j], by_gate)
            _add(by_weight[start + (features + j) * width :], phi[j], by_sum)
        if j < 2 * turns + len(plan.plain):
            by_phi[j] += _dot(plan.gate[j], by_gate) + _dot(plan.first[j], by_sum)
    for j in range(turns):
        by_state[plan.periodic[j]] += (1 - 2 * copy) * (
            by_phi[j] * phi[turns + j] - by_phi[turns + j] * phi[j]
        )
    for j in range(len(plan.plain)):
        by_state[plan.plain[j]] += (1 - 2 * copy) * by_phi[2 * turns + j]


@_inner
def _step(plan: Any, x: Any, u: Any, h: float, scratch: Any, by_state: Any, by_weight: Any) -> None:
    """Move ``x`` by one step of the network. If ``by_state`` has rows, write the step's derivatives."""
    tapes, work, slopes, vectors, tau = scratch
    n, stages, copies, terms = len(x), len(plan.nodes), len(plan.signs), len(plan.out) // len(x)
    at, later, seed = vectors[0, :n], vectors[1, :n], vectors[2]
    for j in range(len(tau)):
        tau[j] = 0.0
        for power in range(plan.trunk.shape[1] - 1, -1, -1):
            tau[j] = tau[j] * h / plan.longest + plan.trunk[j, power]
        tau[j] *= h if plan.increment else 1.0
    for s in range(stages):
        for i in range(n):
            at[i] = x[i] + plan.nodes[s] * plan.longest * slopes[s - 1, i] if s else x[i]
        _clear(slopes[s])
        for copy in range(copies):
            _forward(plan, at, u, copy, tapes[s * copies + copy], slopes[s])
    for i in range(n):
        x[i] *= plan.increment
        for j in range(len(tau)):
            x[i] += tau[j] * slopes[j // terms, i * terms + j % terms]
    for i in range(len(by_state)):
        _clear(by_state[i])
        _clear(by_weight[i])
        by_state[i, i] = plan.increment
        for s in range(stages - 1, -1, -1):
            _clear(seed)
            if s + 1 < stages:
                _set(seed, plan.nodes[s + 1] * plan.longest, later)
            for j in range(terms):
                seed[i * terms + j] += tau[s + j]
            _clear(later)
            for copy in range(copies):
                _backward(plan, copy, tapes[s * copies + copy], seed, work, later, by_weight[i])
            _add(by_state[i], 1.0, later)


@_inner
def _multiply(out: Any, left: Any, right: Any, keep: bool) -> None:
    for i in range(len(left)):
        if not keep:
            _clear(out[i])
        for j in range(len(right)):
            if left[i, j] != 0:
                _add(out[i], left[i, j], right[j])


def roll(plan: Any, rows: Any, spans: Any, starts: Any, io: Any, memory: Any) -> None:
    (targets, inputs, dt), (scratch, squares, wide, by_weight), n, t = rows, memory, starts.shape[1], 0
    filtering, columns, p = len(io.process) > 0, wide.shape[2], targets.shape[1]
    x, doubt, spare, whole, part = squares[0, 0], squares[1], squares[2], squares[3], squares[4]
    dx, fresh, derived = wide[0], wide[1], part[: n if filtering or columns else 0]
    for w in range(len(spans)):
        _set(x, 1.0, starts[w])
        for i in range(n):
            _clear(dx[i])
            _clear(doubt[i])
            doubt[i, i] = 1.0
        for row in range(spans[w, 0], spans[w, 1]):
            # Only near a window's start, where little is known yet, may the gain be above its ceiling.
            ceiling, excess = io.ceiling + (2 * np.ceil(n / p)) ** 2 / (row - spans[w, 0] + 1e-9), 1.0
            for i in range(p if filtering and row - spans[w, 0] > 2 * n / p else 0):
                excess = max(excess, doubt[i, i] / (io.sensor[i] * ceiling))
            for i in range(n if excess > 1 else 0):
                _set(doubt[i], 1 / excess, doubt[i])
            for i in range(p if len(io.weights) else 0):
                if io.weights[t, i] == 0:
                    continue
                error = x[i] - targets[row, i]
                if filtering:
                    variance = max(doubt[i, i], 0.0) + io.sensor[i]
                    io.weights[t, i] = variance**-0.5
                    _set(io.gains[t, i], 1 / variance, doubt[i])
                    for j in range(n):
                        _add(doubt[j], -variance * io.gains[t, i, j], io.gains[t, i])
                io.errors[t, i] = io.weights[t, i] * error
                if columns:
                    _add(io.gradient, io.weights[t, i] * io.errors[t, i], dx[i])
                    if (t + 1) % io.stride == 0:
                        _set(io.jacobian[t // io.stride * p + i], io.weights[t, i], dx[i])
                if len(io.gains):
                    _set(fresh[0], 1.0, dx[i])
                    for j in range(n):
                        x[j] -= io.gains[t, i, j] * error
                        _add(dx[j], -io.gains[t, i, j], fresh[0])
            _set(io.states[t], 1.0, x)
            t += 1
            if row == spans[w, 1] - 1:
                break
            pieces = max(1, int(np.ceil(dt[row] / plan.longest - 1e-9)))
            for piece in range(pieces):
                _step(plan, x, inputs[row], dt[row] / pieces, scratch, derived, by_weight)
                # The limits act at the end of a step; inside it only a divergence is stopped.
                limits = plan.limits[int(piece == pieces - 1)]
                for i in range(n):
                    for j in range(columns):
                        fresh[i, j] = by_weight[i, np.uint64(io.free[j])]
                    if not limits[0, i] <= x[i] <= limits[1, i]:
                        x[i] = limits[0, i] if x[i] < limits[0, i] else limits[1, i]
                        _clear(part[i])
                        _clear(fresh[i])
                if columns:
                    if piece or row > spans[w, 0]:
                        _multiply(fresh, part, dx, True)
                    dx, fresh = fresh, dx
                if filtering:
                    if piece:
                        _multiply(spare, part, whole, False)
                    for i in range(n):
                        _set(whole[i], 1.0, spare[i] if piece else part[i])
            if filtering:
                for i in range(n):
                    doubt[i, i] += io.process[i] * dt[row] / 2
                _multiply(spare, whole, doubt, False)
                for i in range(n):
                    for j in range(i + 1):
                        doubt[i, j] = doubt[j, i] = min(max(_dot(spare[i], whole[j]), -1e6), 1e6)
                    doubt[i, i] += io.process[i] * dt[row] / 2
                    if len(io.transitions):
                        _set(io.transitions[t - 1, i], 1.0, whole[i])


def smooth(io: Any, dt: Any, last: Any, work: Any, sums: Any, pulls: Any) -> None:
    n, p = io.states.shape[1], io.weights.shape[1]
    r, moved, info, spare = work[0, 0], work[1, 0], work[2], work[3]
    for t in range(len(dt) - 1, -1, -1):
        for side in range(2):
            for i in range(n):
                if last[t]:
                    r[i] = 0.0
                    _clear(info[i])
                sums[0, i] += dt[t] * r[i] ** 2
                sums[1, i] += dt[t] * info[i, i]
            if not side and not last[t]:
                _set(pulls[t], 1.0, r)
                _multiply(spare, info, io.transitions[t], False)
                _clear(moved)
                for i in range(n):
                    _add(moved, r[i], io.transitions[t, i])
                    _clear(info[i])
                    for j in range(n):
                        _add(info[i], io.transitions[t, j, i], spare[j])
                _set(r, 1.0, moved)
        for i in range(p - 1, -1, -1):
            if io.weights[t, i]:
                gain = io.gains[t, i]
                for j in range(n):
                    moved[j] = _dot(info[j], gain)
                error = -io.errors[t, i] * io.weights[t, i] - _dot(gain, r)
                variance = io.weights[t, i] ** 2 + _dot(gain, moved)
                sums[0, n + i] += error**2
                sums[1, n + i] += variance
                r[i] += error
                for j in range(n):
                    info[i, j] -= moved[j]
                    info[j, i] -= moved[j]
                info[i, i] += variance
