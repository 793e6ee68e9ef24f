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
    memory = tuple(map(np.zeros, shapes)), np.zeros((5, n, n)), np.zeros((2, n, len(io.gradient)))
    rows = tuple(np.require(array, float, ["C", "W"]) for array in rows)
    _roll(
        plan,
        rows,
        np.require(spans, np.int64, ["C", "W"]),
        np.require(starts, float, ["C", "W"]),
        io,
        *memory,
    )
    return io


def noise_ratios(io: Pass, dt: np.ndarray, last: np.ndarray) -> np.ndarray:
    """(n + p,), how much process and sensor noise a filter's pass met, over how much it expected.

    These are the two halves of the likelihood's derivative, from Koopman's disturbance smoother, so they are
    1 at its maximum. ``dt`` (T,) are the rows' steps, and ``last`` (T,) marks the end of each window.
    """
    n = io.states.shape[1]
    sums = np.zeros((2, n + io.weights.shape[1]))
    _smooth(io, dt, last, np.zeros((4, n, n)), sums)
    return np.nan_to_num((sums[0] + 1e-300) / (sums[1] + 1e-300), nan=1.0)
