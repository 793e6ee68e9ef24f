"""Whole episodes of a policy, many at once. One seed gives two setups the same starts and the same dts."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from don_gym.agents.policies.policy import Policy
from don_gym.envs.setup import Setup
from don_gym.envs.stepping import layout
from don_gym.envs.stepping.batch import Batch
from don_gym.errors import whole

VALIDATION_SEED = 2**40
"""Where the episodes that pick checkpoints start: beyond any seed that a command takes."""


@dataclass(frozen=True, eq=False)
class Episodes:
    """N episodes, padded to the T steps of the longest: time and state stand still after an end."""

    t: np.ndarray
    """(T + 1, N), in seconds."""
    state: np.ndarray
    """(T + 1, N, n), physical."""
    observation: np.ndarray
    """(T + 1, N, d)."""
    action: np.ndarray
    """(T, N, k), within ±1."""
    disturbance: np.ndarray
    """(T, N, d), in force during each step."""
    reward: np.ndarray
    """(T, N), zero after an end."""
    in_domain: np.ndarray
    """(T, N)."""
    live: np.ndarray
    """(T, N), whether the step is part of its episode."""
    terminated: np.ndarray
    """(N,), whether the episode ended by the task's rule, and not by the clock."""
    returns: np.ndarray
    """(N,), discounted at the env's own rate, switch costs included."""

    @property
    def decisions(self) -> np.ndarray:
        """(N,), the steps in each episode."""
        return self.live.sum(axis=0)


def bounded(setup: Setup) -> Setup:
    """``setup``, with the task's own horizon, or else 200 steps, in place of an endless one."""
    choices = (setup.clock.horizon, setup.rules.horizon, 200 * setup.clock.typical)
    return replace(setup, clock=replace(setup.clock, horizon=next(filter(math.isfinite, choices))))


def unit_actor(policy: Any) -> Callable[[np.ndarray, Any, np.ndarray], tuple[np.ndarray, Any]]:
    """A deterministic function from flat observations, a state and ``episode_start`` to unit actions."""
    if isinstance(policy, Policy):
        return lambda seen, state, first: policy._decide(seen.astype(float), state, first)
    return lambda seen, state, first: policy.predict(
        seen, state=state, episode_start=first, deterministic=True
    )


def run_episodes(
    setup: Setup, policy: Any, episodes: int, seed: int = 0, like: Episodes | None = None
) -> Episodes:
    """Run a ``Policy``, or anything whose ``predict`` takes flat observations and gives unit actions.

    Episode i has the seed ``seed + i``. With ``like``, it takes its start and its dts from that episode i.
    """
    episodes, seed = whole("episodes", episodes), whole("seed", seed, 0)
    batch, act, original = Batch(bounded(setup), episodes), unit_actor(policy), setup.rules.original
    out = batch.outcome()
    batch.reset(out, range(seed, seed + episodes), like and like.state[0])
    # An episode's last step may have been cut short by its end, which the other need not share.
    dts = iter(
        () if like is None else np.where(like.live[1:], np.diff(like.t[:-1], axis=0), setup.clock.high)
    )
    seen, *_, info = batch.read(out)
    points = [(info["t"], info["state"], seen)]
    steps: list[tuple[np.ndarray, ...]] = []
    live, terminated, memory = np.ones(episodes, bool), np.zeros(episodes, bool), None
    while live.any():
        t, state, observation = points[-1]
        first = np.full(episodes, not steps)
        action, memory = act(observation, memory, first)
        action = np.reshape(action, (episodes, batch.actions)).astype(np.float32)
        action = original.snap(action) if original else action
        disturbance = batch.context[:, setup.rules.context.disturbances].copy()
        out = batch.outcome()
        batch.step(out, action, next(dts, None), layout.NEXT_STEP)
        seen, reward, ends, truncated, info = batch.read(out)
        points.append(
            (
                np.where(live, info["t"], t),
                np.where(live[:, None], info["state"], state),
                np.where(live[:, None], seen, observation),
            )
        )
        reward = np.where(live, reward, 0)
        steps.append((np.clip(action, -1, 1), disturbance, reward, info["in_domain"] | ~live, live))
        terminated |= live & ends
        live = live & ~(ends | truncated)
    times, states, observations = map(np.array, zip(*points, strict=True))
    actions, disturbances, rewards, inside, lives = map(np.array, zip(*steps, strict=True))
    returns = (np.exp(-setup.clock.discount_rate * times[:-1]) * rewards).sum(axis=0)
    return Episodes(
        times, states, observations, actions, disturbances, rewards, inside, lives, terminated, returns
    )


class RandomActions:
    """Uniform actions that ignore the observation, each kept for ``hold`` steps on average."""

    def __init__(self, setup: Setup, seed: int, hold: float | np.ndarray = 1.0) -> None:
        self._size, self._seed, self._hold = setup.action_space().shape[0], seed, hold

    def predict(self, observation: np.ndarray, state: Any = None, **_: Any) -> tuple[np.ndarray, Any]:
        """The generator is the state, so every run draws the same actions."""
        # Not the envs' own seed, which a dt function draws from.
        rng, last = state or (np.random.default_rng([self._seed, 1]), None)
        action = rng.uniform(-1, 1, (len(observation), self._size))
        if last is not None:
            action = np.where((rng.uniform(size=len(action)) * self._hold < 1)[:, None], action, last)
        return action.astype(np.float32), (rng, action)
