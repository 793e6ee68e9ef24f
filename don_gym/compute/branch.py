"""The compiled forward pass of the branch net, on one tile of envs."""

from typing import Any

import numpy as np

from don_gym.compute.dynamics import BLOCK, COSINE, LANES, SINE
from don_gym.compute.jit import inline, inner
from don_gym.compute.simd.functions import sine, tanh
from don_gym.compute.simd.lanes import (
    fill,
    lane_bits,
    like,
    load,
    load_at,
    lowest_bit,
    pick,
    store,
    store_at,
    store_where,
    where,
)
from don_gym.compute.simd.products import single_product, tile_product

_FEW = 4
"""Up to this many envs of a tile go through the layers one by one, with their units across the lanes."""


@inline
def set_basis(tile: Any, row: int, terms: int, z: Any) -> None:
    """Put the first ``terms`` Chebyshev polynomials of ``z`` in the rows from ``row``.

    Here and in ``sum_series``, even and odd terms form two chains, so that neither waits for the other.
    """
    even, odd = like(tile, 1.0), like(tile, z)
    even_before, odd_before = 2.0 * odd * odd - 1.0, odd
    factor = even_before + even_before
    for k in range(0, terms, 2):
        store(tile, row + k, even)
        store(tile, row + k + 1, odd)
        even_before, even = even, factor * even - even_before
        odd_before, odd = odd, factor * odd - odd_before


@inline
def sum_series(tile: Any, row: int, basis: int, terms: int, lane: int) -> Any:
    """The series whose coefficients start at ``row``, at the points that ``set_basis`` chose.

    Each lane has its own series, if ``lane`` is -1; otherwise all take that lane's. ``terms`` is even.
    """
    even = odd = like(tile, 0.0)
    if lane < 0:
        for k in range(0, terms, 2):
            even += load(tile, row + k) * load(tile, basis + k)
            odd += load(tile, row + k + 1) * load(tile, basis + k + 1)
    else:
        for k in range(0, terms, 2):
            even += pick(tile, (row + k) * LANES + lane) * load(tile, basis + k)
            odd += pick(tile, (row + k + 1) * LANES + lane) * load(tile, basis + k + 1)
    return even + odd


@inline
def _size(inputs: int, outputs: int) -> int:
    """How many weights a layer is stored as."""
    return (inputs + 1) * ((outputs + BLOCK - 1) & -BLOCK)


@inner
def _dense(
    weights: Any, at: int, net: Any, source: int, inputs: int, target: int, outputs: int, unit: int
) -> int:
    """One layer, with the weights from index ``at``; returns the next layer's index."""
    if unit == LANES:
        tile_product(weights, at, net, source, inputs, target, outputs)
    else:
        single_product(weights, at, net, source, inputs, target, outputs)
    return at + _size(inputs, outputs)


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
    spec, weights, beyond = dynamics.spec[0], dynamics.weights, lanes
    for _ in range(_FEW):
        beyond &= beyond - 1
    for stage in range(spec.net_stages):
        _encode(dynamics, memory, net, stage)
        left = lanes
        while left:
            lane, left = (-1, 0) if beyond else (lowest_bit(left), left & (left - 1))
            _layers(spec, weights, member * spec.member_size, net, spec.beta + stage * spec.states, lane)


@inline
def _series(spec: Any, weights: Any, net: Any, member: int, state: int, target: int) -> None:
    """Put one state's Chebyshev coefficients at ``target``: its β through the trunk's series, as a layer."""
    rank, terms, first, n = spec.rank, spec.net_terms, spec.work, spec.states
    for j in range(rank):
        store(net, first + j, load(net, spec.beta + j * n + state))
    at = (member + 1) * spec.member_size - (n - state) * _size(rank, terms)
    tile_product(weights, at, net, first * LANES, rank, target * LANES, terms)


@inner
def forward(dynamics: Any, memory: Any, net: Any, z: Any, active: Any) -> Any:
    """Put the series for the state in ``values`` at ``net_series``; any series in lanes not ``active``.

    Each lane takes the members' mean, or the member that it follows. Returns their disagreement at the point
    ``z`` of the series: the standard deviation over members, in units of each state's spread, as a root mean
    square over states.
    """
    spec, weights, zero = dynamics.spec[0], dynamics.weights, like(net, 0.0)
    n, terms, members, target = spec.states, spec.net_terms, spec.members, spec.net_series
    if members == 1:
        _coefficients(dynamics, memory, net, members - 1, lane_bits(active))
        for i in range(n):
            _series(spec, weights, net, members - 1, i, target + i * terms)
        return fill(0.0)
    followed, squares = load(memory, spec.member), zero
    averaged = followed == 0.0
    compared, share = (
        averaged | (fill(1.0) * spec.all_members > 0.0),
        like(net, where(averaged, 1.0 / members, 1.0)),
    )
    set_basis(net, spec.net_basis, terms, z)
    for i in range(n * terms):
        store(net, target + i, zero)
    for member in range(members):
        used = averaged | (followed == member + 1.0)
        lanes = lane_bits(active & (used | compared))
        if not lanes:
            continue
        _coefficients(dynamics, memory, net, member, lanes)
        for i in range(n):
            own, row = spec.work + spec.rank, target + i * terms
            _series(spec, weights, net, member, i, own)
            for k in range(terms):
                store_where(net, row + k, used, load(net, row + k) + share * load(net, own + k))
            value = sum_series(net, own, spec.net_basis, terms, -1)
            # Welford's running mean and sum of squares.
            mean = load(net, spec.means + i) if member else value
            gap = (value - mean) * dynamics.scaling[0, i]
            squares += gap * gap * (member / (member + 1))
            store(net, spec.means + i, mean + (value - mean) * (1 / (member + 1)))
    return where(compared, np.sqrt(like(memory, squares) * (1 / (members * n))), 0.0)
