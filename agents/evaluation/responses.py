"""Step and load responses of Controllers, on their model and with wrong gains and delays."""

import warnings
from collections import deque
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from don_gym.agents.control.problem import Problem
from don_gym.agents.policies.controller import Controller
from don_gym.agents.policies.policy import Policy
from don_gym.deeponet.kalman import nearest_turn
from don_gym.reports.responses import Response, Responses

LOAD = 0.1
"""The unmeasured load, as a share of each action's range."""
_BAND = 0.05
"""An output has settled once it stays within this share of the step."""


class Variant(NamedTuple):
    """A version of the model whose actions act ``gain`` times as strongly, ``delay`` steps late."""

    gain: float
    delay: int


@dataclass(frozen=True, eq=False)
class Trial:
    """From rest, each set point steps in turn, and then a load arrives. Each phase lasts ``steps`` steps.

    Attributes:
        x, u: the state (n,) and the actions (m,) of that rest.
        setpoints: (s + 1, s), in each phase.
        load: (m,), added to the actions in the last phase.
    """

    problem: Problem
    x: np.ndarray
    u: np.ndarray
    setpoints: np.ndarray
    load: np.ndarray
    steps: int

    @classmethod
    def of(cls, problem: Problem) -> "Trial":
        """Steps across the middle of each range, or else half a spread up to a fixed set point."""
        (low, high), tracked = problem.setpoint_limits, list(problem.tracked)
        last = np.clip(low + 0.7 * (high - low), *problem.rules.output_limits[:, tracked])
        size = np.where(high > low, 0.4 * (high - low), 0.5 * problem.biased.spread[tracked])
        size /= len(tracked)  # coupled outputs cannot be pulled far apart
        x, u, _ = problem.rest(last - size, problem.steady_state)
        stepped = np.tri(len(tracked) + 1, len(tracked)) > 0
        # The load goes the way that leaves the actions room to answer it.
        room = np.where(problem.rest(last, problem.steady_state).u > problem.biased.middle, 1, -1)
        steps = int(np.clip(8 * problem.plant.response_steps, 50, 800))
        return cls(
            problem, x, u, np.where(stepped, last, x[tracked]), 2 * LOAD * problem.biased.half * room, steps
        )

    @property
    def lead_in(self) -> int:
        """The steps at rest before the first phase."""
        return self.steps // 10

    @property
    def schedule(self) -> np.ndarray:
        """(T, s), the set points at every step."""
        rest = self.problem.placing @ self.x
        return np.repeat([rest, *self.setpoints], [self.lead_in] + [self.steps] * len(self.setpoints), axis=0)

    @property
    def load_step(self) -> int:
        """The step at which the load arrives."""
        return self.lead_in + self.steps * (len(self.setpoints) - 1)

    def run(self, controller: Controller, variant: Variant, seed: int) -> Response:
        """The true outputs, while the controller reads them with the sensor noise that the fit measured."""
        problem, model, rng = self.problem, self.problem.model, np.random.default_rng(seed)
        p, tracked = problem.outputs, [model.state_names[i] for i in problem.tracked]
        sensor, weather = model.noise.get("sensor", model.encoder.get("noise", 0.0)), problem.disturbances
        names = model.state_names[:p] + model.disturbance_names
        controller.reset(dict(zip(model.action_names, self.u, strict=True)))
        x, late, outputs, actions = self.x, deque([self.u] * variant.delay), [], []
        for k, goals in enumerate(self.schedule):
            values = np.append(x[:p] + sensor * rng.standard_normal(p), weather)
            readings, setpoint = dict(zip(names, values, strict=True)), dict(zip(tracked, goals, strict=True))
            chosen = controller.step(k * problem.dt, readings, setpoint)
            outputs.append(x[:p])
            actions.append(np.array(list(chosen.values())))
            late.append(actions[-1])
            acting = self.u + variant.gain * (late.popleft() - self.u) + self.load * (k >= self.load_step)
            x = np.clip(model.step(x, np.append(acting, weather), problem.dt), *problem.rules.state_limits)
        return Response(
            np.array(outputs), np.array(actions), self._scores(np.array(outputs), np.array(actions))
        )

    def _scores(self, outputs: np.ndarray, actions: np.ndarray) -> dict[str, dict[str, float]]:
        """Each measure, by output or by action."""
        problem, dt, tracked = self.problem, self.problem.dt, list(self.problem.tracked)
        names, phases = problem.model.state_names, len(self.setpoints)
        errors = outputs[self.lead_in :, tracked].reshape(phases, self.steps, -1) - self.setpoints[:, None]
        errors = nearest_turn(errors, problem.model.periods[tracked])
        scores: dict[str, dict[str, float]] = {}
        for i, name in enumerate(names[i] for i in tracked):
            size = self.setpoints[-1, i] - self.x[tracked[i]] or np.nan
            shares = errors[i, :, i] / size
            unsettled = np.flatnonzero(~(np.abs(shares) <= _BAND)).max(initial=-1) + 1
            offset = errors[-1, -self.steps // 5 :, i].mean()
            measures = {
                "step_iae": dt * np.abs(errors[:-1, :, i]).sum(),
                "overshoot": np.maximum(shares.max(), 0),
                "settling_time": dt * unsettled if unsettled < 0.9 * self.steps else np.nan,
                "load_iae": dt * np.abs(errors[-1, :, i]).sum(),
                "offset": offset if abs(offset) > 1e-5 * problem.biased.spread[tracked[i]] else 0,
            }
            for measure, value in measures.items():
                scores.setdefault(measure, {})[name] = float(value)
        travel = np.abs(np.diff(actions, axis=0, prepend=self.u[None])).sum(axis=0)
        scores["travel"] = dict(zip(problem.model.action_names, travel.tolist(), strict=True))
        limits = problem.rules.output_limits[:, : problem.outputs]
        beyond = np.abs(outputs - np.clip(outputs, *limits))
        limited = np.flatnonzero(np.isfinite(limits).any(axis=0))
        scores["violation"] = {names[i]: float(beyond[:, i].max()) for i in limited}
        scores["violation_time"] = {names[i]: dt * np.count_nonzero(beyond[:, i]) for i in limited}
        return scores


def responses(policies: list[Policy], seed: int = 0) -> Responses:
    """Run policies for one task with set points through the same trial, on each version of their model."""
    first = policies[0]
    assert first.model is not None
    problem = Problem(first.model, first.rules, first.clock.typical)
    trial, delay = Trial.of(problem), max(1, round(problem.plant.response_steps / 5))
    late = f"{delay * problem.dt:g} s late"
    variants = {
        "The model": Variant(1.0, 0),
        "Gain × 0.7": Variant(0.7, 0),
        "Gain × 1.3": Variant(1.3, 0),
        late: Variant(1.0, delay),
        f"Gain × 1.3, {late}": Variant(1.3, delay),
    }
    controllers = {policy.algo: Controller(policy) for policy in policies}
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*left the range that the model", RuntimeWarning)
        runs = {
            name: {algo: trial.run(controller, variant, seed) for algo, controller in controllers.items()}
            for name, variant in variants.items()
        }
    limits = problem.rules.output_limits[:, : problem.outputs]
    return Responses(
        first.model,
        problem.dt,
        problem.tracked,
        trial.schedule,
        limits,
        trial.load,
        trial.load_step,
        runs,
        _notes(problem),
    )


def _notes(problem: Problem) -> tuple[str, ...]:
    """What the model says of the set points' range."""
    notes, tracked = [], list(problem.tracked)
    for end in np.unique(np.clip(problem.setpoint_limits, *problem.rules.output_limits[:, tracked]), axis=0):
        reached = problem.rest(end, problem.steady_state, reach=1.0).x
        for i, goal in zip(tracked, end, strict=True):
            name, (low, high) = problem.model.state_names[i], problem.model.domain[:, i]
            if (
                abs(nearest_turn(reached[[i]] - goal, problem.model.periods[[i]])[0])
                > 0.1 * problem.biased.spread[i]
            ):
                usual = " under the usual disturbances" * bool(len(problem.disturbances))
                notes.append(
                    f"The model cannot hold {name} at {goal:g}{usual}: it gets as far as {reached[i]:.4g}."
                )
            if not low <= goal <= high:
                notes.append(
                    f"The set point {goal:g} is outside the data of {name}, {low:.4g} to {high:.4g}."
                )
    return tuple(dict.fromkeys(notes))
