"""How far the model can be trusted, and whether what it promises for a policy comes true."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from don_gym.agents.policies.actor import Actor
from don_gym.agents.policies.episodes import VALIDATION_SEED, bounded, run_episodes
from don_gym.agents.policies.policy import Policy
from don_gym.data.recording.recorder import Step
from don_gym.data.transitions import Transitions
from don_gym.deeponet.kalman import nearest_turn
from don_gym.deeponet.surrogate import Surrogate
from don_gym.envs.setup import Setup

SHORTEST, LONGEST = 2.5, 100.0
"""The range of ``Trust.horizon``."""
UNTESTED_ERROR = 0.1
TOLERANCE = 0.2
"""The share by which a promised and an earned return may differ without a warning."""
_MOST_RESIDUALS = 2048


@dataclass(frozen=True, eq=False)
class Trust:
    """What is known of a model's errors.

    Attributes:
        error: of one step that it was not fitted to, in spreads of the state. None before any such step.
        residuals: (N, n), its errors on the newer steps that it was fitted to. Rollouts get them as noise,
            so that the policy does not rely on more precision than the model or the env has.
    """

    error: float | None
    residuals: np.ndarray

    @property
    def horizon(self) -> float:
        """The steps after which such errors could add up to the state's spread."""
        return 1 / float(
            np.clip(UNTESTED_ERROR if self.error is None else self.error, 1 / LONGEST, 1 / SHORTEST)
        )


def trust_in(model: Surrogate, data: Transitions, error: float | None, before: Trust | None) -> Trust:
    """For a model just fitted to ``data``, whose predecessor had ``error`` on the newest of them."""
    if error is not None and before is not None and before.error is not None:
        error = (error + before.error) / 2
    rows = np.unique(np.linspace(len(data) // 2, len(data) - 1, _MOST_RESIDUALS).astype(int))
    newer = data[rows]
    residuals = nearest_turn(
        model.step(newer.state, newer.action, newer.dt) - newer.next_state, model.periods
    )
    # Rare large errors come from rare events, such as hitting a stop, which do not happen everywhere.
    most = np.quantile(np.abs(residuals), 0.97, axis=0)
    return Trust(error, np.clip(residuals, -most, most))


def fresh_error(model: Surrogate, data: Transitions) -> tuple[float, float]:
    """The model's error on unseen steps: in spreads of the state per step, and as a share of their change.

    It is the error that nine steps in ten stay within, unless the system forgets errors, and they add up
    more slowly along free runs.
    """
    moved, wrong = (
        np.quantile(_size(model, states - data.next_state), 0.9)
        for states in (data.state, model.step(data.state, data.action, data.dt))
    )
    return float(min(wrong, _drift(model, data))), float(wrong / max(moved, 1e-300))


def _drift(model: Surrogate, data: Transitions) -> float:
    """The growth per step of the median error of free runs, up to half a spread; doubled, to be safe."""
    goes_on = np.append((data.next_state[:-1] == data.state[1:]).all(axis=1), False)
    rows = np.unique(np.linspace(0, len(data) - 1, 64).astype(int))
    x, drift = data.state[rows], np.inf
    for step in range(1, int(LONGEST) + 1):
        x = model.step(x, data.action[rows], data.dt[rows])
        error = float(np.median(_size(model, x - data.next_state[rows])))
        drift = 2 * error / step if step > 1 else drift
        x, rows = x[goes_on[rows]], rows[goes_on[rows]] + 1
        if not error < 0.5 or len(rows) < 16 or not np.isfinite(x).all():
            break
    return drift if np.isfinite(drift) else np.inf


def _size(model: Surrogate, errors: np.ndarray) -> np.ndarray:
    """(N,), of errors (N, n), in spreads of the state."""
    return np.sqrt(np.mean((nearest_turn(errors, model.periods) / model.scaling.spread) ** 2, axis=-1))


def promised_return(setup: Setup, actor: Actor, episodes: int = 32) -> float:
    """The mean return of the model's episodes."""
    policy = Policy._trained_on(setup, "svg", actor, {})
    return float(run_episodes(setup, policy, episodes, VALIDATION_SEED).returns.mean())


def judge_trial(
    setup: Setup, actor: Actor, steps: Sequence[Step], state_of: Callable[[Any], np.ndarray]
) -> dict[str, Any]:
    """What the undisturbed policy earned in ``steps``, and what the model promises from the same starts.

    Both are means over the episodes. One that the budget cut short is as short on the model, and counts only
    if there is no other.
    """
    bounds = [i for i, step in enumerate(steps) if step.first or i == 0]
    episodes = []
    for start, stop in zip(bounds, [*bounds[1:], len(steps)], strict=True):
        dt, reward = np.array([(step.dt, step.reward) for step in steps[start:stop]]).T
        last = steps[stop - 1]
        # The model's episode may last as long as the true one could have.
        allowed = sum(step.dt for step in steps[start : None if last.terminated else stop])
        allowed = min(allowed, bounded(setup).clock.horizon) if last.terminated else allowed
        rules = replace(setup.rules, starts=np.array([[state_of(steps[start].state)] * 2]))
        same = replace(setup, rules=rules, clock=replace(setup.clock, horizon=allowed))
        reward *= np.exp(-setup.clock.discount_rate * (np.cumsum(dt) - dt))
        ended = last.terminated or last.truncated
        episodes.append(
            (promised_return(same, actor, 8), reward.sum(), np.abs(reward).sum(), ended, stop - start)
        )
    table = np.array([episode for episode in episodes if episode[3]] or episodes, float)
    promised, earned, size, whole, _ = table.mean(axis=0).tolist()
    return {
        "steps": int(table[:, 4].sum()),
        "whole_episodes": len(table) * int(whole),
        "promised": promised,
        "earned": earned,
        "agree": abs(promised - earned) <= TOLERANCE * max(abs(promised), size),
    }
