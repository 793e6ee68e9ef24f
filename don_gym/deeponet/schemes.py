"""Runge-Kutta schemes on a learned flow map, whose derivative ∂F/∂h is the vector field."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from don_gym.compute.dynamics import Stages
from don_gym.errors import InputError, finite, unknown


@dataclass(frozen=True)
class Tableau:
    """The Butcher tableau of an explicit Runge-Kutta method, for any ``scheme=`` argument.

    Each stage reads the learned field, ∂F/∂h at h = 0, at its own state.

    Attributes:
        a: (s, s), zero on and above the diagonal. The nodes c are its row sums.
        b: (s,), summing to 1.
    """

    a: Sequence[Sequence[float]]
    b: Sequence[float]

    def __post_init__(self) -> None:
        a, b = finite("The tableau's a", self.a), finite("The tableau's b", self.b)
        if b.ndim != 1 or a.shape != (len(b), len(b)):
            raise InputError(
                f"A tableau needs a of shape (s, s) and b of shape (s,), not {a.shape} and {b.shape}."
            )
        if np.triu(a).any():
            raise InputError("The tableau is not explicit: a must be zero on and above its diagonal.")
        if abs(b.sum() - 1) > 1e-9:
            raise InputError(f"The tableau's weights b must sum to 1, not {b.sum():g}.")
        vars(self).update(a=tuple(map(tuple, a.tolist())), b=tuple(b.tolist()))


@dataclass(frozen=True)
class Method:
    """A tableau whose stages may also look ahead along the flow map, as the paper's RK-2 does."""

    tableau: Tableau
    probe: tuple[float, ...] = field(default=())
    """For each stage, the fraction of the step at which it reads ∂F/∂h. Empty means zeros."""
    corrects: bool = False
    """Whether the last stage takes the next step's input."""

    @property
    def nodes(self) -> np.ndarray:
        """(s,), the fraction of the step that each stage stands for."""
        return np.sum(self.tableau.a, axis=1) + (self.probe or 0.0)

    def slopes(self, rate: Callable[[int, Any, Any], Any], x: Any, h: Any) -> list[Any]:
        """The slopes from ``x`` (..., n) over ``h`` (...), given ``rate(stage, state, time ahead)``."""
        slopes: list[Any] = []
        for stage, row in enumerate(self.tableau.a):
            start = x + h[..., None] * sum(weight * k for weight, k in zip(row, slopes, strict=False))
            slopes.append(rate(stage, start, h * (self.probe[stage] if self.probe else 0.0)))
        return slopes

    def step(self, rate: Callable[[int, Any, Any], Any], x: Any, h: Any) -> Any:
        """The state after one step. Works on NumPy and JAX arrays alike."""
        return x + h[..., None] * sum(
            b * k for b, k in zip(self.tableau.b, self.slopes(rate, x, h), strict=True)
        )

    def stages(self) -> Stages:
        """The method with a Hermite interpolant, from which an env reads the states inside a step."""
        b = np.array(self.tableau.b)
        first, last = np.eye(len(b))[[0, -1]]
        cubic = [first, 3 * b - 2 * first - last, first + last - 2 * b]
        dense = np.column_stack(cubic if abs(self.nodes[-1] - 1) < 1e-9 else [first, b - first])
        return Stages(
            np.array(self.tableau.a), np.zeros(len(b)) + (self.probe or 0.0), dense, np.zeros(len(b))
        )


_TRAPEZOID = Tableau([[0, 0], [0, 0]], [0.5, 0.5])
_METHODS = {
    "rk2": Method(_TRAPEZOID, probe=(0.0, 1.0)),
    "rk2_pc": Method(_TRAPEZOID, probe=(0.0, 1.0), corrects=True),
    "euler": Method(Tableau([[0]], [1])),
    "rk4": Method(Tableau(np.diag([0.5, 0.5, 1], k=-1).tolist(), [1 / 6, 1 / 3, 1 / 3, 1 / 6])),
}
Scheme = str | Tableau
""""direct", "rk2", "rk2_pc", "euler", "rk4", or a Tableau."""


def method_of(scheme: Scheme) -> Method | None:
    """The Runge-Kutta method that ``scheme`` names, or None for the direct scheme."""
    if isinstance(scheme, Tableau):
        return Method(scheme)
    if not isinstance(scheme, str) or (scheme != "direct" and scheme not in _METHODS):
        raise unknown("scheme", scheme, ["direct", *_METHODS])
    return _METHODS.get(scheme)
