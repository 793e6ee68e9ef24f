"""Episodes on any Gymnasium env, in the states of the surrogate that they are compared with."""

import math
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.spatial import KDTree

from don_gym.agents.evaluation.acting import alike
from don_gym.agents.policies.episodes import Episodes, bounded, unit_actor
from don_gym.data.original import Original
from don_gym.data.recording.recorder import Recorder, Step
from don_gym.envs.setup import Setup
from don_gym.envs.spaces import Spaces
from don_gym.envs.tracking import periods_of
from don_gym.errors import InputError


def check_stands_for(setup: Setup, truth: Recorder) -> None:
    """Refuse a surrogate that shows other observations than the true env, or takes other actions."""
    spaces, env = Spaces(setup), truth.env
    for kind, ours, theirs in (
        ("observations", spaces.observation, env.observation_space),
        ("actions", spaces.action, env.action_space),
    ):
        fits = alike(ours, theirs)
        if fits and kind == "observations" and spaces.original and truth.reading.observations:
            # Other bounds mean other units: a wrapper is on one side only.
            fits = np.allclose(spaces.original.observations.limits, truth.reading.observations.limits, 1e-5)
        if not fits:
            raise InputError(
                f"The {kind} of the policy or model are {ours}, but those of {truth.name} are {theirs}. "
                "Pass the env, with its wrappers, that the model was fitted to."
            )


def run_on(
    truth: Recorder, setup: Setup, acting: Any, episodes: int, seed: int, horizon: float | None
) -> tuple[Episodes, Setup]:
    """Episodes of ``acting``, or of random actions for None, and ``setup`` with the truth's timing.

    They last until the env ends them, or for ``horizon`` seconds. An env without a time limit gets the
    surrogate's.
    """
    spaces = Spaces(setup)
    usual = spaces.original.action_limits if spaces.original else setup.rules.action_limits
    limits = np.where(np.isfinite(truth.action_limits), truth.action_limits, usual)
    assert truth.reading.observations is not None
    edge = Original(truth.name, truth.actions, truth.reading.observations, (1, 1), math.inf, limits, limits)
    limited = math.isfinite(truth.stack.time_limit)
    longest = horizon or (math.inf if limited else bounded(setup).clock.horizon)
    rng, act = np.random.default_rng([seed, 1]), acting and unit_actor(acting)

    runs: list[list[Step]] = []
    for episode in range(episodes):
        truth.reset(seed + episode)
        run: list[Step] = []
        memory, elapsed = None, 0.0
        while not truth.over and elapsed < longest * (1 - 1e-9):
            if act is None:
                action = rng.uniform(-1, 1, (1, limits.shape[1]))
            else:
                action, memory = act(truth.state[None].astype(np.float32), memory, np.array([not run]))
            run.append(truth.step(edge.from_unit(action[0])))
            elapsed += run[-1].dt
        runs.append(run)

    timing = truth.original([step for run in runs for step in run])
    assert timing is not None
    low, high = timing.dt
    clock = replace(setup.clock, low=low, high=high, function=None, horizon=min(longest, timing.horizon))
    setup = replace(setup, clock=replace(clock, discount_rate=0.0, switch_cost=0.0))
    return _as_episodes(runs, setup, limits), setup


def _as_episodes(runs: list[list[Step]], setup: Setup, limits: np.ndarray) -> Episodes:
    lengths = np.array([len(run) for run in runs])
    live = np.arange(lengths.max())[:, None] < lengths

    def padded(field: str) -> np.ndarray:
        """(T, N, ...), in which an episode's last step stands for those after its end."""
        columns = (np.array([getattr(step, field) for step in run]) for run in runs)
        return np.stack([column[np.minimum(np.arange(len(live)), len(column) - 1)] for column in columns], 1)

    seen = np.concatenate([padded("state")[:1], padded("next_state")])
    states, contexts = states_showing(setup, seen)
    for i, period in enumerate(periods_of(setup.model)):
        if period:
            states[..., i] = np.unwrap(states[..., i], period=period, axis=0)
    low, high = limits
    reward = padded("reward") * live
    return Episodes(
        t=np.vstack([np.zeros(len(runs)), np.cumsum(padded("dt") * live, axis=0)]),
        state=states,
        observation=seen,
        action=(2 * padded("input") - low - high) / np.where(high > low, high - low, 1),
        disturbance=contexts[:-1, :, setup.rules.context.disturbances],
        reward=reward,
        in_domain=np.ones_like(live),
        live=live,
        terminated=padded("terminated")[-1],
        returns=reward.sum(axis=0),
    )


def states_showing(setup: Setup, observations: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The states (..., n) and contexts (..., c) whose observations are nearest to these (..., k)."""
    rules, n = setup.rules, len(setup.model.state_names)
    wanted, observe = observations.reshape(-1, observations.shape[-1]), rules.observe
    if not observe.instructions and observe.outputs == tuple(range(observe.inputs)):
        found = wanted.copy()
    else:
        # Gauss-Newton, from the nearest of some starts and of some states from the model's data.
        rng, scale = np.random.default_rng(0), wanted.std(axis=0) + 1e-9
        boxes = rules.starts[rng.integers(len(rules.starts), size=1000)]
        known = np.vstack(
            [rng.uniform(boxes[:, 0], boxes[:, 1]), getattr(setup.model, "starts", boxes[:, 0])]
        )
        known = np.hstack([known, setup.sample_context(rng, len(known))])
        found = known[KDTree(observe(known) / scale).query(wanted / scale)[1]]
        nudges = np.diag(1e-6 * (known.std(axis=0) + 1e-3))
        left = np.arange(len(found))
        for _ in range(20):
            shown = observe(found[left])
            slopes = np.stack([(observe(found[left] + nudge) - shown) / scale for nudge in nudges], axis=-1)
            moves = np.linalg.pinv(slopes, 1e-6) @ ((wanted[left] - shown) / scale)[..., None]
            found[left] += moves[..., 0] @ nudges
            if not len(left := left[np.abs(moves).max(axis=(1, 2)) > 1]):
                break
    found = found.reshape(*observations.shape[:-1], -1)
    return found[..., :n], found[..., n:]
