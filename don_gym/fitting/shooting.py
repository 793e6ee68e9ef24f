"""Levenberg-Marquardt on the error of many-row rollouts.

Each window's starting state is an unknown too. So noise in its first row does not bias the weights, and
states that nobody measured need no guess.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from don_gym.data.record import Record, cut, rows_of
from don_gym.fitting.field import Field
from don_gym.fitting.sensitivities import normal_equations, simulate

ROUND = 8
"""Iterations between two estimates of the noise and of the prior."""
LINEAR_SPREAD = 10.0
SPREADS = (1e-3, 10.0)
"""The least and the most that the prior lets a state's tanh units weigh."""
CAUTIONS = (0.15, 0.6, 1.5)
"""The least, the usual and the most weight of the prior. At 1, errors that neighbouring rows share are
counted as if they hid everything."""


@dataclass(frozen=True, eq=False)
class Estimate:
    """A field, with what was learned on the way to it.

    Attributes:
        states: (R, n), along the record; only the rows that were fitted mean anything.
        bend: (n,), the prior spread of each state's outer weights: how nonlinear its rate may be.
        reach: (features + 1,), that of each feature's inner weights.
        error: (p,), the RMSE over the windows that were fitted.
        caution: the prior's weight.
    """

    field: Field
    states: np.ndarray
    bend: np.ndarray
    reach: np.ndarray
    error: np.ndarray
    caution: float = CAUTIONS[1]

    @classmethod
    def first(cls, field: Field, states: np.ndarray) -> "Estimate":
        n, columns = field.linear.shape
        return cls(field, states, np.ones(n), np.ones(columns), np.ones(field.outputs))

    @property
    def level(self) -> float:
        """The mean logarithm of the errors."""
        return float(np.log(self.error[self.field.moving] + 1e-5).mean())


def windows_of(record: Record, spans: np.ndarray, length: float, fewest: int) -> np.ndarray:
    """The ``spans`` (k, 2) cut into windows of about ``length`` in time, and of ``fewest`` rows or more."""
    durations = record.clock[spans[:, 1] - 1] - record.clock[spans[:, 0]]
    pieces = np.minimum(np.round(durations / length), np.diff(spans).ravel() // fewest)
    return cut(spans, np.maximum(pieces, 1).astype(int))


def shoot(
    estimate: Estimate, record: Record, windows: np.ndarray, iterations: int, trust: np.ndarray | float = 1.0
) -> Estimate:
    """Improve ``estimate`` on the ``windows`` (k, 2) of a scaled record, by at most ``iterations`` steps.

    ``trust`` (R, 1) multiplies each row's errors.
    """
    field, bend, reach, p = estimate.field, estimate.bend, estimate.reach, estimate.field.outputs
    rows, starts, damping = rows_of(windows), estimate.states[windows[:, 0]], 1e-3
    # A second of a log counts the same at any sample rate.
    share = (
        trust * np.sqrt(np.clip(np.where(record.dt, record.dt, record.step) / record.step, 0.1, 4))[:, None]
    )
    states = simulate(field.plan, starts, windows, record.inputs, record.dt)
    for done in range(0, iterations, ROUND):
        errors = share[rows] * (states[:, :p] - record.outputs[rows])
        doubt = _noise(errors, record.step, field.flat.size + starts.size)
        weight = share / np.sqrt(estimate.caution * doubt + 1e-10)
        spread = np.concatenate(
            [
                np.full(field.linear.size, LINEAR_SPREAD),
                np.tile(reach, len(field.inner)),
                bend.repeat(len(field.inner)),
            ]
        )
        problem = _Problem(record, windows, rows, weight, spread**-2.0)
        before = cost = problem.cost(field, starts, states)
        for _ in range(min(ROUND, iterations - done)):
            system, last = problem.linearised(field, starts), cost
            for _ in range(8):
                move, shift, _ = _solve(*system, damping)
                trial, begun = field.with_flat(field.flat + move), starts + shift
                reached = simulate(trial.plan, begun, windows, record.inputs, record.dt)
                if (new := problem.cost(trial, begun, reached)) < cost:
                    field, starts, states, cost, damping = trial, begun, reached, new, max(damping / 4, 1e-12)
                    break
                damping = min(damping * 5, 1e3)
            if last - cost < 1e-4 * cost:
                break
        if len(field.inner):
            bend, reach = _evidence(field, bend, reach, _solve(*system, 1e-12)[2], spread)
        if before - cost < 3e-3 * cost and done:
            break
    along = estimate.states.copy()
    along[rows] = states
    error = np.sqrt(np.mean((states[:, :p] - record.outputs[rows]) ** 2, axis=0))
    return replace(estimate, field=field, states=along, bend=bend, reach=reach, error=error)


@dataclass(frozen=True, eq=False)
class _Problem:
    """Weighted errors, a Gaussian prior of ``precision`` on the weights, and a unit one on hidden starts."""

    record: Record
    windows: np.ndarray
    rows: np.ndarray
    weight: np.ndarray
    precision: np.ndarray

    def cost(self, field: Field, starts: np.ndarray, states: np.ndarray) -> float:
        errors = self.weight[self.rows] * (states[:, : field.outputs] - self.record.outputs[self.rows])
        return (
            np.sum(errors**2) + self.precision @ field.flat**2 + 0.1 * np.sum(starts[:, field.outputs :] ** 2)
        )

    def linearised(self, field: Field, starts: np.ndarray) -> tuple[Any, Any, Any, Any, Any]:
        r, count = self.record, len(self.precision)
        gram, own = normal_equations(field.plan, starts, self.windows, r.inputs, r.dt, r.outputs, self.weight)
        gram, own = (np.clip(np.nan_to_num(part), -1e100, 1e100) for part in (gram, own))
        moving = np.append(field.moving, np.ones(field.hidden, bool))
        kept = [
            moving.repeat(field.linear.shape[1]),
            np.ones(field.inner.size, bool),
            moving.repeat(len(field.inner)),
        ]
        fixed = np.flatnonzero(~np.concatenate(kept))
        gram[fixed], gram[:, fixed], own[..., fixed] = 0, 0, 0
        hidden = 0.1 * (np.arange(starts.shape[1]) >= field.outputs)
        return (
            gram[:count, :count] + np.diag(self.precision),
            gram[:count, -1] + self.precision * field.flat,
            np.ascontiguousarray(own[..., :count]),
            own[..., count:-1] + np.diag(hidden),
            own[..., -1] + hidden * starts,
        )


def _solve(
    curvature: np.ndarray,
    slope: np.ndarray,
    cross: np.ndarray,
    local: np.ndarray,
    pull: np.ndarray,
    damping: float,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The damped step of the weights and of the starts, and the weights' curvature with the starts free."""
    count, n = len(slope), pull.shape[1]
    size = np.trace(local, axis1=1, axis2=2)[:, None, None] / n
    inverse = np.linalg.inv(local + (damping + 1e-12) * size * np.eye(n))
    carried = inverse @ cross
    reduced = curvature - cross.reshape(-1, count).T @ carried.reshape(-1, count)
    reduced.flat[:: count + 1] += damping * np.trace(curvature) / count
    move = -np.linalg.solve(reduced, slope - pull.ravel() @ carried.reshape(-1, count))
    return move, -(inverse @ pull[..., None])[..., 0] - carried @ move, reduced


def _noise(errors: np.ndarray, step: float, unknowns: int) -> np.ndarray:
    """(p,), the variance of white noise that would leave as much doubt as these errors, which rows share."""
    block = int(np.clip(1 / step, 1, max(1, len(errors) // 8)))
    sums = errors[: len(errors) // block * block].reshape(-1, block, errors.shape[1]).sum(axis=1)
    variance = np.maximum(np.mean(errors**2, axis=0), np.mean(sums**2, axis=0) / block)
    return np.maximum(variance, 1e-4 * variance.max()) / max(0.25, 1 - unknowns / errors.size)


def _evidence(
    field: Field, bend: np.ndarray, reach: np.ndarray, curvature: np.ndarray, spread: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """MacKay's update of the prior: a group of weights may be as large as the data have shown it to be."""
    settled = field.with_flat(np.clip(1 - np.diag(np.linalg.inv(curvature)) / spread**2, 1e-9, 1))
    new = np.sqrt(np.sum(field.outer**2, axis=1) / settled.outer.sum(axis=1))
    bend = np.clip(np.clip(new, bend / 2, bend * 2), *SPREADS)
    new = np.sqrt((np.sum(field.inner**2, axis=0) + 0.5) / (settled.inner.sum(axis=0) + 0.5))
    reach = np.clip(new, reach / 1.5, reach * 1.5)
    return bend, np.append(reach[:-1], max(reach[-1], 1.0))
