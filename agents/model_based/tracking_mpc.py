"""mpc for set points: Gauss-Newton steps on a plan, each a quadratic program within the actions' limits.

Sampling finds a swing-up, but its noise would be chatter here, where the best plan is near the last one.
"""

from dataclasses import asdict, dataclass
from itertools import combinations
from typing import Any

import numpy as np
from scipy.optimize import lsq_linear

from don_gym.agents.control.offset_free import PredictiveLaw
from don_gym.agents.control.problem import Problem
from don_gym.agents.model_based.horizon import COLD_ITERATIONS, Horizon, warm_starts, whole_steps
from don_gym.agents.model_based.observer import Observer
from don_gym.envs.clock import Clock
from don_gym.envs.rules import Rules

_NUDGE = 1e-4
_LINEAR = 0.01
"""A step that moves no output by more spreads than this is taken without a line search."""
_SHARES = np.array([1, 0.6, 0.3, 0.1, 0.03, 0])


@dataclass(frozen=True)
class Settings:
    """What ``agents.train(algo="mpc", ...)`` takes for a task with set points.

    Attributes:
        lookahead: the seconds that a plan covers; by default five of the model's response times.
        knots: the actions in a plan. The first lasts a usual step, and later ones last longer.
        iterations: the most Gauss-Newton steps for one decision.
    """

    lookahead: float
    knots: int = 14
    iterations: int = 3


class TrackingPlanner:
    """Chooses each action as the first of the plan that earns the most, less the cost of its moves."""

    def __init__(self, problem: Problem, settings: Settings, discount_rate: float) -> None:
        self.problem, self.settings = problem, settings
        self.counts = whole_steps(settings.lookahead / problem.dt, settings.knots)
        self.horizon = Horizon(self.counts * problem.dt, problem.dt)
        self._observer = Observer(problem.rules, problem.model.starts)
        knots, m = len(self.counts), len(problem.model.action_names)
        discounts = np.exp(-discount_rate * self.horizon.begins)
        # The sum over every step's end, with the rewards between two knots read off a line.
        self._weights = (
            discounts * problem.dt * ((self.counts + 1) / 2 + np.append(self.counts[1:] - 1, 0) / 2)
        )
        self._differences = np.eye(knots * m) - np.eye(knots * m, k=-m)
        # A move between long knots stands for a ramp, which costs less.
        spans = (self.counts + np.append(1, self.counts[:-1])) / 2
        self._move_weights = np.outer(
            discounts / spans, problem.rules.move_weights * problem.biased.half**2
        ).ravel()
        self._move_hessian = 2 * self._differences.T @ (self._move_weights[:, None] * self._differences)
        self._nudges = _NUDGE * np.eye(knots * m + 1, knots * m, -1).reshape(-1, knots, m)
        size = problem.outputs + m
        self._pairs = np.array(list(combinations(range(size), 2))).T
        axes = np.eye(size)
        self._stencil = 1e-3 * np.vstack(
            [0 * axes[0], axes, -axes, axes[self._pairs[0]] + axes[self._pairs[1]]]
        )

    @property
    def law(self) -> PredictiveLaw:
        """The planner behind an estimator."""
        return PredictiveLaw(self.problem, self)

    def plan(
        self, observations: np.ndarray, plans: Any, episode_start: Any, forecast: Any = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """Actions (N, m) for observations (N, d), and the plans (N, knots, m) to pass back next time."""
        x, context = self._observer.read(observations)
        plans = self.solve(x, context, plans, forecast, episode_start)
        return plans[:, 0].copy(), plans

    def solve(
        self,
        x: np.ndarray,
        context: np.ndarray,
        plans: Any,
        forecast: Any = None,
        episode_start: Any = None,
        drift: Any = 0.0,
        offset: Any = 0.0,
    ) -> np.ndarray:
        """Better plans (N, knots, m) from states (N, n), given those of a step ago or None.

        ``drift`` (knots, n) is added to the state after each knot, and ``offset`` (n,) before it is scored.
        """
        biased, parts = self.problem.biased, self.problem.rules.context
        previous = np.clip((context[:, parts.previous] - biased.middle) * biased.per_half, -1, 1)
        plans, cold = warm_starts(self.horizon, plans, episode_start, previous)
        contexts = self.horizon.contexts(context, forecast)
        drift, live = np.broadcast_to(drift, (len(self.counts), x.shape[1])), np.arange(len(x))
        for _ in range(self.settings.iterations * (COLD_ITERATIONS if cold else 1)):
            now, given = plans[live], (x[live], contexts[live], drift, offset)
            outputs = self._outputs(now[:, None] + self._nudges, *given)
            slopes = np.moveaxis(outputs[:, 1:] - outputs[:, :1], 1, -1) / _NUDGE
            step = self._newton_step(now, outputs[:, 0], slopes, contexts[live], previous[live])
            far = np.abs(slopes @ step.reshape(len(live), 1, -1, 1)).max(axis=(1, 2, 3)) > _LINEAR
            if not far.any():
                plans[live] = now + step
                break
            tried = now[:, None] + _SHARES[:, None, None] * step[:, None]
            costs = self._costs(tried, self._outputs(tried, *given), contexts[live], previous[live])
            best = np.where(far, np.nan_to_num(costs, nan=np.inf).argmin(axis=1), 0)
            plans[live] = tried[np.arange(len(live)), best]
            if not len(live := live[far & (_SHARES[best] > 0)]):
                break
        return np.clip(plans, -1, 1)

    def _outputs(
        self, plans: np.ndarray, x: np.ndarray, contexts: np.ndarray, drift: Any, offset: Any
    ) -> Any:
        """(N, R, knots, p), in spreads, after each knot of plans (N, R, knots, m)."""
        problem, biased, p = self.problem, self.problem.biased, self.problem.outputs
        disturbances = contexts[:, None, :, problem.rules.context.disturbances]
        parts = biased.middle + biased.half * plans, np.repeat(disturbances, plans.shape[1], axis=1)
        inputs = np.concatenate(parts, axis=-1).reshape(-1, plans.shape[2], len(problem.model.input_names))
        x, path, (low, high) = np.repeat(x, plans.shape[1], axis=0), [], problem.rules.state_limits
        for knot, dt in enumerate(self.horizon.steps):
            x = problem.model.step(x, inputs[:, knot], np.full(len(x), dt)) + drift[knot]
            path.append(x := np.fmin(np.fmax(x, low), high))
        return ((np.stack(path, axis=1) + offset) / biased.spread)[..., :p].reshape(*plans.shape[:3], p)

    def _rates(self, points: np.ndarray, contexts: np.ndarray) -> np.ndarray:
        """Minus the reward (N, R, knots) at scaled outputs and actions (N, R, knots, p + m)."""
        biased, p = self.problem.biased, self.problem.outputs
        x = points[..., :p] @ (np.eye(p, len(biased.spread)) * biased.spread)
        with np.errstate(all="ignore"):
            return -self.problem.rules.reward(
                x, biased.middle + biased.half * points[..., p:], contexts[:, None]
            )[..., 0]

    def _moves(self, plans: np.ndarray, previous: np.ndarray) -> np.ndarray:
        """(N, R, knots·m), of plans (N, R, knots, m)."""
        return (plans - previous[:, None, None]).reshape(*plans.shape[:2], -1) @ self._differences.T

    def _costs(
        self, plans: np.ndarray, outputs: np.ndarray, contexts: np.ndarray, previous: np.ndarray
    ) -> Any:
        rates = self._rates(np.concatenate([outputs, plans], axis=-1), contexts)
        return rates @ self._weights + self._moves(plans, previous) ** 2 @ self._move_weights

    def _newton_step(
        self,
        plans: np.ndarray,
        outputs: np.ndarray,
        slopes: np.ndarray,
        contexts: np.ndarray,
        previous: np.ndarray,
    ) -> np.ndarray:
        """(N, knots, m), from the plans' outputs (N, knots, p) and their slopes (N, knots, p, knots·m)."""
        count, size = len(plans), slopes.shape[-1]
        gradient, curvature = self._quadratic(np.concatenate([outputs, plans], axis=-1), contexts)
        own = np.broadcast_to(np.eye(size).reshape(*plans.shape[1:], size), (*plans.shape, size))
        slopes = np.concatenate([slopes, own], axis=2)
        flat = slopes.reshape(count, -1, size).mT
        hessian = flat @ (curvature @ slopes).reshape(count, -1, size) + self._move_hessian
        hessian += np.eye(size) * (1e-8 * np.trace(hessian, axis1=1, axis2=2) + 1e-30)[:, None, None]
        total = (flat @ gradient.reshape(count, -1, 1))[..., 0]
        total += 2 * (self._move_weights * self._moves(plans[:, None], previous)[:, 0]) @ self._differences
        at, step = plans.reshape(count, size), -np.linalg.solve(hessian, total[..., None])[..., 0]
        for i in np.flatnonzero(np.abs(at + step).max(axis=1) > 1):
            root = np.linalg.cholesky(hessian[i] / hessian[i].max()).T
            step[i] = lsq_linear(root, root @ step[i], (-1 - at[i], 1 - at[i]), method="bvls").x
        return step.reshape(plans.shape)

    def _quadratic(self, points: np.ndarray, contexts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The weighted cost's gradient (N, knots, k) and its Hessian, made convex, by finite differences."""
        k, (i, j), nudge = points.shape[-1], self._pairs, self._stencil.max()
        rates = self._rates(points[:, None] + self._stencil[:, None], contexts) * self._weights
        rates = np.nan_to_num(rates - rates[:, :1], posinf=0, neginf=0).swapaxes(1, 2)
        up, down, both = np.split(rates[..., 1:], [k, 2 * k], axis=-1)
        hessian = (up + down)[..., None] * np.eye(k)
        hessian[..., i, j] = hessian[..., j, i] = both - up[..., i] - up[..., j]
        gradient, hessian, problem = (up - down) / (2 * nudge), hessian / nudge**2, self.problem
        # An absolute error has no curvature, so it gets that of the parabola with its slope and its minimum.
        at = list(problem.tracked)
        errors = points[..., at] - contexts[..., problem.rules.context.setpoints] / problem.biased.spread[at]
        hessian[..., at, at] = np.maximum(
            hessian[..., at, at], np.abs(gradient[..., at]) / (np.abs(errors) + nudge)
        )
        values, vectors = np.linalg.eigh(hessian)
        return gradient, vectors * np.abs(values)[..., None, :] @ vectors.mT

    def pack(self) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
        """The planner as a JSON header. The policy saves its model, rules and clock."""
        return {"tracking": True, "settings": asdict(self.settings)}, {}

    @classmethod
    def unpack(
        cls, header: dict[str, Any], arrays: dict[str, np.ndarray], model: Any, rules: Rules, clock: Clock
    ) -> "TrackingPlanner":
        """The inverse of ``pack``."""
        return cls(Problem(model, rules, clock.typical), Settings(**header["settings"]), clock.discount_rate)
