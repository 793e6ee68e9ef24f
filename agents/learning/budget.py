"""Spends a learning run's true steps, and counts each of them."""

from collections.abc import Callable

import numpy as np

from don_gym.agents.learning.journal import Journal
from don_gym.agents.learning.true_env import TrueEnv
from don_gym.data.recording.recorder import Step
from don_gym.progress import Report


class Budget:
    """Hands out a run's steps: first those that the journal already holds, and then new ones.

    So a run that is continued goes through its earlier rounds again, at the cost of no true step.

    Attributes:
        steps, spent: those handed out so far, and the true steps that they took.
        journalled: the true steps that the journal held at first.
        status: is shown after the count of steps.
    """

    def __init__(self, true_env: TrueEnv, journal: Journal, total: int, seed: int, report: Report) -> None:
        self.true_env, self.total, self.seed = true_env, total, seed
        self._journal, self._report = journal, report
        self.steps: list[Step] = []
        self.spent, self.journalled, self.status = 0, sum(step.true_steps for step in journal.steps), ""

    def spend(
        self, until: int, act: Callable[[bool], np.ndarray], longest: float, enough: float = np.inf
    ) -> list[Step]:
        """Take steps until that many true steps are spent, in new episodes of at most ``longest`` steps.

        ``act`` is told whether an episode begins, and returns a unit action. After ``enough`` steps, the end
        of an episode stops it early.
        """
        true_env, saved, begin, age = self.true_env, self._journal.steps, len(self.steps), 0
        while self.spent < until:
            if len(self.steps) == len(saved):
                if self.spent + true_env.most_true_steps > self.total:
                    break
                if age == 0 or age >= longest or true_env.recorder.over:
                    true_env.recorder.reset(seed_at(self.seed, self.spent))
                    age = 0
                self._journal.add(true_env.step(act(age == 0)))
                age += 1
            self.steps.append(saved[len(self.steps)])
            self.spent += self.steps[-1].true_steps
            self._report(self.spent, f"true step {self.spent}{self.status}")
            if len(self.steps) - begin >= enough and (self.steps[-1].terminated or self.steps[-1].truncated):
                break
        return self.steps[begin:]


def seed_at(seed: int, steps_so_far: int) -> int:
    """Far above the small seeds that people test with."""
    return int(np.random.default_rng([seed, steps_so_far, 1]).integers(2**30, 2**31))
