"""Newton steps towards a state of rest. They are traced for export, so nothing here branches on a value."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from don_gym.deeponet.kalman import BiasedModel, Linearisation, nearest_turn

_REST, _LIMIT, _READING = 10.0, 100.0, 1e4
"""Weights beside a set point's 1: of the drift, and of the squares of a violation and of a misreading."""
_DAMPING = 1e-3
_LONGEST = 2.0
"""The most spreads by which one step moves a state."""


@dataclass(frozen=True, eq=False)
class SteadyState:
    """Finds where a biased model rests.

    Attributes:
        settling: (n, n), from a step's change of the state to the distance that it goes on to drift. It
            weighs slow and fast modes alike, and keeps the equations well conditioned at any dt.
        creeping: (n, n), projects on the modes that are left where they are; see ``LinearPlant``.
        tracked: (n,), 1 for a state with a set point, and otherwise 0.
        output_limits: (2, n), which overrule the set points.
        box: (2, n), in which the search stays.
    """

    biased: BiasedModel
    settling: np.ndarray
    creeping: np.ndarray
    tracked: np.ndarray
    output_limits: np.ndarray
    box: np.ndarray

    def towards_setpoints(
        self, x: Any, u: Any, local: Linearisation, estimate: Any, goal: Any, pull: Any, reach: float = 1.0
    ) -> tuple[Any, Any]:
        """A state (n,) and actions (m,) nearer to resting at the set points, or as near as the limits allow.

        Args:
            local: the model at ``x`` and ``u``.
            estimate: gives the biases, and the place of the creeping modes.
            goal: (n,), the set points in their states' places.
            pull: (m,), in half ranges, the move to prefer where the set points leave the actions a choice.
            reach: the share of the actions' range to use.
        """
        biased = self.biased
        now, bias, offset = biased.split(estimate)
        shown = x + offset
        error = self.tracked * nearest_turn(shown - goal, biased.model.periods)
        weights = self.tracked
        if np.isfinite(self.output_limits).any():
            excess = shown - np.minimum(np.maximum(shown, self.output_limits[0]), self.output_limits[1])
            error, weights = error + _LIMIT * excess, weights + np.where(np.abs(excess) > 0, _LIMIT, 0.0)
        change = local.change + local.by_bias @ bias if len(biased.input_biases) else local.change
        at = (u - biased.middle) * biased.per_half
        room = -reach - at, reach - at
        away = (x - now) / biased.spread
        x, move = self._step(
            x, local, local.by_action, change, weights, error / biased.spread, room, pull, away
        )
        return x, u + biased.half * move

    def towards_readings(self, x: Any, bias: Any, local: Linearisation, readings: Any) -> tuple[Any, Any]:
        """A state (n,) and input biases (q,) nearer to resting at ``readings`` (n,), which may be NaN."""
        read = np.isfinite(readings)
        weights = np.where(read, _READING, 0.0)
        error = _READING * np.where(read, x - readings, 0.0) / self.biased.spread
        room = -1 - bias, 1 - bias  # beyond that, the plant is more likely not at rest
        change = local.change + local.by_bias @ bias if len(self.biased.input_biases) else local.change
        x, move = self._step(x, local, local.by_bias, change, weights, error, room, 0.0, 0 * x)
        return x, bias + move

    def _step(
        self,
        x: Any,
        local: Linearisation,
        by_input: Any,
        change: Any,
        weights: Any,
        error: Any,
        room: Any,
        pull: Any,
        away: Any,
    ) -> tuple[Any, Any]:
        """One damped Gauss-Newton step on the drift and the weighted ``error``, with the state eliminated."""
        n, k = by_input.shape
        settling = _REST * (self.settling - self.creeping @ self.settling)
        drift = settling @ (local.by_state - np.eye(n))
        others = settling @ np.concatenate([by_input, change[:, None]], axis=1)
        if self.creeping.any():
            drift = drift - _REST * self.creeping
            others = others - _REST * (self.creeping @ away)[:, None] * np.eye(1, k + 1, k)
        shared = drift.T @ others + error[:, None] * np.eye(1, k + 1, k)
        answers = np.linalg.solve(drift.T @ drift + np.eye(n) * (weights + _DAMPING), shared)
        move, shift = np.zeros(0), -answers[:, k]
        if k:
            reduced = others[:, :k].T @ others - shared[:, :k].T @ answers
            hessian = reduced[:, :k] + _DAMPING * np.eye(k)
            move = _boxed_minimum(hessian, reduced[:, k] - _DAMPING * pull, *room)
            shift = shift - answers[:, :k] @ move
        share = _LONGEST / np.maximum(np.max(np.abs(shift)), _LONGEST)
        x = x + share * shift * self.biased.spread
        return np.minimum(np.maximum(x, self.box[0]), self.box[1]), share * move


def _boxed_minimum(hessian: Any, gradient: Any, low: Any, high: Any) -> Any:
    """Nearly the minimum (k,) of a quadratic inside a box, by projected Newton steps from zero."""
    k = gradient.shape[0]
    if k == 1:
        return np.minimum(np.maximum(-gradient / hessian[0], low), high)
    at = np.minimum(np.maximum(np.zeros(k), low), high)
    for _ in range(2):
        slope = gradient + hessian @ at
        stuck = ((at <= low + 1e-6) & (slope > 0)) | ((at >= high - 1e-6) & (slope < 0))
        free = np.where(stuck, 0.0, 1.0)
        step = np.linalg.solve(hessian * free[:, None] * free + np.eye(k) * (1 - free), slope * free)
        at = np.minimum(np.maximum(at - step, low), high)
    return at
