"""The order and the longest step of the integrator that a field is part of."""

from dataclasses import replace
from math import factorial

import numpy as np
from numpy.polynomial.chebyshev import chebfit

from don_gym.data.record import Record
from don_gym.fitting.training.field import Field

TERMS = 7
"""Of a series in h that holds a mode of two rows to the period to four digits."""


def finer(field: Field, record: Record, most: int) -> Field | None:
    """With the next more accurate integrator, if there is one at a fair price."""
    if field.stages == 2:
        return replace(field, stages=4)
    usual = np.quantile(record.dt[record.dt > 0], 0.95)
    return (
        replace(field, longest=field.longest / 2)
        if field.stages == 4 and usual / field.longest < 0.51 * most
        else None
    )


def quickest_decay(field: Field) -> float:
    """The rate of the quickest mode of a linear vector field in plain states, and 0 for any other field."""
    n = len(field.scale)
    if field.kind != "linear" or field.stages == 1 or len(field.shape.plain) < n:
        return 0.0
    return float(-np.linalg.eigvals(field.out[:, :n]).real.min())


def unaliased(field: Field) -> Field:
    """A linear field, with any mode that only its integrator makes slow put back at the rate that it acts at.

    Near the edge of stability, a Runge-Kutta step hardly damps a very quick mode. An optimiser may use that
    for a slow one, which is then right at one length of step alone.
    """
    if quickest_decay(field) * field.longest < (2.2 if field.stages == 4 else 1.4):
        return field
    return vector_field(field, field.longest)


def vector_field(field: Field, step: float) -> Field:
    """The linear vector field whose exact flow is a ``step`` of a linear field in plain states.

    A mode that dies or changes sign within the step is made as slow as a Runge-Kutta step can follow.
    """
    n, f = len(field.scale), len(field.shown)
    first = np.pad(field.out * step, ((0, f - n), (0, 0)))
    terms = [np.linalg.matrix_power(first, k)[:n] / factorial(k) for k in range(1, field.stages + 1)]
    change = np.sum(terms, axis=0)
    values, vectors = np.linalg.eig(change[:, :n])
    rates = np.log(1 + np.where((values.imag == 0) & (values.real < -0.8), -0.8, values) + 0j)
    # Each mode settles where it did.
    shares = np.where(np.abs(values) < 1e-9, 1, rates / (values + 1e-300))
    out = (vectors * shares @ np.linalg.pinv(vectors)).real @ change * field.wired[:, :f] / step
    return replace(field, out=out, stages=max(field.stages, 2 if np.abs(rates).max() < 0.5 else 4))


def with_any_step(field: Field, step: float, x: np.ndarray, u: np.ndarray) -> Field:
    """A field of whole steps of one length, with a series that follows its linear modes through other ones.

    That is an exponential integrator, for the Jacobian about the states (N, n) and inputs (N, m).
    """
    n = len(field.scale)
    if field.stages > 1 or field.terms > 1 or len(field.shape.plain) < n:
        return field
    values, vectors = np.linalg.eig(np.eye(n) + step * field.straightened(x, u).out[:, :n])
    rates = np.log(np.maximum(np.abs(values), 0.02)) + 1j * np.angle(values) + 1e-30
    # The nodes take in both ends, so that the field at h = 0 and a whole step of an even log are exact.
    nodes = np.cos(np.linspace(0, np.pi, TERMS))
    shares = np.maximum((nodes[:, None] + 1) / 2 * field.longest / step, 1e-12)
    factors = np.expm1(rates * shares) / np.expm1(rates) / shares
    changes = (vectors * (factors[:, None] - 1) @ np.linalg.pinv(vectors)).real + np.eye(n)
    if not np.abs(changes).max() < 1e3:  # modes that cannot be told apart
        return field
    series = chebfit(nodes, (changes @ field.out).reshape(TERMS, -1), TERMS - 1).reshape(TERMS, n, -1)
    return replace(field, out=series.swapaxes(0, 1).reshape(n * TERMS, -1))


def alike(fields: list[Field]) -> list[Field]:
    """All with the finest of their integrators."""
    stages, longest = max(field.stages for field in fields), min(field.longest for field in fields)
    return [replace(field, stages=stages, longest=longest) for field in fields]


def agree(first: Field, second: Field, x: np.ndarray, u: np.ndarray, h: float, share: float = 2e-3) -> bool:
    """Whether steps of ``h`` from the states (N, n) under the inputs (N, m) differ by under that share."""
    steps = Record(x.repeat(2, axis=0), u.repeat(2, axis=0), np.tile([h, 0], len(x)))
    one, other = (field.simulate(steps, steps.runs, x)[1::2] for field in (first, second))
    return bool(np.all(np.std(other - one, axis=0) <= share * np.std(one - x, axis=0)))


def coarser(field: Field, x: np.ndarray, u: np.ndarray, step: float, error: float) -> Field:
    """With the longest step that follows the same flow, so that an env covers many rows of a log at once.

    What that costs must be small beside the field's own relative ``error``.
    """
    for factor in (16, 8, 4, 2) if field.stages > 1 and not field.rules else ():
        long = replace(field, stages=4, longest=factor * field.longest)
        if all(
            agree(field, long, x, u, h, min(2e-3, error / 10))
            for h in (long.longest, 0.4 * long.longest, step)
        ):
            return long
    return field
