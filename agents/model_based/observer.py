"""From an observation back to the state that it shows, for agents that need the state itself."""

import numpy as np
from scipy.spatial import KDTree

from don_gym.agents.model_based.state_distribution import context_columns, spread_of
from don_gym.envs.rules import Rules
from don_gym.errors import InputError

_ITERATIONS, _NUDGE = 12, 1e-6


class Observer:
    """Inverts a task's ``observe`` by Gauss-Newton, from the nearest of some typical ``states`` (K, n)."""

    def __init__(self, rules: Rules, states: np.ndarray) -> None:
        self._rules, self._states = rules, states
        self._context = context_columns(rules)
        shown = self._observe(states)
        self._spread, self._unit = spread_of(states), spread_of(shown)
        self._nearest = KDTree(shown / self._unit)
        ranks = np.linalg.matrix_rank(self._linearised(states)[1], tol=1e-4)
        if np.median(ranks) < states.shape[1]:
            raise InputError(
                f"mpc and pid act on the state, but the task's observation reveals only "
                f"{int(np.median(ranks))} of its {states.shape[1]} entries. Observe them all, or train with "
                "another algorithm."
            )

    def _observe(self, x: np.ndarray) -> np.ndarray:
        """The part of the observation that the state alone decides."""
        return self._rules.observe(x, np.zeros(self._rules.context.size))[..., : self._context.start]

    def _linearised(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The scaled observations (N, d), and their derivatives (N, d, n) by the scaled state."""
        nudges = np.vstack([0 * self._spread, np.diag(_NUDGE * self._spread)])
        with np.errstate(all="ignore"):
            shown = np.nan_to_num(self._observe(x[:, None] + nudges) / self._unit)
        return shown[:, 0], (shown[:, 1:] - shown[:, :1]).swapaxes(1, 2) / _NUDGE

    def read(self, observations: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The states (N, n) that come closest to showing ``observations`` (N, d), and the contexts (N, c)."""
        wanted = observations[:, : self._context.start] / self._unit
        x = self._states[self._nearest.query(wanted)[1]]
        for _ in range(_ITERATIONS):
            shown, slopes = self._linearised(x)
            move = (np.linalg.pinv(slopes, 1e-8) @ (wanted - shown)[..., None])[..., 0]
            x = x + move * self._spread
            if np.abs(move).max() < 1e-5:
                break
        return x, observations[:, self._context]
