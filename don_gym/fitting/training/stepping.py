"""Compiled steps of a ``Field`` and their derivatives, from one state in each lane of a vector register.

No size of network needs a compilation of its own. A derivative of the state by anything is a row of a matrix.
"""

from typing import Any

from don_gym.compute.jit import inline, inner
from don_gym.compute.simd.functions import sine
from don_gym.compute.simd.matrices import add_row, at, diagonal, each, product, put, tanh, times


@inline
def _forward(plan: Any, tape: Any, slope: Any) -> None:
    """The field at the features in row 0 of the ``tape``, where the last layer joins them.

    The other rows keep the gate, and then each layer before and after its gate.
    """
    features, width = plan.gate.shape
    if width:
        times(tape[2], tape[0], plan.first)
        if plan.gated:
            times(tape[1], tape[0], plan.gate)
        for j in range(0 if plan.gated else width):
            put(
                tape,
                (1, j),
                at(tape, (2, j)) if at(plan.kinks, j) else each(at(plan.gate, (features - 1, j))),
            )
        for j in range(width if plan.reach else 0):
            put(tape, (1, j), tanh(at(tape, (1, j)) / plan.reach) * plan.reach)
        for layer in range(1 + len(plan.deeper)):
            z = 2 + 2 * layer
            if layer:
                put(tape, (z - 1, width), 1.0)
                times(tape[z], tape[z - 1], plan.deeper[layer - 1])
            gated = (z + 1, 0) if layer < len(plan.deeper) else (0, features)
            for j in range(width):
                bent = tanh(at(tape, (z, j)))
                put(tape, (z, j), bent)
                put(tape, (gated[0], gated[1] + j), bent * at(tape, (1, j)))
    times(slope, tape[0], plan.out)


@inline
def _backward(plan: Any, tape: Any, by_sum: Any, by_unit: Any, by_feature: Any) -> None:
    """From the derivatives by the field's rates, in ``by_sum[0]``, to those by the gates and by each layer's
    sums, in its other entries, and to those by the features of the state."""
    (features, width), rates = plan.gate.shape, plan.out.shape[1]
    own = 2 * len(plan.periodic) + len(plan.plain)
    product(by_feature, plan.out, by_sum[0], own, rates, False)
    if width:
        product(by_unit, plan.out[features:], by_sum[0], width, rates, False)
        for layer in range(len(plan.deeper), -1, -1):
            for j in range(width):
                z, gate, kink = at(tape, (2 + 2 * layer, j)), at(tape, (1, j)), at(plan.kinks, j)
                opening = z * (1 - (gate / plan.reach) * (gate / plan.reach)) if plan.reach else z
                slope, opening = gate * (1 - z * z) + kink * z, opening - kink * z
                for i in range(by_unit.shape[1]):
                    later = at(by_sum, (1, j, i)) if layer < len(plan.deeper) else each(0.0)
                    put(by_sum, (1, j, i), later + at(by_unit, (j, i)) * opening)
                    put(by_sum, (2 + layer, j, i), at(by_unit, (j, i)) * slope)
            if layer:
                product(by_unit, plan.deeper[layer - 1], by_sum[2 + layer], width, width, False)
        product(by_feature, plan.first, by_sum[2], own, width, True)
        if plan.gated:
            product(by_feature, plan.gate, by_sum[1], own, width, True)


@inline
def set_trunk(plan: Any, length: Any, m: Any) -> None:
    """For steps of this ``length``."""
    for j in range(len(m.tau)):
        tau = each(0.0)
        for power in range(plan.trunk.shape[1] - 1, -1, -1):
            tau = tau * (length * (1 / plan.longest)) + at(plan.trunk, (j, power))
        put(m.tau, j, tau * length if plan.increment else tau)


@inline
def step(plan: Any, x: Any, inputs: Any, reached: Any, m: Any) -> None:
    """One step of the network, from ``x`` to ``reached``."""
    n, (copies, features), turns, tapes = plan.limits.shape[2], plan.signs.shape, len(plan.periodic), m.tapes
    terms, own, slopes = plan.out.shape[1] // n, 2 * turns + len(plan.plain), m.slopes
    for s in range(len(plan.nodes)):
        e, ahead, last = s * copies, at(plan.nodes, s) * plan.longest, max(s - 1, 0) * copies
        for j in range(turns):
            i = at(plan.periodic, j)
            angle = at(x, i) + ahead * at(slopes, (last, i)) if s else at(x, i)
            put(tapes, (e, 0, j), sine(angle, 0.0))
            put(tapes, (e, 0, turns + j), sine(angle, 0.5))
        for j in range(len(plan.plain)):
            i = at(plan.plain, j)
            put(tapes, (e, 0, 2 * turns + j), at(x, i) + ahead * at(slopes, (last, i)) if s else at(x, i))
        for j in range(len(inputs)):
            put(tapes, (e, 0, own + j), at(inputs, j))
        put(tapes, (e, 0, features - 1), 1.0)
        for j in range(features if copies > 1 else 0):
            put(tapes, (e + 1, 0, j), at(tapes, (e, 0, j)) * at(plan.signs, (1, j)))
        for copy in range(e, e + copies):
            _forward(plan, tapes[copy], slopes[copy])
        for i in range(n * terms if copies > 1 else 0):
            put(slopes, (e, i), 0.5 * (at(slopes, (e, i)) - at(slopes, (e + 1, i))))
    for i in range(n):
        total = at(x, i) * plan.increment
        for s in range(len(plan.nodes)):
            for j in range(terms):
                total += at(m.tau, at(plan.taus, i) + s + j) * at(slopes, (s * copies, i * terms + j))
        put(reached, i, total)


@inner
def derive(plan: Any, m: Any, free: Any, by_state: Any) -> None:
    """The last step's derivatives by the state, where it left the states ``free``, and by the sums."""
    n, copies, turns, stages = plan.limits.shape[2], len(plan.signs), len(plan.periodic), len(plan.nodes)
    terms, later, by_feature = plan.out.shape[1] // n, m.later, m.by_feature
    diagonal(by_state, n, 0.0)
    for s in range(stages - 1, -1, -1):
        ahead, e = at(plan.nodes, s + 1) * plan.longest / copies if s + 1 < stages else 0.0, s * copies
        for i in range(n):
            for k in range(terms):
                rate = i * terms + k
                for j in range(n):
                    put(m.by_sums, (e, 0, rate, j), ahead * at(later, (i, j)) if ahead else each(0.0))
                direct = at(free, i) * at(m.tau, at(plan.taus, i) + s + k) * (1 / copies)
                put(m.by_sums, (e, 0, rate, i), at(m.by_sums, (e, 0, rate, i)) + direct)
                for j in range(n if copies > 1 else 0):
                    put(m.by_sums, (e + 1, 0, rate, j), -at(m.by_sums, (e, 0, rate, j)))
        diagonal(later, n, 0.0)
        for copy in range(copies):
            tape, sign = m.tapes[e + copy], 1.0 - 2 * copy
            _backward(plan, tape, m.by_sums[e + copy], m.by_unit, by_feature)
            for j in range(turns):
                add_row(later, at(plan.periodic, j), sign * at(tape, (0, turns + j)), by_feature, j)
                add_row(later, at(plan.periodic, j), -sign * at(tape, (0, j)), by_feature, turns + j)
            for j in range(len(plan.plain)):
                add_row(later, at(plan.plain, j), sign, by_feature, 2 * turns + j)
        for i in range(n):
            add_row(by_state, i, 1.0, later, i)
    for i in range(n):
        put(by_state, (i, i), at(by_state, (i, i)) + at(free, i) * plan.increment)


@inline
def add_by_weights(out: Any, places: Any, m: Any) -> None:
    """Each weight adds one entry of a tape, times itself, to one sum. ``places`` have their flat indices."""
    two = len(m.tapes) > 1
    for c in range(len(places)):
        factor, total = at(places, (c, 0)), at(places, (c, 1))
        for e in range(0, len(m.tapes), 2):
            a, b = at(m.tapes, (e, 0, factor)), at(m.tapes, (e + 1, 0, factor)) if two else each(0.0)
            for j in range(out.shape[1]):
                change = at(out, (c, j)) + a * at(m.by_sums, (e, 0, total, j))
                put(out, (c, j), change + b * at(m.by_sums, (e + two, 0, total, j)))
