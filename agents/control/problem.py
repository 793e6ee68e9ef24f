"""A task seen as a control loop: its set points, its operating points, and the biases worth estimating."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from don_gym.agents.control.linear import LinearPlant, riccati
from don_gym.agents.control.steady_state import SteadyState
from don_gym.deeponet.kalman import BiasedModel, Linearisation, nearest_turn, noise_levels
from don_gym.deeponet.surrogate import Surrogate
from don_gym.envs.rules import Rules

_WEAK = 0.5
"""Below this gain, in spreads for half the actions' range, an input bias would be implausibly large."""


class OperatingPoint(NamedTuple):
    """A state (n,) at which the model rests under the actions (m,), and the model near it."""

    x: np.ndarray
    u: np.ndarray
    local: Linearisation


@dataclass(frozen=True, eq=False)
class Problem:
    """What a controller of ``model`` is to do, every ``dt`` seconds."""

    model: Surrogate
    rules: Rules
    dt: float

    @property
    def outputs(self) -> int:
        """p, how many states are measured."""
        return len(self.model.state_names) - self.model.hidden

    @cached_property
    def _setpoints(self) -> tuple[tuple[int, ...], np.ndarray]:
        if self.rules.tracked:
            return tuple(self.rules.tracked), self.rules.setpoint_limits
        held = held_outputs(self)
        return tuple(held), np.tile(list(held.values()), (2, 1))

    @property
    def tracked(self) -> tuple[int, ...]:
        """The s outputs with set points: the task's own, or those that its reward holds at fixed values."""
        return self._setpoints[0]

    @property
    def setpoint_limits(self) -> np.ndarray:
        """(2, s), the range that a policy was trained on."""
        return self._setpoints[1]

    @cached_property
    def placing(self) -> np.ndarray:
        """(s, n), which puts set points in their states' places."""
        return np.eye(len(self.model.state_names))[list(self.tracked)]

    @cached_property
    def disturbances(self) -> np.ndarray:
        """(d,), the usual values of the measured disturbances."""
        if "values" in self.model.disturbance_log:
            return np.median(self.model.disturbance_log["values"], axis=0)
        return self.model.domain[:, len(self.model.state_names) + len(self.model.action_names) :].mean(axis=0)

    def context(self, disturbances: np.ndarray, setpoints: np.ndarray, previous: np.ndarray) -> np.ndarray:
        """What the task's formulas take beside the state, from parts (..., k). It may use only some."""
        parts = [disturbances, *[setpoints] * bool(self.rules.tracked)]
        return np.concatenate(parts + [previous] * bool(len(self.rules.move_weights)), axis=-1)

    def linear(self, local: Linearisation) -> LinearPlant:
        """The plant near a point. Without set points, every output counts as tracked."""
        tracked = self.tracked or tuple(range(self.outputs))
        return LinearPlant(local.by_state, local.by_action, self.reading_noise, tracked)

    @cached_property
    def reading_noise(self) -> np.ndarray:
        """(p,), in spreads, the variance of what no filter can foresee of each reading.

        A log hardly tells a sensor's noise from a fast disturbance, and either makes the actions chatter.
        """
        (process, sensor), p = noise_levels(self.model), self.outputs
        step = self._first_guess(BiasedModel.unbiased(self.model, self.rules.action_limits)).local.by_state
        drift = (process + step @ process @ step.T) * self.dt / 2
        return sensor + np.diag(riccati(step, np.eye(p, len(step)), drift[None], np.diag(sensor))[0])[:p]

    @cached_property
    def plant(self) -> LinearPlant:
        """The plant at the middle of the set points' range, or without set points at the data's mean."""
        biased = BiasedModel.unbiased(self.model, self.rules.action_limits)
        point = self._first_guess(biased)
        if self.tracked:
            point = self.rest(
                self.setpoint_limits.mean(axis=0), self._solver(biased, self.linear(point.local))
            )
        return self.linear(point.local)

    @property
    def response_time(self) -> float:
        """See ``LinearPlant.response_steps``; in seconds."""
        return self.plant.response_steps * self.dt

    @cached_property
    def biased(self) -> BiasedModel:
        """The model with input biases as far as they can move the outputs, and output biases for the rest."""
        outputs, gains, inputs = np.linalg.svd((self.plant.settling @ self.plant.b)[: self.outputs])
        q = int(np.sum(gains > _WEAK))
        others = outputs[:0]
        if self.tracked and q < self.outputs:
            from scipy.linalg import qr

            # A bias on a tracked output moves the model's state away from the set point, and so off its data.
            wanted = np.where(np.isin(range(self.outputs), self.tracked), 0.1, 1)
            order = qr(outputs.T[q:] * wanted, mode="r", pivoting=True)[1]
            others = np.eye(self.outputs)[order[: self.outputs - q]]
        return BiasedModel(self.model, self.rules.action_limits, inputs[:q], others)

    @cached_property
    def steady_state(self) -> SteadyState:
        """The solver for the biased model."""
        return self._solver(self.biased, self.plant)

    @cached_property
    def points(self) -> list[OperatingPoint]:
        """Where loops are tuned: at the middle of the set points' range, and near its ends.

        Even where the plant is linear, a network's gain is not the same there.
        """
        if not self.tracked:
            return [self._first_guess(self.biased)]
        low, high = self.setpoint_limits
        shares = (0.5, 0.1, 0.9) if (high > low).any() else (0.5,)
        return [self.rest(low + share * (high - low), self.steady_state) for share in shares]

    def rest(self, setpoints: np.ndarray, solver: SteadyState, reach: float = 0.8) -> OperatingPoint:
        """The state of rest nearest to ``setpoints`` (s,) within ``reach`` of the actions' range."""
        biased, goal = solver.biased, setpoints @ self.placing
        x, u, local = self._first_guess(biased)
        for _ in range(12):
            x, u = solver.towards_setpoints(
                x, u, local, np.pad(x, (0, len(biased.unit) - len(x))), goal, 0 * u, reach
            )
            local = biased.linearise(x, u, self.disturbances, self.dt, self.model.step)
        return OperatingPoint(x, u, local)

    def _first_guess(self, biased: BiasedModel) -> OperatingPoint:
        x = self.model.starts.mean(axis=0)
        x[list(self.tracked)] = self.setpoint_limits.mean(axis=0)
        x = np.where(self.model.periods > 0, x, np.clip(x, *self.model.domain[:, : len(x)]))
        local = biased.linearise(x, biased.middle, self.disturbances, self.dt, self.model.step)
        return OperatingPoint(x, biased.middle, local)

    def _solver(self, biased: BiasedModel, plant: LinearPlant) -> SteadyState:
        low, high = self.model.domain[:, : len(biased.spread)]
        reach = np.where(self.model.periods > 0, np.inf, np.maximum(high - low, biased.spread))
        box = np.clip([low - reach, high + reach], *self.rules.state_limits)
        return SteadyState(
            biased, plant.settling, plant.creeping, self.placing.sum(axis=0), self.rules.output_limits, box
        )


def held_outputs(problem: Problem) -> dict[int, float]:
    """The targets by output, if the reward is a sum of squared errors of outputs, as ``Task.hold`` makes it.

    A policy's file holds the reward's formula and not the targets, so they are read off the formula.
    """
    model, rules, p = problem.model, problem.rules, problem.outputs
    spread, periods, rng = np.asarray(model.scaling.spread), model.periods, np.random.default_rng(0)
    centre, middle = model.starts.mean(axis=0), rules.action_limits.mean(axis=0)
    context = np.append(problem.disturbances, middle if len(rules.move_weights) else [])

    def reward(x: np.ndarray, u: np.ndarray = middle) -> np.ndarray:
        with np.errstate(all="ignore"):
            return rules.reward(x, u, context)[..., 0]

    targets, weights = centre.copy(), np.zeros(len(centre))
    for i, axis in enumerate(np.eye(p, len(centre))):
        # An angle's error wraps, so its parabola is read near the best of a full turn.
        line = centre + np.outer(np.linspace(-0.5, 0.5, 9) * periods[i], axis)
        near, gap = line[reward(line).argmax()], periods[i] / 8 or spread[i]
        before, at, after = reward(near + np.outer([-gap, 0, gap], axis))
        if (bend := 2 * at - before - after) > 1e-9 * abs(at):
            targets[i], weights[i] = near[i] + gap * (after - before) / (2 * bend), bend / (2 * gap**2)
    x = centre + spread * rng.normal(0, 1.5, (64, len(centre)))
    u = rng.uniform(rules.action_limits[0], rules.action_limits[1], (64, len(middle)))
    cost = nearest_turn(x - targets, periods) ** 2 @ weights
    if not np.ptp(reward(x, u) + cost) <= 1e-7 * np.ptp(cost):
        return {}
    return {int(i): float(f"{targets[i]:.12g}") for i in np.flatnonzero(weights)}
