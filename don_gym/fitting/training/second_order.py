"""Levenberg-Marquardt, under Gaussian priors whose strengths follow from MacKay's evidence rule."""

from collections.abc import Iterator
from typing import NamedTuple, Protocol

import numpy as np
from scipy.linalg.lapack import dpotrf, dpotrs, dtrtri

from don_gym.fitting.training.field import Field

LARGE = 3.0
"""How large a linear weight is expected to be, in its usual units."""


class LeastSquares(Protocol):
    def residuals(self, flat: np.ndarray) -> np.ndarray: ...

    def linearise(self, flat: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray | None]:
        """The upper triangle of JᵀJ, Jᵀ·residuals, and J if it can be had."""


class Iterate(NamedTuple):
    flat: np.ndarray
    cost: float
    damping: float
    curvature: np.ndarray
    """The upper triangle of JᵀJ before the step."""


def levenberg_marquardt(
    problem: LeastSquares,
    flat: np.ndarray,
    precision: np.ndarray,
    damping: float = 1e-3,
    center: np.ndarray | float = 0.0,
) -> Iterator[Iterate]:
    """Steps that lower |residuals|² + precision·(flat - center)², for as long as there is one.

    Where the problem gives its Jacobian, geodesic acceleration bends each step along the valley's floor.
    """
    residuals = problem.residuals(flat)
    cost = np.nan_to_num(residuals @ residuals + precision @ (flat - center) ** 2, nan=np.inf)
    while True:
        gram, gradient, jacobian = problem.linearise(flat)
        gradient, own = gradient + precision * (flat - center), np.diag(gram)
        if not np.isfinite(own.sum() + gradient.sum()):
            return
        # One damping for all would let an integrator's few stiff weights freeze the rest. By its own
        # curvature alone, a weight that has no effect yet would leap.
        size = np.maximum(own, np.median(own[own >= min(1e-9, own.max())]))
        for attempt in range(8):
            shifted = gram.copy(order="F")
            shifted.flat[:: len(flat) + 1] += precision + damping * size
            factor, indefinite = dpotrf(shifted, overwrite_a=True, clean=False)
            if indefinite:
                damping *= 30
                continue
            move = velocity = -dpotrs(factor, gradient)[0]
            if jacobian is not None:
                ahead = problem.residuals(flat + 0.1 * velocity) - residuals - 0.1 * (jacobian @ velocity)
                bend = dpotrs(factor, ahead @ jacobian)[0] * 100
                move = velocity - bend if bend @ bend < velocity @ velocity else velocity
            reached = problem.residuals(flat + move)
            if (new := reached @ reached + precision @ (flat + move - center) ** 2) < cost:
                ratio = min((cost - new) / abs(velocity @ (damping * size * velocity - gradient)), 1.0)
                damping = max(damping * max(1 / 5, 1 - (2 * ratio - 1) ** 3), 1e-17)
                flat, residuals, cost = flat + move, reached, new
                break
            damping = min(damping * 2.0 ** (attempt + 1.5), 1e3)
        else:
            return
        yield Iterate(flat, cost, damping, gram)


class Prior(NamedTuple):
    """For each free weight of a field, in its usual units.

    Attributes:
        center, spread: of a Gaussian.
        group: the units' weights share their spread if they bend one rate, and so do their biases. A weight
            on a feature has its own, which prunes those that the data do not call for.
        least, most: bounds on the spread. Caution divides the upper one.
        settled: how many of the weights the data determine.
    """

    center: np.ndarray
    spread: np.ndarray
    group: np.ndarray
    least: np.ndarray
    most: np.ndarray
    settled: float = 0.0

    @classmethod
    def of(cls, field: Field, anchored: bool = False) -> "Prior":
        """With ``anchored``, a network's linear weights are held near their values, not near zero."""
        table, f = np.zeros((5, field.flat.size)), len(field.shown)
        table[2] = np.arange(field.flat.size)
        center, spread, group, least, most = (field.parts(row) for row in table)
        spread[0][:], least[0][:], most[0][:] = 1.0, 1e-3, np.inf
        linear = field.parts(field.flat / field.unit)[0][:, :f]
        spread[0][:, :f] = np.maximum(LARGE, 2 * np.abs(linear))
        if field.kind == "network":
            group[0][:, f:], most[0][:, f:] = group[0][:, f : f + 1], 1.5
            for i, first, low in ((1, 0.3, 1e-3), (2, 1.0, 0.02), (3, field.width**-0.5, 0.02)):
                spread[i][:], least[i][:], most[i][:] = first, low, 6 * first
            group[3][:], group[1][-1], group[2][-1] = group[3][..., :1, :1], group[1][-1, 0], group[2][-1, 0]
            # A unit that was picked for being steep may stay so.
            slopes = np.abs(field.first)
            spread[2][:], most[2][:] = np.maximum(slopes, 0.3), np.maximum(most[2], 3 * slopes)
            center[1][-1], least[1][-1], least[2][-1] = 1.0, 0.3, 0.7
            if anchored:
                center[0][:, :f], spread[0][:, :f] = linear, 0.3
        center, spread, group, least, most = table[:, field.free]
        return cls(center, spread, np.unique(group, return_inverse=True)[1], least, most)

    def updated(self, flat: np.ndarray, curvature: np.ndarray, caution: float) -> "Prior":
        """A group of weights may be as large as the data have shown it to be."""
        whitened = curvature * self.spread * self.spread[:, None]
        whitened.flat[:: len(flat) + 1] *= 1 + 1e-13
        whitened.flat[:: len(flat) + 1] += 1
        factor, indefinite = dpotrf(whitened, overwrite_a=True)
        if indefinite:
            return self
        root = dtrtri(factor, overwrite_c=True)[0]
        settled = np.bincount(self.group, np.clip(1 - np.sum(root**2, axis=1), 1e-9, 1))
        spread = np.sqrt(np.bincount(self.group, (flat - self.center) ** 2) / settled)[self.group]
        spread = np.clip(spread, self.spread / 2, self.spread * 4)
        return self._replace(spread=np.clip(spread, self.least, self.most / caution), settled=settled.sum())
