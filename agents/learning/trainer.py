"""Keeps the actor and the critic from round to round, and trains them on each new model."""

from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import jax
import numpy as np

from don_gym.agents.learning.actor_critic import (
    ADAM,
    CLIP,
    Draws,
    Layers,
    Learner,
    Units,
    compiled_update,
)
from don_gym.agents.learning.simulator import Simulator, simulator_of
from don_gym.agents.learning.trust import Trust
from don_gym.agents.model_based import svg
from don_gym.agents.model_based.state_distribution import sample_states, spread_of
from don_gym.agents.model_based.value_gradients import single
from don_gym.agents.policies.actor import Actor
from don_gym.agents.policies.episodes import bounded
from don_gym.data.transitions import Transitions
from don_gym.envs.setup import Setup

UPDATES, FEWEST_UPDATES = 250, 2000
"""By default: in a round, and in a whole run."""
TRACE_STEPS = 10, 30
"""The range of 1 / (1 - λ) for TD(λ), which follows the trust in the model. λ decays with time."""
_POOL = 8192


@dataclass(frozen=True)
class Settings(svg.Settings):
    """What ``learn`` takes as further keywords: those of svg, and the model ``steps`` of each round.

    The ``lookahead`` is by default half an episode, but from 50 to 1,000 steps.
    """

    width: int = 64
    learning_rate: float = 2e-3
    noise: float = 0.3
    steps: int | None = None


class Trainer:
    """Trains one policy over ``rounds`` calls of ``train``.

    Attributes:
        noise_share: how much of the first noise on actions is left. A policy of gentle actions gets less.
    """

    def __init__(self, settings: Settings, rounds: int, seed: int) -> None:
        self._settings, self._rounds = settings, rounds
        self._rng, self._done = np.random.default_rng([seed, 3]), 0
        self._last: tuple[Learner, Units] | None = None
        self.noise_share = 1.0

    def train(self, setup: Setup, data: Transitions, trust: Trust, angles: tuple[int, ...]) -> Actor:
        """One round's updates. ``data`` are all the true steps so far."""
        settings, clock, rng = self._settings, setup.clock, self._rng
        risky, daring = _stakes(setup, data)
        progress = self._done / self._rounds
        longest = np.interp(progress, [0, 0.5], [100, 300]) if daring else 250 if risky else 1000
        steps = np.clip(bounded(setup).clock.horizon / clock.typical / 2, 50, longest)
        discount_rate = clock.discount_rate + 1 / (settings.lookahead or steps * clock.typical)
        trace_steps = TRACE_STEPS[0] if risky else np.clip(trust.horizon / 2, *TRACE_STEPS)
        states = _start_states(setup, data, rng)
        # A false reward off the data is worth as much as the policy looks ahead, unless survival is all.
        pessimism = (
            np.interp(progress, [0.5, 0.8], [0, daring]) if risky else np.interp(steps, [100, 400], [0, 1])
        )
        simulator = simulator_of(setup, data, states, angles, discount_rate, pessimism, rng)
        # A step that an episode's end cut short is not one that the clock chooses.
        dts = np.clip(data.dt, 0 if clock.function else clock.low, None).astype(np.float32)
        seen = simulator.observe(states, rng.choice(dts, len(states)), np)
        share = 0.3 if setup.rules.learned else 1.0
        units = Units(
            observation=_center_and_scale(seen, share),
            features=_center_and_scale(simulator.features(states, np), share),
            spread=np.minimum(
                spread_of(states), np.where(np.isin(range(states.shape[1]), angles), 1, np.inf)
            ),
            trace_rate=1 / (trace_steps * clock.typical),
            caution=float(not risky),
        )
        learner = self._learner(setup, simulator, units, data)

        self._done += 1
        last, each = self._done == self._rounds, settings.n_envs * settings.rollout
        usual = max(UPDATES, FEWEST_UPDATES // (self._rounds + 1)) * (1 + last)
        updates = -(-settings.steps // each) if settings.steps else usual
        rate = settings.learning_rate * (1 - 0.7 * (self._done - 1) / self._rounds)
        # Gentle actions need finer steps of the actor.
        rates = np.array([rate * self.noise_share, rate], np.float32)
        pools = states.astype(np.float32), dts, trust.residuals.astype(np.float32)
        with jax.enable_x64(False):
            fixed = jax.device_put(single((simulator, units)))
            for i in range(updates):
                left = 1 - 0.95 * last * i / updates
                draws = self._draws(setup, pools, trust.horizon, 2 if daring else left, i == 0)
                warm = min(1, (i + 1) / 20) if self._done == 1 else 1
                learner = compiled_update()(
                    fixed[0], fixed[1], learner, draws, rates * np.float32(left * warm)
                )
        self._last = learner, units = jax.tree.map(np.array, learner), units
        center, scale = units.observation
        actor = Actor(tuple(learner.actor), "tanh", True, len(learner.actor[-1][1]), center, scale, CLIP)
        effort = np.sqrt(np.mean(actor.act(seen[: _POOL // 2], None) ** 2))
        self.noise_share = float(np.clip(2 * effort, max(0.1, 1 - 2 * self._done / self._rounds), 1))
        return actor

    def _learner(self, setup: Setup, simulator: Simulator, units: Units, data: Transitions) -> Learner:
        """The last round's networks in the new units, or new ones."""
        if self._last is not None:
            learner, old = self._last
            critics, targets = (
                [_rescaled(layers, old.features, units.features) for layers in pair]
                for pair in (learner.critics, learner.targets)
            )
            actor = _rescaled(learner.actor, old.observation, units.observation)
            return learner._replace(actor=actor, critics=critics, targets=targets)
        width, rng = self._settings.width, self._rng
        actor = _network([units.observation.shape[1], width, width, setup.action_space().shape[0]], rng)
        critics = [_network([units.features.shape[1], width, width, 1], rng) for _ in range(2)]
        earned = 0.0 if data.reward is None or setup.rules.terminated else data.reward.sum()
        usual = earned / data.dt.sum() / simulator.discount_rate
        value = np.array([usual, 10 * simulator.reward_scale], np.float32)
        x = np.zeros((self._settings.n_envs, len(units.spread)), np.float32)
        return Learner(actor, critics, critics, value, _moments(actor), _moments(critics), x)

    def _draws(
        self, setup: Setup, pools: tuple[np.ndarray, ...], horizon: float, noise_factor: float, first: bool
    ) -> Draws:
        rng, (states, dts, residuals), settings = self._rng, pools, self._settings
        steps, count = settings.rollout, settings.n_envs
        restart = rng.random((steps + 1, count)) < 1 / horizon
        restart[0] |= first
        noise = rng.standard_normal((steps, count, len(setup.model.action_names) + setup.clock.agent_dt))
        signs = rng.choice(np.array([-1, 1], np.float32), (steps, count, 1))
        return Draws(
            restart=restart,
            fresh=rng.choice(states, (steps + 1, count)),
            dt=rng.choice(dts, (steps, count)),
            action_noise=(settings.noise * self.noise_share * noise_factor * noise).astype(np.float32),
            state_noise=signs * rng.choice(residuals, (steps, count)),
        )


def _stakes(setup: Setup, data: Transitions) -> tuple[bool, bool]:
    """Whether an end forfeits later rewards, and whether there is also more to earn than by staying alive.

    A policy that is too careful then never dares to move. So it starts out short-sighted and free to leave
    the data, and more noise keeps it from the brink.
    """
    if not setup.rules.terminated or data.reward is None or data.reward.mean() <= 0:
        return False, False
    rates = (data.reward / data.dt)[slice(None) if data.terminated is None else ~data.terminated]
    return True, bool(len(rates) and rates.std() > 0.15 * rates.mean())


def _start_states(setup: Setup, data: Transitions, rng: np.random.Generator) -> np.ndarray:
    """Where rollouts begin: first the newest true states, then older ones and the episodes' starts.

    A task of formulas can be judged anywhere, so it adds states that the model reaches and those between.
    """
    boxes = rng.choice(setup.rules.starts, _POOL // 8)
    parts = [
        rng.choice(data.state[-max(len(data) // 5, 200) :], _POOL // 2),
        rng.choice(data.state, _POOL // 2),
        rng.uniform(boxes[:, 0], boxes[:, 1]),
    ]
    if not setup.rules.learned:
        parts.append(rng.choice(sample_states(setup, rng).states, 2 * _POOL))
    return np.vstack(parts)


def _center_and_scale(values: np.ndarray, share: float) -> np.ndarray:
    """Of ``values`` at the start states. The scale is that of the newest, but at least a share of all."""
    newest = values[: _POOL // 2]
    return np.stack([values.mean(axis=0), np.maximum(newest.std(axis=0), share * spread_of(values))])


def _network(sizes: list[int], rng: np.random.Generator) -> Layers:
    layers = [
        (gain * rng.standard_normal(shape) / shape[0] ** 0.5, 0.3 * gain * rng.standard_normal(shape[1]))
        for gain, shape in zip((1, 1, 0.01), pairwise(sizes), strict=True)
    ]
    return single(layers)


def _moments(networks: Any) -> Any:
    """Adam's first state, made without compiling anything."""
    flat = jax.ShapeDtypeStruct((sum(array.size for array in jax.tree.leaves(networks)),), np.float32)
    return jax.tree.map(lambda array: np.zeros(array.shape, array.dtype), jax.eval_shape(ADAM.init, flat))


def _rescaled(layers: Layers, old: np.ndarray, new: np.ndarray) -> Layers:
    """The same function, of an input that has the center and the scale ``new`` in place of ``old``."""
    kernel, bias = layers[0]
    first = kernel * (new[1] / old[1])[:, None], bias + (new[0] - old[0]) / old[1] @ kernel
    return [single(first), *layers[1:]]
