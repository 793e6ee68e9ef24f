"""mpc: planning on the compiled model, in steps that grow with the distance ahead.

This planner samples (iCEM). A task with set points gets that of ``tracking_mpc`` where it can.
"""

import math
from dataclasses import asdict, dataclass, fields, replace
from typing import Any

import numpy as np

from don_gym.agents.control.law import Law
from don_gym.agents.control.offset_free import SamplingLaw
from don_gym.agents.control.problem import Problem
from don_gym.agents.model_based import tracking_mpc
from don_gym.agents.model_based.horizon import COLD_ITERATIONS, Horizon, plan_steps, warm_starts
from don_gym.agents.model_based.observer import Observer
from don_gym.agents.model_based.state_distribution import sample_states
from don_gym.agents.policies.episodes import bounded
from don_gym.agents.policies.policy import Policy
from don_gym.compute.program import Program
from don_gym.deeponet.schemes import Method, Tableau
from don_gym.deeponet.surrogate import Surrogate
from don_gym.envs.clock import Clock
from don_gym.envs.rules import Rules, rules_for
from don_gym.envs.setup import Setup
from don_gym.envs.stepping.batch import Batch
from don_gym.envs.stepping.layout import STEP
from don_gym.envs.task import Task
from don_gym.errors import InputError, positive, unknown, whole
from don_gym.systems.system import System

_TOGETHER = 64
"""How many observations are planned for in one batch."""


@dataclass(frozen=True)
class Settings:
    """What ``agents.train(algo="mpc", ...)`` takes.

    Attributes:
        lookahead: the seconds that a plan covers; by default 30 of the env's usual steps.
        knots: the actions in a plan. The first lasts a usual step, and each is longer than the last.
        samples, iterations: the plans tried at once, and how often the search narrows to the best of them.
    """

    lookahead: float
    knots: int = 10
    samples: int = 64
    iterations: int = 3


class Planner:
    """Chooses each action as the first of the best plan that it can find from the observed state."""

    def __init__(self, setup: Setup, settings: Settings, states: np.ndarray, seed: int) -> None:
        self.settings, self._states, self._seed = settings, states, seed
        self.steps = plan_steps(setup.clock.typical, settings.lookahead, settings.knots)
        self._observer, self._batches = Observer(setup.rules, states), dict[int, Batch]()
        clock = replace(setup.clock, function=None, observe_dt=False, horizon=math.inf, switch_cost=0.0)
        # A plan's reward need not be as exact as an env's, so a long step gets no extra quadrature nodes.
        rules = replace(setup.rules, dt=(setup.rules.dt[0], max(setup.rules.dt[1], self.steps[-1])))
        self._setup = Setup(setup.model, rules, clock, None, setup.method, setup.uncertainty_penalty)
        self.horizon = Horizon(self.steps, clock.typical)
        self._discounts, middles = np.exp(-clock.discount_rate * self.horizon.begins), self.horizon.middles
        # Noise that is correlated in time tries sustained pushes, which white noise almost never does.
        near = np.exp(-np.abs(middles[:, None] - middles) / (0.25 * settings.lookahead))
        self._colour = np.linalg.cholesky(near)

    @property
    def law(self) -> Law:
        """The planner behind an estimator.

        Sampling never quite settles, so fixed targets become set points for the other planner where it can.
        """
        setup, model = self._setup, self._setup.model
        assert isinstance(model, Surrogate)
        problem = Problem(model, setup.rules, setup.clock.typical)
        if not _is_smooth(setup, problem.tracked):
            return SamplingLaw(problem, self.plan)
        targets = {
            model.state_names[i]: goal
            for i, goal in zip(problem.tracked, problem.setpoint_limits[0], strict=True)
        }
        task = Task.track(model, targets, action_limits=tuple(setup.rules.action_limits), setpoint_hold=1.0)
        return _tracking_planner(replace(setup, rules=rules_for(task, model)), {}).law

    def plan(
        self, observations: np.ndarray, plans: Any, episode_start: Any, forecast: Any = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """Actions (N, m) for observations (N, d), and the plans (N, knots, m) to pass back next time."""
        x, context = self._observer.read(observations)
        middle = np.zeros((len(x), len(self._setup.model.action_names)))
        plans, cold = warm_starts(self.horizon, plans, episode_start, middle)
        contexts = self.horizon.contexts(context, forecast)
        # Seeded by what it sees, so that the same call gives the same action, and the next one fresh samples.
        rng = np.random.default_rng([self._seed, *observations[0].astype(np.float32).view(np.uint32)])
        iterations = self.settings.iterations * (COLD_ITERATIONS if cold else 1)
        for at in range(0, len(x), _TOGETHER):
            rows = slice(at, at + _TOGETHER)
            plans[rows] = self._improve(x[rows], contexts[rows], plans[rows], iterations, rng)
        return plans[:, 0].copy(), plans

    def _improve(
        self,
        x: np.ndarray,
        contexts: np.ndarray,
        plans: np.ndarray,
        iterations: int,
        rng: np.random.Generator,
    ) -> Any:
        samples = self.settings.samples
        mean, spread, elite = plans[:, None], np.full(plans[:, None].shape, 0.8), plans[:, None]
        # Half the samples search widely, and the rest ever closer to the best plan, which balancing needs.
        reach = np.append(np.ones(samples // 2), np.geomspace(1, 0.03, samples - samples // 2))[:, None, None]
        for _ in range(iterations):
            noise = self._colour @ rng.standard_normal((samples, *plans.shape[1:]))
            around = np.where(reach < 1, elite[:, :1], mean)
            tried = np.clip(around + spread * reach * noise, -1, 1)
            kept = np.concatenate([elite[:, :2], mean], axis=1)
            tried[:, : kept.shape[1]] = kept
            order = np.argsort(-self._returns(x, contexts, tried), axis=1, kind="stable")[
                :, : max(2, samples // 8)
            ]
            elite = tried[np.arange(len(x))[:, None], order]
            mean, spread = (
                elite.mean(axis=1, keepdims=True),
                0.5 * (spread + elite.std(axis=1, keepdims=True)),
            )
        return elite[:, 0]

    def _returns(self, x: np.ndarray, contexts: np.ndarray, tried: np.ndarray) -> np.ndarray:
        """(N, samples), of plans (N, samples, knots, m) from states (N, n), in contexts (N, knots, c)."""
        size = tried.shape[0] * tried.shape[1]
        if size not in self._batches:
            self._batches[size] = Batch(self._setup, size)
        batch, actions = self._batches[size], tried.reshape(size, *tried.shape[2:])
        out, total, live = batch.outcome(), np.zeros(size), np.ones(size, bool)
        x, contexts = (np.repeat(each, tried.shape[1], axis=0) for each in (x, contexts))
        batch.reset(out, state=x, context=contexts[:, 0])
        given = self._setup.rules.context.previous.start
        for knot, (dt, discount) in enumerate(zip(self.steps, self._discounts, strict=True)):
            batch.context[:, :given] = contexts[:, knot, :given]
            batch.step(out, actions[:, knot], dt, STEP)
            _, reward, terminated, _, _ = batch.read(out)
            total, live = total + np.where(live, discount * reward, 0), live & ~terminated
        return np.nan_to_num(total, nan=-np.inf).reshape(tried.shape[:2])

    def pack(self) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
        """The planner as a JSON header and named arrays. The policy saves its model, rules and clock."""
        setup, system = self._setup, None
        if isinstance(model := setup.model, System):
            system = [asdict(model.program), model.state_names, model.action_names, model.angles]
        method = asdict(setup.method) if setup.method else None
        header = {"settings": asdict(self.settings), "seed": self._seed, "system": system, "method": method}
        return header | {"uncertainty_penalty": setup.uncertainty_penalty}, {"states": self._states}

    @classmethod
    def unpack(
        cls,
        header: dict[str, Any],
        arrays: dict[str, np.ndarray],
        model: Surrogate | None,
        rules: Rules,
        clock: Clock,
    ) -> "Planner | tracking_mpc.TrackingPlanner":
        """The inverse of either planner's ``pack``."""
        if header.get("tracking"):
            return tracking_mpc.TrackingPlanner.unpack(header, arrays, model, rules, clock)
        saved = header["method"]
        method = saved and Method(Tableau(**saved["tableau"]), tuple(saved["probe"]), saved["corrects"])
        dynamics = model or _system(*header["system"])
        setup = Setup(dynamics, rules, clock, None, method, header["uncertainty_penalty"])
        return cls(setup, Settings(**header["settings"]), arrays["states"], header["seed"])


def _system(saved: dict[str, Any], *names_and_angles: list[Any]) -> System:
    """Known equations, from their traced form."""
    program = Program.unpack(saved)
    system = System(program, *map(tuple, names_and_angles))
    vars(system)["program"] = program
    return system


def make_mpc(setup: Setup, *, seed: int = 0, **settings: Any) -> Policy:
    """A policy that plans on the setup's dynamics at every step. There is nothing to train."""
    if setup.clock.agent_dt:
        raise InputError("mpc does not choose its own dt. Leave agent_dt out, or use svg or sac.")
    planner: Planner | tracking_mpc.TrackingPlanner
    if _is_smooth(setup, setup.rules.tracked):
        planner = _tracking_planner(setup, settings)
    else:
        chosen = _checked(Settings, settings, min(30 * setup.clock.typical, bounded(setup).clock.horizon))
        rng = np.random.default_rng(seed)
        planner = Planner(setup, chosen, rng.choice(sample_states(setup, rng).states, 512), seed)
    return Policy._trained_on(setup, "mpc", planner, {"seed": seed, "settings": asdict(planner.settings)})


def _is_smooth(setup: Setup, tracked: tuple[int, ...]) -> bool:
    """Whether Newton steps will do. They see no ending and no uncertainty, and angles have local optima."""
    if not tracked or setup.rules.terminated or setup.uncertainty_penalty or setup.method:
        return False
    return isinstance(setup.model, Surrogate) and not setup.model.periods[list(tracked)].any()


def _tracking_planner(setup: Setup, settings: dict[str, Any]) -> tracking_mpc.TrackingPlanner:
    assert isinstance(setup.model, Surrogate)
    problem = Problem(setup.model, setup.rules, setup.clock.typical)
    chosen = _checked(tracking_mpc.Settings, settings, max(5 * problem.response_time, 20 * problem.dt))
    return tracking_mpc.TrackingPlanner(problem, chosen, setup.clock.discount_rate)


def _checked(kind: Any, given: dict[str, Any], usual_lookahead: float) -> Any:
    """Settings of this ``kind``, with the user's values in place of the defaults."""
    names = [item.name for item in fields(kind)]
    for name in given.keys() - names:
        raise unknown("mpc setting", name, names)
    lookahead = given.pop("lookahead", None)
    return kind(
        usual_lookahead if lookahead is None else positive("lookahead", lookahead),
        **{name: whole(name, value, 8 if name == "samples" else 1) for name, value in given.items()},
    )
