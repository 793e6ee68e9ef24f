"""A run's last true steps, which choose among its latest actors and check what the model promises.

Training follows short rollouts, so any round can lose what a whole episode needs.
"""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from don_gym.agents.learning.budget import Budget
from don_gym.agents.learning.trust import judge_trial, promised_return
from don_gym.agents.policies.actor import Actor
from don_gym.agents.policies.episodes import bounded
from don_gym.data.recording.recorder import Step
from don_gym.envs.setup import Setup

FEWEST_STEPS, TRIALS = 200, 3
MARGIN = 0.05
"""The share by which the model must promise more for an earlier actor than for the last."""


def _length(setup: Setup | None, budget: Budget) -> float:
    """The true steps of one trial: an episode, if that is not very short."""
    episode = bounded(setup).clock.horizon / setup.clock.typical if setup else 0
    return max(round(episode), FEWEST_STEPS) * budget.true_env.most_true_steps


def reserve(setup: Setup | None, budget: Budget) -> float:
    """The true steps to keep for the trials."""
    return min(TRIALS * _length(setup, budget), budget.total / 10)


def winner(budget: Budget, setup: Setup, actors: Sequence[Actor]) -> tuple[Actor, dict[str, Any] | None]:
    """Spend the rest of the budget, and return the best actor with the verdict of its trial, if any.

    The most promising one runs undisturbed. Where it breaks its promise, the next gets its turn.
    """
    true_env, actors = budget.true_env, actors[::-1]
    promised = np.array([promised_return(setup, actor, 24) for actor in actors])
    promised[0] += MARGIN * abs(promised[0])
    expected, best = promised.copy(), int(promised.argmax())
    steps: dict[int, list[Step]] = {}
    trials: dict[int, dict[str, Any]] = {}
    while new := budget.spend(
        budget.total, partial(true_env.undisturbed, actors[best]), np.inf, FEWEST_STEPS
    ):
        steps[best] = steps.get(best, []) + new
        trials[best] = trial = judge_trial(setup, actors[best], steps[best], true_env.state_of)
        expected[best] = promised[best] + (0 if trial["agree"] else trial["earned"] - trial["promised"])
        room = budget.total - budget.spent >= _length(setup, budget)
        best = max(range(len(actors)) if room else trials, key=expected.__getitem__)
    return actors[best], trials.get(best)
