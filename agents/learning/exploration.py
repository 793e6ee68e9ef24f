"""How ``learn`` acts on the true env: by its policy, disturbed towards what the data do not yet show."""

import numpy as np
from scipy.spatial import KDTree

from don_gym.agents.learning.journal import Step
from don_gym.agents.learning.true_env import TrueEnv
from don_gym.agents.policies.policy import Policy
from don_gym.envs.setup import Setup
from don_gym.envs.stepping import layout
from don_gym.envs.stepping.batch import Batch

CANDIDATES = 64
SHARE_AHEAD = 0.1
"""How far a disturbance is followed on the model, as a share of an episode. Half of it is then used."""


class Explorer:
    """Chooses the actions of one round. Without a model and a policy, they are random.

    With them, it tries many disturbances of the policy on the model, and applies one that both earns much
    and leads far from the data. Trying costs no true step.
    """

    def __init__(
        self,
        true_env: TrueEnv,
        setup: Setup | None,
        policy: Policy | None,
        steps: list[Step],
        rng: np.random.Generator,
    ) -> None:
        self._true_env, self._policy, self._steps, self._rng = true_env, policy, steps, rng
        self._batch = Batch(setup, CANDIDATES) if setup else None
        usual = setup.clock.horizon / setup.clock.typical if setup else 0
        self._length = int(np.clip(SHARE_AHEAD * usual, 16, 64))
        self.restart()

    def restart(self) -> None:
        """Forget the disturbance, since a new episode begins."""
        self._coming: list[np.ndarray] = []

    def act(self) -> np.ndarray:
        """The next action (k,), within ±1."""
        if not self._coming:
            self._coming = list(self._choose() if self._batch else self._disturbances(1, 8)[:, 0])
        return self._disturbed(self._true_env.observation, self._coming.pop(0))

    def _disturbed(self, observation: np.ndarray, disturbance: np.ndarray) -> np.ndarray:
        planned = self._policy.predict(observation, deterministic=True)[0] if self._policy else 0
        return np.clip(planned + disturbance, -1, 1)

    def _disturbances(self, count: int, longest_hold: float) -> np.ndarray:
        """(length, count, k): uniform values, each held for a random time."""
        rng, shape = self._rng, (self._length, count, self._true_env.actions.shape[1])
        values = rng.uniform(-1.2, 1.2, shape)
        changes = rng.uniform(size=shape) * longest_hold ** rng.uniform(size=(count, 1)) < 1
        latest = np.maximum.accumulate(changes * np.arange(self._length)[:, None, None], axis=0)
        return np.take_along_axis(values, latest, axis=0)

    def _choose(self) -> np.ndarray:
        assert self._batch is not None and self._policy is not None and self._policy.model is not None
        batch, model, rng = self._batch, self._policy.model, self._rng
        tried = self._disturbances(CANDIDATES, self._length) * rng.uniform(0.1, 1, (CANDIDATES, 1))

        def placed(x: np.ndarray, u: np.ndarray) -> np.ndarray:
            return model.architecture.encode(x, u) / model.scaling.width

        data = self._true_env.transitions(self._steps)
        known, out = KDTree(placed(data.state, data.action)), batch.outcome()
        batch.reset(out, [int(rng.integers(2**31))] * CANDIDATES, self._true_env.state)
        novelty, earned, live = np.zeros(CANDIDATES), np.zeros(CANDIDATES), np.ones(CANDIDATES, bool)
        for disturbance in tried:
            action = self._disturbed(batch.read(out)[0], disturbance)
            points = placed(batch.state, batch.setup.rules.to_input(action))
            # Capped, since the model is not to be believed far from its data.
            novelty += live * np.minimum(known.query(np.nan_to_num(points))[0], 1)
            batch.step(out, action, None, layout.NEXT_STEP)
            _, reward, terminated, _, _ = batch.read(out)
            earned, live = earned + live * reward, live & ~terminated
        score = _ranks(novelty) + 0.5 * _ranks(earned)
        return tried[: self._length // 2, score.argmax()]


def _ranks(values: np.ndarray) -> np.ndarray:
    return (values[:, None] > values).mean(axis=1)
