"""The compiled forward pass of the branch net, on one tile of envs."""

from typing import Any

import numpy as np

from don_gym.compute.dynamics import BLOCK
from don_gym.compute.functions import tanh
from don_gym.compute.interpreter import run
from don_gym.compute.jit import inline, inner
from don_gym.compute.lanes import fill, load, pick, store


@inline
def set_basis(memory: Any, row: int, terms: int, z: Any) -> None:
    """Put the first ``terms`` Chebyshev polynomials of ``z`` in the rows from ``row``."""
    before, now, twice = z, fill(1.0), z + z
    for k in range(terms):
        store(memory, row + k, now)
        before, now = now, twice * now - before


@inline
def sum_series(coefficients: Any, row: int, memory: Any, basis: int, terms: int) -> Any:
    """The series whose coefficients start at ``row``, at the point that ``set_basis`` chose."""
    total = fill(0.0)
    for k in range(terms):
        total += load(coefficients, row + k) * load(memory, basis + k)
    return total


@inner
def _dense(
    w: Any, at: int, net: Any, source: int, inputs: int, target: int, outputs: int, squash: bool
) -> int:
    """One layer, with the weights from index ``at``; returns the next layer's index."""
    for row in range(target, target + outputs, BLOCK):
        # Written out, so that all eight sums stay in registers.
        a, b, c, d = pick(w, at), pick(w, at + 1), pick(w, at + 2), pick(w, at + 3)
        e, f, g, h = pick(w, at + 4), pick(w, at + 5), pick(w, at + 6), pick(w, at + 7)
        at += BLOCK
        for i in range(source, source + inputs):
            x = load(net, i)
            a, b, c, d = (
                a + x * pick(w, at),
                b + x * pick(w, at + 1),
                c + x * pick(w, at + 2),
                d + x * pick(w, at + 3),
            )
            e, f = e + x * pick(w, at + 4), f + x * pick(w, at + 5)
            g, h = g + x * pick(w, at + 6), h + x * pick(w, at + 7)
            at += BLOCK
        sums = (a, b, c, d, e, f, g, h)
        for j in range(BLOCK):
            store(net, row + j, sums[j])
    if squash:
        for row in range(target, target + outputs):
            store(net, row, tanh(load(net, row)))
    return at


@inner
def forward(dynamics: Any, memory: Any, net: Any, target: int, z: Any) -> Any:
    """Put the members' mean series for the probed state at ``target``.

    Returns their disagreement at the point ``z`` of the series: the standard deviation over members, in
    units of each state's spread, as a root mean square over states.
    """
    spec, weights, scaling = dynamics.spec[0], dynamics.weights, dynamics.scaling
    n, width, features, terms = spec.states, spec.width, spec.features, spec.net_terms
    # The rows of `net`: the hidden layer, the features, U, V, the gate, and the output.
    u = width + features
    v, gate, out = u + width, u + 2 * width, u + 3 * width + BLOCK
    run(dynamics.code, memory, spec.values, n + spec.inputs, spec.encoded)
    if spec.members > 1:
        set_basis(memory, spec.basis, terms, z)
    at, share, squares = 0, fill(1.0 / spec.members), fill(0.0)
    for member in range(spec.members):
        for copy in range(spec.copies):
            for i in range(features):
                k = 2 * (copy * features + i)
                store(
                    net, width + i, load(memory, spec.encoded + i) * pick(scaling, k) + pick(scaling, k + 1)
                )
            for layer in range(spec.depth):
                if layer == 0:
                    at = _dense(weights, at, net, width, features, u, 3 * width, np.bool_(True))
                else:
                    at = _dense(weights, at, net, np.int64(0), width, gate, width, np.bool_(True))
                for i in range(width):
                    low = load(net, v + i)
                    store(net, i, low + load(net, gate + i) * (load(net, u + i) - low))
            at = _dense(weights, at, net, np.int64(0), u, out, n * terms, np.bool_(False))
            for i in range(n * terms):
                earlier = load(memory, target + i) if member + copy else fill(0.0)
                store(memory, target + i, earlier + share * load(net, out + i))
            if spec.members > 1:
                for i in range(n):
                    earlier = load(memory, spec.sums + i) if copy else fill(0.0)
                    store(
                        memory,
                        spec.sums + i,
                        earlier + sum_series(net, out + i * terms, memory, spec.basis, terms),
                    )
        if spec.members > 1:
            for i in range(n):  # Welford's running mean and sum of squares
                value = load(memory, spec.sums + i) * pick(scaling, 2 * spec.copies * features + i)
                mean = load(memory, spec.sums + n + i) if member else value
                squares += (value - mean) * (value - mean) * (member / (member + 1))
                store(memory, spec.sums + n + i, mean + (value - mean) / (member + 1))
    return np.sqrt(squares * share / n) if spec.members > 1 else squares
