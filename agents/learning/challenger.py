"""Linear policies, searched for on long runs of the model and judged on the true env, as rivals to the actor.

The actor's gradient sees a few dozen steps. Where a gait pays only after more, it settles for a first stroke.
The cross-entropy method has no such horizon, and linear policies are few enough for it (Mania et al., 2018).
It finds every flaw of the model too, so only what a policy has earned in true steps counts.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import cache, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from don_gym.agents.learning.actor_critic import CLIP
from don_gym.agents.learning.budget import Budget
from don_gym.agents.learning.simulator import Simulator
from don_gym.agents.model_based.state_distribution import spread_of
from don_gym.agents.model_based.value_gradients import compiler_options, single
from don_gym.agents.policies.actor import Actor, stretch
from don_gym.agents.policies.episodes import bounded
from don_gym.data.recording.recorder import Step
from don_gym.data.transitions import Transitions
from don_gym.envs.setup import Setup

CANDIDATES, ELITE = 96, 12
GENERATIONS, PESSIMISM = (2, 7), (0.2, 0.8)
"""The ranges that each search draws from, since no one knows how hard the model can be pressed."""
STEPS, BRIEF_STEPS, SETTLING = 400, 130, 60
"""Of a run, of a first trial, and of the beginning of either, whose rewards do not count."""
MARGIN = 0.1
"""By which a rival must beat the actor, in spreads of the reward at each step."""


def _rates(simulator: Simulator, units: Any, x: Any, dt: Any, poor: Any, linear: Any) -> jax.Array:
    """(B,), the mean reward under each ``linear`` policy (B, d + 1, k). Off the data it is ``poor``."""

    def step(carry: tuple[jax.Array, jax.Array], _: None) -> tuple[tuple[jax.Array, jax.Array], jax.Array]:
        x, lost = carry
        seen = jnp.clip((simulator.observe(x, dt) - units[0]) / units[1], -CLIP, CLIP)
        outcome = simulator.step(x, jnp.einsum("bd,bdk->bk", seen, linear[:, :-1]) + linear[:, -1], dt)
        lost |= outcome.lost
        return (jnp.where(lost[:, None], x, outcome.x), lost), jnp.where(lost, poor, outcome.reward)

    return jax.lax.scan(step, (x, jnp.zeros(len(x), bool)), length=STEPS)[1][SETTLING:].mean(axis=0)


@cache
def _compiled() -> Callable[..., jax.Array]:
    return jax.jit(_rates, compiler_options=compiler_options())


def runs_long(setup: Setup) -> bool:
    """Whether episodes are long and never end early, so that what counts is the rate of reward."""
    rules, clock = setup.rules, setup.clock
    continuous = not (rules.original and rules.original.actions.choices)
    long = bounded(setup).clock.horizon >= STEPS * clock.typical
    return bool(rules.learned and continuous and long and not rules.terminated)


class Challenger:
    """Proposes rivals, and keeps the one that has earned most as the champion.

    A rival gets a brief trial first, and a whole one only if that went well.
    """

    def __init__(self, seed: int) -> None:
        self._rng, self._margin, self._record = np.random.default_rng([seed, 4]), 0.0, -np.inf
        self._units: np.ndarray | None = None
        self._champion: Actor | None = None
        self._hopeful: Actor | None = None
        self._actor_rates: list[float] = []

    @property
    def _bar(self) -> float:
        """What a rival must earn in a step to be better than the actor of the last rounds."""
        return float(np.median(self._actor_rates[-3:] or np.inf)) + self._margin

    @property
    def leader(self) -> Actor | None:
        """The champion, if it is better than the actor."""
        return self._champion if self._record > self._bar else None

    def spend(
        self, budget: Budget, until: int, setup: Setup, simulator: Simulator, data: Transitions
    ) -> None:
        """Try rivals until that many true steps are spent, or the model knows of none that is better.

        An actor that has just beaten its own record is left to go on.
        """
        true_env, self._margin = budget.true_env, MARGIN * simulator.reward_scale
        *earlier, latest = self._actor_rates or [np.inf]
        stuck = latest < max(earlier, default=-np.inf) + self._margin
        while stuck and until - budget.spent >= BRIEF_STEPS * true_env.most_true_steps:
            whole, self._hopeful = self._hopeful, None
            if (rival := whole or self._search(setup, simulator, data)) is None:
                return
            end = min(until, budget.spent + (STEPS if whole else BRIEF_STEPS) * true_env.most_true_steps)
            steps = budget.spend(end, partial(true_env.undisturbed, rival), np.inf)
            rate = _settled_rate(steps)
            # Steps that an earlier run took count only if they are this rival's.
            if rate > max(self._bar, self._record) and _follow(true_env.transitions(steps), rival, simulator):
                if whole:
                    self._champion, self._record = rival, rate
                else:
                    self._hopeful = rival

    def note(self, steps: list[Step]) -> None:
        """True ``steps`` of the actor."""
        if np.isfinite(rate := _settled_rate(steps)):
            self._actor_rates.append(rate)

    def _search(self, setup: Setup, simulator: Simulator, data: Transitions) -> Actor | None:
        """From nothing, or near the leader. None if the model rates the result below the actor."""
        assert data.reward is not None
        if self._units is None:
            seen = simulator.observe(data.state, data.dt, np)
            self._units = np.stack([seen.mean(axis=0), spread_of(seen)])
        rng, linear = self._rng, np.zeros((self._units.shape[1] + 1, setup.action_space().shape[0]))
        spread = np.full(linear.shape, 3 / len(linear) ** 0.5)
        if self.leader is not None and rng.random() < 0.6:
            linear, spread = np.vstack(self.leader.layers[0]), rng.uniform(0.1, 0.4) * spread
        fixed = replace(simulator, pessimism=rng.uniform(*PESSIMISM)), self._units
        dt, poor = np.full(CANDIDATES, setup.clock.typical), min(data.reward.mean(), 0)
        for _ in range(rng.integers(*GENERATIONS)):
            x = np.tile(rng.uniform(*rng.choice(setup.rules.starts)), (CANDIDATES, 1))
            tried = linear + spread * rng.standard_normal((CANDIDATES, *linear.shape))
            with jax.enable_x64(False):
                rates = np.nan_to_num(_compiled()(*single((*fixed, x, dt, poor, tried))), nan=-np.inf)
            elite = np.argsort(-rates)[:ELITE]
            linear, spread = tried[elite].mean(axis=0), tried[elite].std(axis=0) + 0.03 * spread.max()
        best, (center, scale) = tried[elite[0]], self._units
        rival = Actor(((best[:-1], best[-1]),), "tanh", True, best.shape[1], center, scale, CLIP)
        return rival if rates.max() > self._bar else None


def _settled_rate(steps: list[Step]) -> float:
    """The mean reward after each episode's beginning, or minus infinity if there are few such steps."""
    began = np.maximum.accumulate([i * step.first for i, step in enumerate(steps)] or [0])
    settled = [step.reward for i, step in enumerate(steps) if i >= began[i] + SETTLING]
    return float(np.mean(settled)) if len(settled) >= SETTLING else -np.inf


def _follow(data: Transitions, actor: Actor, simulator: Simulator) -> bool:
    """Whether the ``actor`` would have taken the actions of these steps."""
    limits = simulator.action_limits
    own = stretch(actor.act(simulator.observe(data.state, data.dt, np), None), limits)
    return bool(np.all(np.abs(own - data.action).mean(axis=0) <= 0.02 * np.ptp(limits, axis=0)))
