"""The compiled forward pass of the branch net, on one tile of envs."""

from typing import Any

import numpy as np

from don_gym.compute.dynamics import BLOCK, COSINE, LANES, SINE
from don_gym.compute.functions import sine, tanh
from don_gym.compute.jit import inline, inner
from don_gym.compute.lanes import fill, lane_bits, load, load_at, pick, store, store_at, where
from don_gym.compute.products import single_product, tile_product

_FEW = 4
"""Up to this many envs of a tile go through the layers one by one, with their units across the lanes."""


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
    weights: Any, at: int, net: Any, source: int, inputs: int, target: int, outputs: int, unit: int
) -> int:
    """One layer, with the weights from index ``at``; returns the next layer's index."""
    if unit == LANES:
        tile_product(weights, at, net, source, inputs, target, outputs)
    else:
        single_product(weights, at, net, source, inputs, target, outputs)
    return at + (inputs + 1) * ((outputs + BLOCK - 1) // BLOCK * BLOCK)


@inner
def _layers(spec: Any, weights: Any, start: int, net: Any, target: int, lane: int) -> None:
    """From the rows of features to the output layer's rows at ``target``: of one ``lane``, or with -1 of all.

    A unit takes a row of the work area, or for one lane a single number. Loops over whole vectors may then
    run past the last unit, into the padding after each part. Positions are flat indices into ``net``.
    """
    unit = LANES if lane < 0 else 1
    width, features, outputs = spec.width, spec.features, spec.outputs
    size, both = width * unit, (features + width) * unit
    x = spec.work * LANES
    z, kept = x + features * unit, x + both + LANES
    gate = kept + both + LANES
    u = gate + 3 * size + LANES
    v = u + size + LANES
    for copy in range(spec.copies):
        for i in range(features):
            if lane < 0:
                store(net, spec.work + i, load(net, copy * features + i))
            else:
                net[0, x + i] = net[copy * features + i, lane]
        at = start
        for layer in range(spec.depth):
            if layer:
                at = _dense(weights, at, net, z, width, gate, width, unit)
            else:
                at = _dense(weights, at, net, x, features, gate, (1 + spec.encodings) * width, unit)
                for k in range(spec.encodings):
                    linear = spec.linear >> (spec.depth + k) & 1
                    for i in range(0, size, LANES):
                        value = load_at(net, gate + (k + 1) * size + i)
                        store_at(net, (v if k else u) + i, value if linear else tanh(value))
            for i in range(0, size, LANES):
                value = load_at(net, gate + i)
                if not spec.linear >> layer & 1:
                    value = tanh(value)
                if spec.encodings == 1:
                    value *= load_at(net, u + i)
                elif spec.encodings == 2:
                    value = load_at(net, v + i) + value * (load_at(net, u + i) - load_at(net, v + i))
                store_at(net, z + i, value)
        if spec.copies > 1:  # the output layer is linear, so it takes the copies' difference, once
            for i in range(0, both, LANES):
                store_at(
                    net,
                    kept + i,
                    load_at(net, kept + i) - load_at(net, x + i) if copy else load_at(net, x + i),
                )
    source = kept if spec.copies > 1 else x
    _dense(weights, at, net, source, features + width, target * LANES if lane < 0 else gate, outputs, unit)
    for i in range(0 if lane < 0 else outputs):
        net[target + i, lane] = net[0, gate + i]


@inline
def _encode(dynamics: Any, memory: Any, net: Any, stage: int) -> None:
    """Put each copy's scaled features in the first rows of ``net``, at the state that ``stage`` looks at."""
    spec = dynamics.spec[0]
    for i in range(spec.features):
        feature = dynamics.features[i]
        value = load(memory, spec.values + feature.source)
        if stage and feature.source < spec.states:
            slope = load(net, spec.beta + (stage - 1) * spec.states + feature.source)
            value += slope * fill(dynamics.scaling[1 + stage, feature.source])
        if feature.kind == SINE or feature.kind == COSINE:
            value = sine(value * feature.frequency, 0.5 if feature.kind == COSINE else 0.0)
        store(net, i, value * feature.gain + feature.shift)
        if spec.copies > 1:
            mirrored = feature.gain if feature.kind == COSINE else -feature.gain
            store(net, spec.features + i, value * mirrored + feature.shift)


@inner
def _coefficients(dynamics: Any, memory: Any, net: Any, member: int, lanes: int) -> None:
    """Put one member's β in the rows ``beta`` of ``net``, at least in the lanes whose bits are set."""
    spec, weights, count = dynamics.spec[0], dynamics.weights, 0
    for lane in range(LANES):
        count += lanes >> lane & 1
    for stage in range(spec.net_stages):
        _encode(dynamics, memory, net, stage)
        for lane in range(-1 if count > _FEW else 0, 0 if count > _FEW else LANES):
            if lane < 0 or lanes >> lane & 1:
                _layers(spec, weights, member * spec.member_size, net, spec.beta + stage * spec.states, lane)


@inline
def _term(spec: Any, weights: Any, net: Any, at: int, state: int) -> Any:
    """One Chebyshev coefficient of one state: its β times the trunk's coefficients from index ``at``."""
    total = load(net, spec.beta + state) * pick(weights, at)
    for j in range(1, spec.rank):
        total += load(net, spec.beta + j * spec.states + state) * pick(weights, at + j)
    return total


@inner
def forward(dynamics: Any, memory: Any, net: Any, target: int, z: Any, active: Any) -> Any:
    """Put the series for the state in ``values`` at ``target``. Lanes that are not ``active`` get any value.

    Each lane takes the members' mean, or the member that it follows. Returns their disagreement at the point
    ``z`` of the series: the standard deviation over members, in units of each state's spread, as a root mean
    square over states.
    """
    spec, weights, scaling = dynamics.spec[0], dynamics.weights, dynamics.scaling
    n, terms, members, squares = spec.states, spec.net_terms, spec.members, fill(0.0)
    followed = load(memory, spec.member)
    averaged = followed == 0.0
    compared = averaged | (fill(1.0) * spec.all_members > 0.0)
    if members > 1:
        set_basis(memory, spec.basis, terms, z)
        for i in range(n * terms):
            store(memory, target + i, 0.0)
    for member in range(members):
        used = averaged | (followed == member + 1.0)
        lanes = lane_bits(active & (used | compared))
        if not lanes:
            continue
        _coefficients(dynamics, memory, net, member, lanes)
        at, share = (
            (member + 1) * spec.member_size - n * terms * spec.rank,
            where(averaged, 1.0 / members, 1.0),
        )
        for i in range(n):
            value = fill(0.0)
            for k in range(terms):
                term, row = _term(spec, weights, net, at, i), target + i * terms + k
                at += spec.rank
                if members == 1:
                    store(memory, row, term)
                else:
                    store(memory, row, where(used, load(memory, row) + share * term, load(memory, row)))
                    value += term * load(memory, spec.basis + k)
            if members > 1:  # Welford's running mean and sum of squares
                value *= scaling[0, i]
                mean = load(memory, spec.sums + i) if member else value
                squares += (value - mean) * (value - mean) * (member / (member + 1))
                store(memory, spec.sums + i, mean + (value - mean) * (1 / (member + 1)))
    for i in range(0 if spec.increment else n):
        store(memory, target + i * terms, load(memory, target + i * terms) + scaling[1, i])
    return where(compared, np.sqrt(squares * (1 / (members * n))), 0.0) if members > 1 else squares
