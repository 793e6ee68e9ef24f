"""How ``learn`` acts on the true env: by its policy, disturbed towards what the data do not yet show."""

import numpy as np
from scipy.spatial import KDTree

from don_gym.agents.learning.true_env import TrueEnv
from don_gym.agents.policies.actor import Actor
from don_gym.agents.policies.episodes import bounded
from don_gym.data.transitions import Transitions
from don_gym.deeponet.surrogate import Surrogate
from don_gym.envs.setup import Setup
from don_gym.envs.stepping.batch import Batch
from don_gym.envs.stepping.layout import NEXT_STEP

CANDIDATES, LONGEST_PLAN, LONGEST_HOLD = 64, 64, 8
SHARE_AHEAD = 0.1
"""How far a disturbance is followed on the model, as a share of an episode. Half of it is then used."""
NOISE, NOISE_MEMORY = 0.4, 0.6
"""The spread of the plain noise before an action is squashed, and its correlation from step to step."""
_MOST_POINTS = 4000


class RandomExplorer:
    """The first round's actions: uniform values, each held for a random time."""

    def __init__(self, true_env: TrueEnv, rng: np.random.Generator) -> None:
        self._size, self._rng = true_env.spaces.actions.size, rng
        self._coming: list[np.ndarray] = []

    def act(self, first: bool) -> np.ndarray:
        """The next unit action (k,). ``first`` says that an episode begins."""
        if first or not self._coming:
            self._coming = list(
                _held_values(self._rng, (2 * LONGEST_HOLD, 1, self._size), LONGEST_HOLD)[:, 0]
            )
        return np.clip(self._coming.pop(0), -1, 1)


class Explorer:
    """A later round's actions: the policy's, with noise or with a planned disturbance.

    To plan, it tries many disturbances on the model, and applies one that both earns much and leads far
    from the data. Trying costs no true step.

    Args:
        noise_share: scales the noise.
        curiosity: the share of the steps that are planned, if the model can be trusted for the longest plan.
        trusted: the steps that the model can be trusted for.
    """

    def __init__(
        self,
        true_env: TrueEnv,
        setup: Setup,
        actor: Actor,
        data: Transitions,
        rng: np.random.Generator,
        *,
        noise_share: float,
        curiosity: float,
        trusted: float,
    ) -> None:
        self._true_env, self._setup, self._actor, self._rng = true_env, setup, actor, rng
        self._length = int(
            np.clip(SHARE_AHEAD * bounded(setup).clock.horizon / setup.clock.typical, 16, LONGEST_PLAN)
        )
        self._curiosity, self._spread = curiosity * (trusted >= LONGEST_PLAN), NOISE * noise_share
        self._noise = np.zeros(actor.actions)
        self._coming: list[np.ndarray | None] = []
        if self._curiosity:
            rows = rng.permutation(len(data))[:_MOST_POINTS]
            self._known = KDTree(self._placed(data.state[rows], data.action[rows]))
            self._batch = Batch(setup, CANDIDATES)

    def act(self, first: bool) -> np.ndarray:
        """The next unit action (k,). ``first`` says that an episode begins."""
        rng, action = self._rng, self._actor.act(self._true_env.observation, None)
        if first or not self._coming:
            self._coming = (
                list(self._plan()) if rng.random() < self._curiosity else [None] * (self._length // 2)
            )
        if (disturbance := self._coming.pop(0)) is not None:
            return np.clip(action + disturbance, -1, 1)
        self._noise = NOISE_MEMORY * self._noise + (1 - NOISE_MEMORY**2) ** 0.5 * rng.standard_normal(
            len(action)
        )
        return np.tanh(np.arctanh(np.clip(action, -0.99, 0.99)) + self._spread * self._noise)

    def _placed(self, x: np.ndarray, u: np.ndarray) -> np.ndarray:
        model = self._setup.model
        assert isinstance(model, Surrogate)
        return model.architecture.encode(x, u) / model.scaling.width

    def _plan(self) -> np.ndarray:
        batch, rng, out = self._batch, self._rng, self._batch.outcome()
        tried = _held_values(rng, (self._length, CANDIDATES, self._actor.actions), self._length)
        tried *= rng.uniform(0.1, 1, (CANDIDATES, 1))
        batch.reset(
            out,
            [int(rng.integers(2**31))] * CANDIDATES,
            self._true_env.state_of(self._true_env.recorder.state),
        )
        novelty, earned, live = np.zeros(CANDIDATES), np.zeros(CANDIDATES), np.ones(CANDIDATES, bool)
        for disturbance in tried:
            action = self._actor.act(batch.read(out)[0], None) + disturbance
            action = self._true_env.spaces.snap(np.clip(action, -1, 1))
            points = np.nan_to_num(self._placed(batch.state, self._setup.rules.to_input(action)))
            # Capped, since the model is not to be believed far from its data.
            novelty += live * np.minimum(self._known.query(points, eps=0.5, distance_upper_bound=1)[0], 1)
            batch.step(out, action, None, NEXT_STEP)
            _, reward, terminated, _, _ = batch.read(out)
            earned, live = earned + live * reward, live & ~terminated
        score = _ranks(novelty) + 0.5 * _ranks(earned)
        return tried[: self._length // 2, score.argmax()]


def _held_values(rng: np.random.Generator, shape: tuple[int, int, int], longest_hold: float) -> np.ndarray:
    """(steps, count, k): uniform values, each held for a random time."""
    values = rng.uniform(-1.2, 1.2, shape)
    changes = rng.uniform(size=shape) * longest_hold ** rng.uniform(size=(shape[1], 1)) < 1
    latest = np.maximum.accumulate(changes * np.arange(shape[0])[:, None, None], axis=0)
    return np.take_along_axis(values, latest, axis=0)


def _ranks(values: np.ndarray) -> np.ndarray:
    return (values[:, None] > values).mean(axis=1)
