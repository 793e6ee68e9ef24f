"""Finds the angles that an env shows as a cosine and a sine, and makes them states.

A model of the two columns drifts off their circle in a long rollout, where it has seen no data.
"""

from dataclasses import dataclass, replace
from itertools import combinations
from typing import Any

import numpy as np

from don_gym.compute.trace import trace
from don_gym.data.transitions import Transitions

_TOLERANCE = 1e-5
"""Well above the rounding of float32."""


@dataclass(frozen=True)
class Circles:
    """The state is the observation's ``plain`` columns, and then an angle for each (cosine, sine) pair."""

    plain: tuple[int, ...]
    pairs: tuple[tuple[int, int], ...]

    @classmethod
    def found_in(cls, data: Transitions) -> "Circles":
        """The pairs of columns whose squares add up to 1 while they move."""
        seen = np.vstack([data.state, data.next_state])
        plain, pairs = list(range(seen.shape[1])), []
        moving = [
            i for i in plain if len(np.unique(seen[:, i])) > 4 and np.ptp(seen[:, i] ** 2) > 30 * _TOLERANCE
        ]
        for pair in combinations(moving, 2):
            if set(pair) <= set(plain) and np.abs(np.sum(seen[:, pair] ** 2, axis=1) - 1).max() < _TOLERANCE:
                pairs.append(pair)  # which of the two is the cosine only moves the angle's zero
                plain = [i for i in plain if i not in pair]
        return cls(tuple(plain), tuple(pairs))

    @property
    def angles(self) -> tuple[int, ...]:
        """Their indices in the state."""
        return tuple(len(self.plain) + i for i in range(len(self.pairs)))

    def state(self, observation: Any) -> np.ndarray:
        """The states (..., n) of observations (..., d)."""
        seen, (cosines, sines) = np.asarray(observation), np.array(self.pairs, int).reshape(-1, 2).T
        return np.concatenate(
            [seen[..., list(self.plain)], np.arctan2(seen[..., sines], seen[..., cosines])], -1
        )

    def _observation(self, x: Any) -> list[Any]:
        shown = {column: x[i] for i, column in enumerate(self.plain)}
        for i, (cosine, sine) in zip(self.angles, self.pairs, strict=True):
            shown |= {cosine: np.cos(x[i]), sine: np.sin(x[i])}
        return [shown[column] for column in sorted(shown)]

    def applied_to(self, data: Transitions) -> Transitions:
        """``data`` in these states, with an original that still shows the env's own observation."""
        if not self.pairs:
            return data
        assert data.original is not None and data.limits is not None
        names, plain = data.state_names, list(self.plain)
        observe = trace(self._observation, len(plain) + len(self.pairs), name="The observation")
        return replace(
            data,
            state=self.state(data.state),
            next_state=self.state(data.next_state),
            starts=None if data.starts is None else self.state(data.starts),
            limits=np.hstack([data.limits[:, plain], np.outer([-np.inf, np.inf], np.ones(len(self.pairs)))]),
            state_names=(
                *(names[i] for i in plain),
                *(f"atan2({names[s]}, {names[c]})" for c, s in self.pairs),
            ),
            original=replace(data.original, observe=observe),
        )
