"""Linear policies, searched for on long runs of the model and judged on the true env, as rivals to the actor.

The actor's gradient sees a few dozen steps. Where a gait pays only after more, it settles for a first stroke.
The cross-entropy method has no such horizon, and linear policies are few enough for it (Mania et al., 2018).
It finds every flaw of the model too, so only what a policy has earned in true steps counts.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import cache
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from don_gym.agents.learning.actor_critic import CLIP, single
from don_gym.agents.learning.simulator import Simulator
from don_gym.agents.model_based.state_distribution import spread_of
from don_gym.agents.model_based.value_gradients import compiler_options
from don_gym.agents.policies.actor import Actor
from don_gym.agents.policies.episodes import bounded
from don_gym.data.recording.recorder import Step
from don_gym.data.transitions import Transitions
from don_gym.envs.setup import Setup

CANDIDATES, ELITE, GENERATIONS = 96, 12, 6
STEPS, SETTLING = 400, 100
"""Of a run, and of its beginning, whose rewards do not count."""
PESSIMISM = 0.35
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
    """Proposes rivals, and keeps the one that has earned most as the champion."""

    def __init__(self, seed: int) -> None:
        self._rng, self._searches, self._margin = np.random.default_rng([seed, 4]), 0, 0.0
        self._units: np.ndarray | None = None
        self._champion: Actor | None = None
        self._record = -np.inf
        self._actor_rates: list[float] = []

    @property
    def _bar(self) -> float:
        """What a rival must earn in a step to be better than the actor of the last rounds."""
        return float(np.median(self._actor_rates[-3:] or np.inf)) + self._margin

    @property
    def leader(self) -> Actor | None:
        """The champion, if it is better than the actor."""
        return self._champion if self._record > self._bar else None

    def proposal(self, setup: Setup, simulator: Simulator, data: Transitions) -> Actor | None:
        """A rival that is better than the actor on the model. Every fourth round is the actor's alone."""
        assert data.reward is not None
        if self._units is None:
            seen = simulator.observe(data.state, data.dt, np)
            self._units = np.stack([seen.mean(axis=0), spread_of(seen)])
        self._searches, self._margin, rng = self._searches + 1, MARGIN * simulator.reward_scale, self._rng
        if self._searches % 4 == 0 or not self._actor_rates:
            return None
        linear = np.zeros((self._units.shape[1] + 1, setup.action_space().shape[0]))
        spread = np.full(linear.shape, 3 / len(linear) ** 0.5)
        if self.leader is not None and rng.random() < 0.5:
            linear, spread = np.vstack(self.leader.layers[0]), 0.3 * spread
        fixed = replace(simulator, pessimism=PESSIMISM), self._units
        dt, poor = np.full(CANDIDATES, setup.clock.typical), min(data.reward.mean(), 0)
        for _ in range(GENERATIONS):
            x = np.tile(rng.uniform(*rng.choice(setup.rules.starts)), (CANDIDATES, 1))
            tried = linear + spread * rng.standard_normal((CANDIDATES, *linear.shape))
            with jax.enable_x64(False):
                rates = np.nan_to_num(_compiled()(*single((*fixed, x, dt, poor, tried))), nan=-np.inf)
            elite = np.argsort(-rates)[:ELITE]
            linear, spread = tried[elite].mean(axis=0), tried[elite].std(axis=0) + 0.03 * spread.max()
        rival = Actor(((linear[:-1], linear[-1]),), "tanh", True, linear.shape[1], *self._units, CLIP)
        return rival if rates[elite].mean() > self._bar else None

    def note(self, rival: Actor | None, steps: list[Step]) -> None:
        """The true ``steps`` of a ``rival``, or else of the actor."""
        began = np.maximum.accumulate([i * step.first for i, step in enumerate(steps)] or [0])
        settled = [step.reward for i, step in enumerate(steps) if i >= began[i] + SETTLING]
        if len(settled) < SETTLING / 2:
            return
        rate = float(np.mean(settled))
        if rival is None:
            self._actor_rates.append(rate)
        elif rate > self._record:
            self._champion, self._record = rival, rate
