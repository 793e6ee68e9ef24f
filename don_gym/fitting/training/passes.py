"""One pass of a ``Field`` over windows of rows: what the kernels in ``sensitivities`` take and give."""

from typing import NamedTuple

import numpy as np

from don_gym.compute.native import Kernel
from don_gym.data.record import Record

FAR = 1e3
"""A rollout that diverges stops here, in units of the data's spread."""
_roll, _smooth = (
    Kernel(f"don_gym.fitting.training.sensitivities:{name}", unroll=False) for name in ("roll", "smooth")
)


class Plan(NamedTuple):
    """A field as the kernels take it; see ``Field`` for its weights, of which ``out`` is transposed.

    The kernels read up to three numbers past each of those.
    """

    out: np.ndarray
    gate: np.ndarray
    first: np.ndarray
    deeper: np.ndarray
    periodic: np.ndarray
    plain: np.ndarray
    signs: np.ndarray
    """(copies, features): the field is the mean of its copies; the second sees (-x, -u) and is negated."""
    limits: np.ndarray
    nodes: np.ndarray
    trunk: np.ndarray
    kinks: np.ndarray
    reach: float
    longest: float
    increment: int
    gated: int


class Pass(NamedTuple):
    """What a pass reads and writes, for T rows of p outputs and n states. An empty array is left out.

    Attributes:
        weights, errors: (T, p). A reading of weight 0 is missing.
        gains: (T, p, n), by which the error of each reading corrects the state.
        states: (T, n), after that correction.
        process, sensor: (n,) and (p,), variances from which to compute the gains and the weights.
        ceiling: on an output's variance, over its sensor's.
        transitions: (T, n, n), the Jacobian of the step from each row.
        places: (W, 2), of the weights to derive by; see ``places_of``.
        gradient, jacobian: Jᵀ·errors, and every ``stride``-th row's part of Jᵀ with three spare columns.
    """

    weights: np.ndarray
    errors: np.ndarray
    gains: np.ndarray
    states: np.ndarray
    process: np.ndarray = np.empty(0)
    sensor: np.ndarray = np.empty(0)
    ceiling: float = 1e300
    transitions: np.ndarray = np.empty((0, 0, 0))
    places: np.ndarray = np.empty((0, 2), np.int64)
    gradient: np.ndarray = np.empty(0)
    jacobian: np.ndarray = np.empty((0, 0))
    stride: int = 1


class _Memory(NamedTuple):
    """The kernels' work space. The first three have an entry for each copy of the field at each stage."""

    tapes: np.ndarray
    slopes: np.ndarray
    by_sums: np.ndarray
    by_unit: np.ndarray
    by_feature: np.ndarray
    later: np.ndarray
    errors: np.ndarray
    squares: np.ndarray
    vectors: np.ndarray
    by_weights: np.ndarray
    tau: np.ndarray


def _padded(length: int) -> int:
    return -(-length // 4) * 4


def _strides(plan: Plan) -> tuple[int, int]:
    """The length of a tape's rows, and the most sums in a layer."""
    return _padded(len(plan.out) + 3), max(plan.out.shape[1], plan.gate.shape[1])


def places_of(plan: Plan) -> np.ndarray:
    """(weights, 2): for each flat weight, where the kernels keep what it multiplies, and the sum it joins."""
    (row, sums), (rate, seen), (feature, unit) = (
        _strides(plan),
        *map(np.indices, (plan.out.T.shape, plan.gate.shape)),
    )
    layer, before, after = np.indices(plan.deeper.shape)
    factors = seen, feature, feature, (3 + 2 * layer) * row + before
    totals = rate, sums + unit, 2 * sums + unit, (3 + layer) * sums + after
    return np.column_stack([np.concatenate(parts, axis=None) for parts in (factors, totals)])


def roll(plan: Plan, record: Record, spans: np.ndarray, starts: np.ndarray, io: Pass) -> Pass:
    """Fill ``io`` along the ``spans`` (k, 2) of a record, from ``starts`` (k, n)."""
    (row, sums), (features, width), n, depth = (
        _strides(plan),
        plan.gate.shape,
        starts.shape[1],
        len(plan.deeper),
    )
    fields, side = len(plan.nodes) * len(plan.signs), _padded(n)
    shapes = (
        *((fields, 3 + 2 * depth, row), (fields, _padded(sums)), (fields, 3 + depth, sums, side)),
        *((width, side), (features, side), (n, side), (n, _padded(record.outputs.shape[1]))),
        *((5, n, side), (4, side), (3, len(io.places), side), (len(plan.trunk),)),
    )
    rows = tuple(np.ascontiguousarray(array, float) for array in (record.outputs, record.inputs, record.dt))
    spans, starts = np.ascontiguousarray(spans, np.int64), np.ascontiguousarray(starts, float)
    _roll(plan, rows, spans, starts, io, _Memory(*map(np.zeros, shapes)))
    return io


def smoothed(io: Pass, dt: np.ndarray, spans: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Koopman's disturbance smoother, after a filter's pass over ``spans`` whose rows have the steps ``dt``.

    Returns:
        (n + p,), how much process and sensor noise the pass met, over how much it expected. These are the two
        halves of the likelihood's derivative, so they are 1 at its maximum.
        (T, n), the likelihood's derivative by a push on the state during the step from each row.
    """
    n, last, pulls = io.states.shape[1], np.zeros(len(dt), bool), np.zeros(io.states.shape)
    last[np.cumsum(np.diff(spans).ravel()) - 1] = True
    sums = np.zeros((2, n + io.weights.shape[1]))
    _smooth(io, dt, last, np.zeros((5, n, _padded(n))), sums, pulls)
    return np.nan_to_num((sums[0] + 1e-300) / (sums[1] + 1e-300), nan=1.0), pulls
