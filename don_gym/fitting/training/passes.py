"""One pass of a ``Field`` over windows of rows: what the kernels in ``sensitivities`` take and give."""

from collections.abc import Callable
from functools import lru_cache
from math import prod
from threading import get_ident
from typing import NamedTuple

import numpy as np

from don_gym.compute.machine import DOUBLES
from don_gym.compute.native import Kernel
from don_gym.data.record import Record

FAR = 1e3
"""A rollout that diverges stops here, in units of the data's spread."""
_roll, _smooth = (
    Kernel(f"don_gym.fitting.training.sensitivities:{name}", "stepping", "walks", unroll=False)
    for name in ("roll", "smooth")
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
    taus: np.ndarray
    """(n,): the row of the trunk at which each state's begins."""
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
        early: the share of a step's process noise that comes before it, and so spreads to other states.
        ceiling: on an output's variance, over its sensor's.
        unsettled, settling: a further variance of the rates, and the rows of a window after which it fades.
        transitions: (T, n, n), the Jacobian of the step to each row.
        places: (W, 2), of the weights to derive by; see ``places_of``. Such a pass only reads the states.
        gradient, jacobian: stacks (W + n, 1) and (W + n, k·p), with n rows of work space. Each lane takes
            k·``stride`` rows in turn, and gives its part of Jᵀ·errors and every ``stride``-th row's of Jᵀ.
    """

    weights: np.ndarray
    errors: np.ndarray
    gains: np.ndarray
    states: np.ndarray
    process: np.ndarray = np.empty(0)
    sensor: np.ndarray = np.empty(0)
    early: float = 0.5
    ceiling: float = 1e300
    unsettled: float = 0.0
    settling: float = 1.0
    transitions: np.ndarray = np.empty((0, 0, 0))
    places: np.ndarray = np.empty((0, 2), np.int64)
    gradient: np.ndarray = np.empty((0, 0, 0))
    jacobian: np.ndarray = np.empty((0, 0, 0))
    stride: int = 1


Roller = Callable[[Plan, Pass], Pass]


class _Memory(NamedTuple):
    """The kernels' work space. The first three have an entry for each copy of the field at each stage."""

    tapes: np.ndarray
    slopes: np.ndarray
    by_sums: np.ndarray
    by_unit: np.ndarray
    by_feature: np.ndarray
    later: np.ndarray
    errors: np.ndarray
    pull: np.ndarray
    inputs: np.ndarray
    squares: np.ndarray
    vectors: np.ndarray
    by_weights: np.ndarray
    tau: np.ndarray
    times: np.ndarray
    cursors: np.ndarray


def stack(*shape: int) -> np.ndarray:
    """Zeros with one more axis, of lanes, that begins on a cache line."""
    size = prod(shape) * DOUBLES
    flat = np.zeros(size + 7)
    return flat[-flat.ctypes.data // 8 % 8 :][:size].reshape(*shape, DOUBLES)


@lru_cache(maxsize=16)
def _memory(thread: int, *shapes: tuple[int, ...]) -> _Memory:
    """Making it for each pass would take as long as a short pass does."""
    return _Memory._make([*(stack(*shape) for shape in shapes), np.zeros((3, DOUBLES), np.int64)])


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


def _memory_for(plan: Plan, record: Record, weights: int) -> _Memory:
    (row, sums), (features, width), n = _strides(plan), plan.gate.shape, plan.limits.shape[2]
    fields, depth = len(plan.nodes) * len(plan.signs), len(plan.deeper)
    return _memory(
        get_ident(),
        *((fields, 3 + 2 * depth, row), (fields, _padded(sums)), (fields, 3 + depth, sums, n)),
        *((width, n), (features, n), (n, n), (n, record.outputs.shape[1]), (n, 1), record.inputs.shape[1:]),
        *((5, n, n), (5, n), (2, weights + n, n), (len(plan.trunk),), (3,)),
    )


def roller(plan: Plan, record: Record, spans: np.ndarray, starts: np.ndarray, io: Pass) -> Roller:
    """``roll`` along these ``spans``, for one thread. It trusts its arguments to be laid out as these are."""
    rows = tuple(np.ascontiguousarray(array, float) for array in (record.outputs, record.inputs, record.dt))
    given = rows, np.ascontiguousarray(spans, np.int64), np.ascontiguousarray(starts, float)
    memory = _memory_for(plan, record, len(io.places))
    kernel = _roll.specialise(plan, *given, io, memory)

    def rolled(plan: Plan, io: Pass) -> Pass:
        if len(io.states):
            kernel((plan, *given, io, memory), True)
        return io

    return rolled


def roll(plan: Plan, record: Record, spans: np.ndarray, starts: np.ndarray, io: Pass) -> Pass:
    """Fill ``io`` along the ``spans`` (k, 2) of a record, from ``starts`` (k, n)."""
    return roller(plan, record, spans, starts, io)(plan, io)


def smoothed(plan: Plan, record: Record, spans: np.ndarray, io: Pass) -> tuple[np.ndarray, np.ndarray]:
    """Koopman's disturbance smoother, after a filter's pass that has left its transitions in ``io``.

    Returns:
        (n + p,), how much process and sensor noise the pass met, over how much it expected. These are the two
        halves of the likelihood's derivative, so they are 1 at its maximum.
        (T, n), the likelihood's derivative by a push on the state during the step from each row.
    """
    sums, pulls = stack(2, io.states.shape[1] + io.weights.shape[1]), np.zeros(io.states.shape)
    dt, spans = np.ascontiguousarray(record.dt, float), np.ascontiguousarray(spans, np.int64)
    if len(io.states):
        _smooth(io, dt, spans, sums, pulls, _memory_for(plan, record, 0))
    met, expected = sums.sum(axis=2) + 1e-300
    return np.nan_to_num(met / expected, nan=1.0), pulls
