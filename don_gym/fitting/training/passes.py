"""One pass of a ``Field`` over windows of rows: what the kernels in ``sensitivities`` take and give."""

from typing import NamedTuple

import numpy as np

from don_gym.compute.native import Kernel

FAST = {"reassoc", "contract", "arcp"}
FAR = 1e3
"""A rollout that diverges stops here, in units of the data's spread."""
_roll, _smooth = (
    Kernel(f"don_gym.fitting.training.sensitivities:{name}", "passes", fastmath=FAST)
    for name in ("roll", "smooth")
)


class Plan(NamedTuple):
    """A field as the kernels take it; see ``Field`` for its weights."""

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
    reach: float
    longest: float
    increment: int


class Pass(NamedTuple):
    """What a pass reads and writes, for T rows of p outputs and n states. An empty array is left out.

    Attributes:
        weights, errors: (T, p). A reading of weight 0 is missing.
        gains: (T, p, n), by which the error of each reading corrects the state.
        states: (T, n), after that correction.
        process, sensor: (n,) and (p,), variances from which to compute the gains and the weights.
        ceiling: on an output's variance, over its sensor's.
        transitions: (T, n, n), the Jacobian of the step from each row.
        gradient, jacobian: Jᵀ·errors, and every ``stride``-th row's part of J, by the ``free`` weights.
    """

    weights: np.ndarray
    errors: np.ndarray
    gains: np.ndarray
    states: np.ndarray
    process: np.ndarray = np.empty(0)
    sensor: np.ndarray = np.empty(0)
    ceiling: float = 1e300
    transitions: np.ndarray = np.empty((0, 0, 0))
    free: np.ndarray = np.empty(0, np.int64)
    gradient: np.ndarray = np.empty(0)
    jacobian: np.ndarray = np.empty((0, 0))
    stride: int = 1


def roll(plan: Plan, rows: tuple[np.ndarray, ...], spans: np.ndarray, starts: np.ndarray, io: Pass) -> Pass:
    """Fill ``io`` along ``spans`` (k, 2) of the ``rows`` (outputs, inputs, dt), from ``starts`` (k, n)."""
    n, (outputs, seen), evaluations = starts.shape[1], plan.out.shape, len(plan.nodes) * len(plan.signs)
    shapes = (
        (evaluations, 4 + 2 * len(plan.deeper), seen),
        (3, seen),
        (4, outputs),
        (3, outputs),
        (len(plan.trunk),),
    )
    last = io.free[-1] if len(io.free) else -1
    weights = 0 if last < 0 else plan.out.size if last < plan.out.size else sum(w.size for w in plan[:4])
    memory = tuple(map(np.zeros, shapes)), *map(np.zeros, ((5, n, n), (2, n, len(io.free)), (n, weights)))
    rows = tuple(np.require(array, float, ["C", "W"]) for array in rows)
    spans, starts = np.require(spans, np.int64, ["C", "W"]), np.require(starts, float, ["C", "W"])
    _roll(plan, rows, spans, starts, io, memory)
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
    _smooth(io, dt, last, np.zeros((4, n, n)), sums, pulls)
    return np.nan_to_num((sums[0] + 1e-300) / (sums[1] + 1e-300), nan=1.0), pulls
