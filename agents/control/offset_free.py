"""Laws that act on the filter's estimate, and use its biases so that no steady offset remains."""

from abc import abstractmethod
from collections.abc import Callable
from functools import cached_property, partial
from typing import Any

import numpy as np

from don_gym.agents.control.filter_tuning import tuned_filter
from don_gym.agents.control.law import Law, Signals, given_or, within
from don_gym.agents.control.problem import OperatingPoint, Problem
from don_gym.deeponet.kalman import Filter, Memory

_NEWTON_STEPS = 4
_UNSURE = 0.03
"""The share of the data's covariance by which the state may differ from rest, if no input is given."""


class FilteredLaw(Law):
    """Estimates the state and the biases, and leaves the choice of actions to a subclass."""

    smooth = True
    """Whether the choice has derivatives, from which the filter can be tuned."""

    _BOLDNESSES: tuple[float, ...] = (1.0,)

    @cached_property
    def _tuning(self) -> tuple[Filter, float]:
        """The estimator and the boldness. A policy that is too bold for any filter is calmed."""
        tried = self._BOLDNESSES if self.smooth and self.problem.tracked else ()
        found, i = tuned_filter(self.problem, [partial(self._slopes, boldness) for boldness in tried])
        return found, self._BOLDNESSES[i]

    @property
    def filter(self) -> Filter:
        """The estimator, tuned for this law."""
        return self._tuning[0]

    @cached_property
    def _longest(self) -> float:
        """A longer gap counts as this long: the plant has settled, and the model's cost grows with it."""
        return max(20 * self.problem.response_time, 100 * self.dt)

    def _start(self, now: Signals) -> tuple[Memory, Any]:
        problem, biased, initial = self.problem, self.problem.biased, self.filter.initial
        n, p, q = len(biased.spread), problem.outputs, len(biased.input_biases)
        readings = np.concatenate([now.readings, np.full(n - p, np.nan)])
        actions, bias = given_or(now.applied, biased.middle), np.zeros(q)
        x = given_or(readings, problem.points[0].x)
        for _ in range(_NEWTON_STEPS if problem.tracked or n > p else 0):
            local = biased.linearise(x, actions, now.disturbances, self.dt, now.flow)
            x, bias = problem.steady_state.towards_readings(x, bias, local, readings)
            x = given_or(readings, x)
        # What keeps the plant at rest is a bias if its actions are known, and otherwise tells what they were.
        known = np.min(np.where(np.isfinite(now.applied) | (biased.half == 0), 1.0, 0.0))
        if q:
            actions = within(
                actions + (1 - known) * (bias @ biased.input_biases) * biased.half, self.action_limits
            )
        estimate = np.concatenate([x, bias * known * bool(problem.tracked), initial["estimate"][n + q :]])
        unread = np.where(np.isfinite(now.readings), 0.0, 1.0)
        unsure = np.maximum(_UNSURE * (1 - known * bool(problem.tracked)), np.max(unread))
        covariance = initial["covariance"] + unsure * self._prior
        memory = {"estimate": estimate, "covariance": covariance}
        return memory | self._first_choice(estimate, now._replace(applied=actions)), actions

    @cached_property
    def _prior(self) -> np.ndarray:
        """(N, N), the scaled covariance of the states in the data."""
        biased = self.problem.biased
        states = np.atleast_2d(np.cov(self.model.starts / biased.spread, rowvar=False, bias=True))
        return np.pad(states + 1e-3 * np.eye(len(states)), (0, len(biased.unit) - len(states)))

    def _decide(self, memory: Memory, now: Signals) -> tuple[Memory, Any, Any]:
        inputs = np.concatenate([now.applied, memory["disturbances"]])
        found = self.filter.step(memory, np.minimum(now.dt, self._longest), inputs, now.readings, now.flow)
        own, actions = self._choose(memory, found["estimate"], now._replace(boldness=self._tuning[1]))
        x, _, offset = self.problem.biased.split(found["estimate"])
        return found | own, actions, x + offset

    def _slopes(self, boldness: float, point: OperatingPoint) -> np.ndarray:
        """See ``filter_tuning.Slopes``. Each choice is repeated until its own iteration has settled."""
        problem, biased, nudge = self.problem, self.problem.biased, 3e-3
        size, setpoints = len(biased.unit), problem.placing @ point.x
        at = np.concatenate([point.x, np.zeros(size - len(point.x)), point.u])
        now = Signals(
            self.dt, None, problem.disturbances, setpoints, point.u, self.model.step, np, None, boldness
        )

        def settled(memory: Memory, at: np.ndarray, repeats: int) -> tuple[Memory, np.ndarray]:
            for _ in range(repeats):
                memory, actions = self._choose(memory, at[:size], now._replace(applied=at[size:]))
            return memory, actions

        memory = settled(self._first_choice(at[:size], now), at, 4)[0]
        rows = np.vstack([at, at + nudge * np.diag(np.append(biased.unit, biased.half))])
        actions = np.array([settled(memory, row, 2)[1] for row in rows])
        return ((actions[1:] - actions[0]) * biased.per_half / nudge).T

    @abstractmethod
    def _first_choice(self, estimate: Any, now: Signals) -> Memory:
        """The memory that ``_choose`` starts from."""

    @abstractmethod
    def _choose(self, memory: Memory, estimate: Any, now: Signals) -> tuple[Memory, Any]:
        """Its next memory, and the actions (m,)."""


class PolicyLaw(FilteredLaw):
    """Runs any function ``act`` from observations (k, .) to actions (k, m or more) within ±1.

    The policy is asked twice: at the estimate, and at the target, where the biased model rests at the set
    points. Only the difference is added to the target's own actions, so the policy's error at rest cancels.
    """

    _BOLDNESSES = (1.0, 0.8, 0.65, 0.5)

    def __init__(self, problem: Problem, act: Callable[[Any], Any], observe_dt: bool) -> None:
        super().__init__(problem)
        self._act, self._observe_dt = act, observe_dt

    @cached_property
    def _along(self) -> np.ndarray:
        """(s + n, n + m), how the state and the actions of rest follow the set points and creeping modes."""
        problem, point, plant = self.problem, self.problem.points[0], self.problem.plant
        n, unit = len(point.x), problem.biased.spread
        drift = np.hstack([point.local.by_state - np.eye(n), point.local.by_action])
        held = np.pad(np.vstack([problem.placing, plant.creeping]), [(0, 0), (0, len(point.u))])
        equations = np.vstack([(np.eye(n) - plant.creeping) @ plant.settling @ drift, held])
        slopes = np.linalg.pinv(equations, 1e-4)[:, n:].T * np.append(unit, problem.biased.half)
        # A mode that is measured, or that may push an output past a limit, must be seen where it is.
        limited = np.isfinite(np.delete(problem.rules.output_limits, problem.tracked, axis=1)).any()
        s, modes = len(problem.placing), plant.creeping.T * (problem.outputs < n and not limited)
        return np.vstack([slopes[:s] / (problem.placing @ unit)[:, None], modes @ slopes[s:] / unit[:, None]])

    def _familiar(self, x: Any, goal: Any) -> tuple[Any, Any, Any]:
        """The set points (s,) to show the policy, and how far to shift its state (n,) and actions (m,).

        The set points are then within the trained range, and the hidden creeping modes of ``x`` at their
        usual place. A filter may move those anywhere, and the policy's gain there is unknown.
        """
        trained = within(goal, self.problem.setpoint_limits)
        shift = np.concatenate([trained - goal, self.problem.points[0].x - x]) @ self._along
        return trained, shift[: len(x)], shift[len(x) :]

    def _first_choice(self, estimate: Any, now: Signals) -> Memory:
        if not self.problem.tracked:
            return {}
        point = self.problem.points[0]
        memory = {"target": point.x, "target_actions": point.u, "pull": np.zeros(len(point.u))}
        for _ in range(_NEWTON_STEPS - 1):
            memory = memory | self._target(memory, estimate, now)
        return memory

    def _target(self, memory: Memory, estimate: Any, now: Signals) -> Memory:
        problem, x, u = self.problem, memory["target"], memory["target_actions"]
        # A model's states of rest differ a little with the step, so the target uses the filter's.
        dt = np.minimum(np.maximum(now.dt, self.dt / 2), 2 * self.dt)
        local = problem.biased.linearise(x, u, now.disturbances, dt, now.flow)
        goal = now.setpoints @ problem.placing
        x, u = problem.steady_state.towards_setpoints(x, u, local, estimate, goal, memory["pull"])
        return {"target": x, "target_actions": u}

    def _choose(self, memory: Memory, estimate: Any, now: Signals) -> tuple[Memory, Any]:
        problem, biased = self.problem, self.problem.biased
        x, bias, offset = biased.split(estimate)
        push = bias @ biased.input_biases * biased.half if len(biased.input_biases) else 0 * biased.half
        if not problem.tracked:
            asked = self._ask(x[None], (now.applied + push)[None], now.setpoints, now)[0]
            return {}, biased.middle + biased.half * asked - push
        own = self._target(memory, estimate, now)
        trained, shift, more = self._familiar(own["target"], now.setpoints - problem.placing @ offset)
        states, push = np.stack([x, own["target"]]) + shift, push + more
        previous = np.stack([now.applied, own["target_actions"]]) + push
        shares = np.array([[now.boldness, 1 - now.boldness], [0, 1]])
        asked = self._ask(shares @ states, shares @ previous, trained, now)
        rest = (own["target_actions"] - biased.middle) * biased.per_half
        gap, away = asked[1] - rest, asked[0] - asked[1]
        # The correction fades towards the policy's limits, so that these still stand for the plant's.
        room = np.maximum(np.where(away > 0, 1 - asked[1], 1 + asked[1]), 0.1)
        action = rest + away + gap * (away / room) ** 2
        return own | {"pull": 0.2 * (gap - push * biased.per_half)}, biased.middle + biased.half * action

    def _ask(self, states: Any, previous: Any, setpoints: Any, now: Signals) -> Any:
        """The policy's actions (k, m) at ``states`` (k, n)."""
        return self._act(self._observation(states, previous, setpoints, now))[:, : len(self.action_names)]

    def _observation(self, states: Any, previous: Any, setpoints: Any, now: Signals) -> Any:
        rules, rows = self.problem.rules, np.zeros((states.shape[0], 1))
        context = self.problem.context(rows + now.disturbances, rows + setpoints, previous)
        seen = within(rules.observe(states, context, xp=now.xp), rules.observation_limits)
        return np.concatenate([seen, rows + self.dt], axis=1) if self._observe_dt else seen


class SamplingLaw(PolicyLaw):
    """Runs a planner that samples, ``plan(observations, plans, episode_start)``.

    It has no steady error of its own, and a second call would add noise, so only the biases are undone.
    """

    exportable = smooth = False

    def __init__(self, problem: Problem, plan: Callable[..., Any]) -> None:
        super().__init__(problem, lambda seen: seen, observe_dt=False)
        self._plan = plan

    def _first_choice(self, estimate: Any, now: Signals) -> Memory:
        return {"plans": None}

    def _choose(self, memory: Memory, estimate: Any, now: Signals) -> tuple[Memory, Any]:
        problem, biased = self.problem, self.problem.biased
        x, bias, offset = biased.split(estimate)
        push = bias @ biased.input_biases * biased.half
        trained = now.setpoints
        if problem.tracked:
            trained, shift, more = self._familiar(x, now.setpoints - problem.placing @ offset)
            x, push = x + shift, push + more
        seen = self._observation(x[None], (now.applied + push)[None], trained, now)
        known = len(now.disturbances) + len(problem.rules.tracked)
        forecast = None if now.forecast is None else now.forecast[:, :known]
        asked, plans = self._plan(seen, memory["plans"], None, forecast)
        return {"plans": plans}, biased.middle + biased.half * asked[0] - push


class PredictiveLaw(FilteredLaw):
    """Runs a planner that takes the biases into its predictions, and so needs no target."""

    exportable = False

    def __init__(self, problem: Problem, planner: Any) -> None:
        super().__init__(problem)
        self._planner = planner

    def _first_choice(self, estimate: Any, now: Signals) -> Memory:
        return {"plans": None}

    def _choose(self, memory: Memory, estimate: Any, now: Signals) -> tuple[Memory, Any]:
        biased = self.problem.biased
        x, bias, offset = biased.split(estimate)

        local = biased.linearise(x, now.applied, now.disturbances, self.dt, now.flow)
        # What each knot must add to the model's step to follow the filter's path, so that both rest alike.
        counts, step, path = self._planner.counts, local.change + local.by_bias @ bias, [0 * x]
        for _ in range(counts.max()):
            path.append(local.by_state @ path[-1] + step)
        free = now.flow(x, np.append(now.applied, now.disturbances), counts * self.dt)
        drift = x + biased.spread * np.array(path)[counts] - free
        context, forecast = self.problem.context(now.disturbances, now.setpoints, now.applied), now.forecast
        if forecast is not None:
            limits = np.pad(
                self.allowed_setpoints, [(0, 0), (len(now.disturbances), 0)], constant_values=np.nan
            )
            forecast = np.where(
                forecast < limits[0], limits[0], np.where(forecast > limits[1], limits[1], forecast)
            )
        plans = self._planner.solve(x[None], context[None], memory["plans"], forecast, None, drift, offset)
        return {"plans": plans}, biased.middle + biased.half * plans[0, 0]
