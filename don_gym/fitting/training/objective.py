"""A ``Problem`` as Levenberg-Marquardt sees it: errors and their derivatives, by a field's free weights."""

from functools import cached_property
from itertools import pairwise

import numpy as np

from don_gym.compute.machine import DOUBLES
from don_gym.fitting.training.field import Field
from don_gym.fitting.training.passes import Pass, Plan, Roller, places_of, roller, stack
from don_gym.fitting.training.problem import Problem

JACOBIAN_ENTRIES = 2**23
"""About the most entries of the Jacobian that exist at one time."""
COARSE = 0.003
"""An RMSE above which a sample of a log's rows says less of the curvature than float32 can hold."""


def one_step_in(steps: int, outputs: int, weights: int) -> int:
    """Of many single steps, one in so many gives the curvature well enough. All give the gradient."""
    return max(1, steps // max(6000, 30 * weights // outputs))


class Objective:
    """For one thread.

    Attributes:
        flat: the field's free weights, in their usual units.
    """

    def __init__(self, problem: Problem) -> None:
        self._problem, field = problem, problem.field
        self._free, (rows, p) = np.flatnonzero(field.free), problem.weights.shape
        self._unit, count = field.unit[self._free], len(self._free)
        self.flat = field.flat[self._free] / self._unit
        self._io, self._latest = problem.blank(), (b"none", field.plan)
        self._roll = roller(field.plan, problem.record, problem.spans, problem.starts, self._io)
        # Every other row only starts a single step. In a log, neighbouring rows of J are alike.
        self._single = single = int(not len(problem.gains))
        self._every = (
            one_step_in(rows // 2, p, count)
            if single
            else max(1, min(rows * p // (6 * count + 1), p * count // 300, rows // 600))
        )
        self._stride = self._every * (1 + single)
        # The first row, where no error is, fills the lanes up.
        order = np.arange(DOUBLES * self._steps(rows) * self._stride).reshape(DOUBLES, -1).T
        order = (order * (order < rows))[single :: 1 + single]
        self._order = (order[:, None] * p + np.arange(p)[:, None]).ravel()

    def _steps(self, rows: int) -> int:
        """How many of so many rows each lane gives to J."""
        return -(-rows // (self._stride * DOUBLES))

    def _weights(self, flat: np.ndarray) -> np.ndarray:
        weights = self._problem.field.flat.copy()
        # A sparse network would lose a free weight that landed on zero.
        weights[self._free] = flat * self._unit + 1e-100 * self._problem.field.sparse
        return weights

    def at(self, flat: np.ndarray) -> Field:
        return self._problem.field.with_flat(self._weights(flat))

    def _passed(self, flat: np.ndarray) -> Plan:
        """An optimiser asks for the derivatives where it has just asked for the errors."""
        if (key := flat.tobytes()) != self._latest[0]:
            self._latest = key, self._problem.field.plan_at(self._weights(flat))
            self._roll(self._latest[1], self._io)
        return self._latest[1]

    def residuals(self, flat: np.ndarray) -> np.ndarray:
        """In the order of the rows of J."""
        self._passed(flat)
        return self._io.errors.take(self._order)

    @cached_property
    def _parts(self) -> list[tuple[Roller, Pass]]:
        """A pass for each part of J. They share one room, since fresh memory costs as much as filling it."""
        problem, field, p = self._problem, self._problem.field, self._problem.weights.shape[1]
        ends, causes = np.append(0, np.cumsum(np.diff(problem.spans))), len(self._free) + len(field.scale)
        firsts = np.unique(ends[:-1] * p * causes // (self._stride * JACOBIAN_ENTRIES), return_index=True)[1]
        edges, parts = [*firsts, len(problem.spans)], []
        room = stack(causes * p * self._steps(np.diff(ends[edges]).max()))
        for a, b in pairwise(edges):
            weights, errors, gains, states = (each[ends[a] : ends[b]] for each in self._io[:4])
            io = Pass(weights, errors, gains, states)._replace(
                places=places_of(field.plan)[self._free],
                gradient=stack(causes, 1),
                jacobian=room[: causes * p * self._steps(ends[b] - ends[a])].reshape(causes, -1, DOUBLES),
                stride=self._stride,
            )
            parts.append(
                (roller(field.plan, problem.record, problem.spans[a:b], problem.starts[a:b], io), io)
            )
        return parts

    def linearise(self, flat: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray | None]:
        """JᵀJ, Jᵀ·residuals, and if it is small J itself, until the next call."""
        plan, count, unit = self._passed(flat), len(flat), self._unit
        gram, gradient = np.zeros((count, count)), np.zeros(count)
        rough = not self._single and self._stride > 1 and self._problem.level.min() > COARSE
        for rolled, io in self._parts:
            io.gradient.fill(0)
            jacobian = rolled(plan, io).jacobian[:count].reshape(count, -1)
            rounded = jacobian.astype(np.float32) if rough else jacobian
            gram += rounded @ rounded.T
            gradient += io.gradient[:count].sum(axis=(1, 2))
        if whole := len(self._parts) == 1 and self._every == 1:
            jacobian[unit != 1] *= unit[unit != 1, None]
        gram.flat[:: count + 1] *= 1 + 1e-6 * rough  # which keeps it positive
        gram *= unit * self._every
        gram *= unit[:, None]
        return gram.T, gradient * unit, jacobian.T if whole else None
