"""Compiled rollouts of a small vector field, with their derivatives by its weights and starting states.

The field is linear·φ + outer·tanh(inner·φ), where φ holds the sines and cosines of the angles, the plain
states, the inputs and a one. Derivatives run forwards beside the state, so a window costs time in
proportion to its length, and no window length or model size needs a compilation of its own.
"""

from typing import Any, NamedTuple

import numpy as np
from numba import njit

_compiled = njit(cache=True, fastmath={"reassoc", "contract", "arcp"}, error_model="numpy", nogil=True)
FAR = 1e3
"""A rollout that diverges stops here, in units of the data's spread."""


class Plan(NamedTuple):
    """A field as the kernels take it."""

    linear: np.ndarray
    inner: np.ndarray
    outer: np.ndarray
    periodic: np.ndarray
    plain: np.ndarray
    signs: np.ndarray
    """(copies, features): the field is the mean of its copies; the second sees (-x, -u) and is negated."""
    limits: np.ndarray
    nodes: np.ndarray
    """Of a Runge-Kutta method in which each stage starts along the slope of the one before."""
    shares: np.ndarray
    longest: float
    """The longest step of that method."""


@_compiled
def _slope(plan: Any, x: Any, u: Any, dx: Any, k: Any, dk: Any, phi: Any, by_phi: Any) -> None:
    """Write the field at ``x`` to ``k``, and, if ``dx`` has columns, its derivative to ``dk``."""
    linear, inner, outer, periodic, plain = plan.linear, plan.inner, plan.outer, plan.periodic, plan.plain
    (n, features), units, turns, columns = linear.shape, len(inner), len(periodic), dx.shape[1]
    signs = plan.signs
    for i in range(n):
        k[i] = 0.0
        for c in range(columns):
            dk[i, c] = 0.0
    for copy in range(len(signs)):
        share = (1 - 2 * copy) / len(signs)
        for j in range(turns):
            phi[j], phi[turns + j] = np.sin(x[periodic[j]]), np.cos(x[periodic[j]])
        for j in range(len(plain)):
            phi[2 * turns + j] = x[plain[j]]
        for j in range(len(u)):
            phi[2 * turns + len(plain) + j] = u[j]
        phi[features - 1] = 1.0
        for j in range(features):
            phi[j] *= signs[copy, j]
        for i in range(n):
            for j in range(features):
                k[i] += share * linear[i, j] * phi[j]
                if columns:
                    by_phi[i, j] = share * linear[i, j]
                    dk[i, i * features + j] += share * phi[j]
        for unit in range(units):
            total = 0.0
            for j in range(features):
                total += inner[unit, j] * phi[j]
            value = 1 - 2 / (1 + np.exp(2 * total))
            for i in range(n):
                k[i] += share * outer[i, unit] * value
                if columns:
                    dk[i, (n + units) * features + i * units + unit] += share * value
                    gain = share * outer[i, unit] * (1 - value * value)
                    for j in range(features):
                        by_phi[i, j] += gain * inner[unit, j]
                        dk[i, (n + unit) * features + j] += gain * phi[j]
        for i in range(n if columns else 0):
            for j in range(turns + len(plain)):
                if j < turns:
                    state, gain = periodic[j], by_phi[i, j] * phi[turns + j] - by_phi[i, turns + j] * phi[j]
                else:
                    state, gain = plain[j - turns], by_phi[i, turns + j]
                gain *= 1 - 2 * copy
                for c in range(columns):
                    dk[i, c] += gain * dx[state, c]


@_compiled
def _roll(plan: Any, x: Any, dx: Any, inputs: Any, dt: Any, states: Any, weight: Any, jacobian: Any) -> None:
    """Fill ``states`` (rows, n) from ``x``, and ``jacobian`` with the derivatives of the first few."""
    (n, columns), scored = dx.shape, weight.shape[1]
    at, k, total = np.empty(n), np.zeros(n), np.empty(n)
    d_at, dk, d_total = np.empty((n, columns)), np.zeros((n, columns)), np.empty((n, columns))
    phi, by_phi = np.empty(plan.linear.shape[1]), np.empty(plan.linear.shape)
    nodes, shares, limits = plan.nodes, plan.shares, plan.limits
    for row in range(len(states)):
        for i in range(n):
            states[row, i] = x[i]
        for i in range(scored):
            for c in range(columns):
                jacobian[row * scored + i, c] = weight[row, i] * dx[i, c]
        if row == len(states) - 1:
            break
        pieces, u = max(1, int(np.ceil(dt[row] / plan.longest))), inputs[row]
        for _ in range(pieces):
            for stage in range(len(nodes)):
                ahead, share = nodes[stage] * dt[row] / pieces, shares[stage] * dt[row] / pieces
                for i in range(n):
                    at[i] = x[i] + ahead * k[i]
                    for c in range(columns):
                        d_at[i, c] = dx[i, c] + ahead * dk[i, c]
                _slope(plan, at, u, d_at, k, dk, phi, by_phi)
                for i in range(n):
                    total[i] = (total[i] if stage else x[i]) + share * k[i]
                    for c in range(columns):
                        d_total[i, c] = (d_total[i, c] if stage else dx[i, c]) + share * dk[i, c]
            for i in range(n):
                x[i] = min(max(total[i], limits[0, i]), limits[1, i])
                for c in range(columns):
                    dx[i, c] = d_total[i, c] if x[i] == total[i] else 0.0


@_compiled
def simulate(plan: Any, starts: Any, spans: Any, inputs: Any, dt: Any) -> Any:
    """The states (rows, n) over the windows ``spans`` (k, 2), end to end, from ``starts`` (k, n)."""
    n, done = starts.shape[1], 0
    states, nothing, still = (
        np.empty((np.sum(spans[:, 1] - spans[:, 0]), n)),
        np.empty((0, 0)),
        np.empty((n, 0)),
    )
    for w in range(len(spans)):
        first, stop = spans[w, 0], spans[w, 1]
        part = states[done : done + stop - first]
        _roll(plan, starts[w].copy(), still, inputs[first:stop], dt[first:stop], part, nothing, nothing)
        done += stop - first
    return states


@_compiled
def normal_equations(
    plan: Any, starts: Any, spans: Any, inputs: Any, dt: Any, targets: Any, weight: Any
) -> Any:
    """Products of J = [by the P weights, by the start, the errors], for errors weight·(state - target).

    Returns JᵀJ summed over the windows, (P + n + 1, P + n + 1), and each window's own rows of it for its
    start, (k, n, P + n + 1).
    """
    n, scored = starts.shape[1], weight.shape[1]
    count = plan.linear.size + plan.inner.size + plan.outer.size
    size = count + n + 1
    gram, own = np.zeros((size, size)), np.empty((len(spans), n, size))
    for w in range(len(spans)):
        first, stop = spans[w, 0], spans[w, 1]
        dx, states = np.zeros((n, count + n)), np.empty((stop - first, n))
        for i in range(n):
            dx[i, count + i] = 1.0
        jacobian = np.empty(((stop - first) * scored, size))
        _roll(
            plan,
            starts[w].copy(),
            dx,
            inputs[first:stop],
            dt[first:stop],
            states,
            weight[first:stop],
            jacobian,
        )
        for row in range(stop - first):
            for i in range(scored):
                error = states[row, i] - targets[first + row, i]
                jacobian[row * scored + i, size - 1] = weight[first + row, i] * error
        product = jacobian.T @ jacobian
        for a in range(size):
            for b in range(size):
                gram[a, b] += product[a, b]
            for i in range(n):
                own[w, i, a] = product[count + i, a]
    return gram, own
