"""Finds the states that follow from the others, such as a hand's position from the joints' angles.

A model adds up their changes like any other's. Its errors then let the hand drift to places that the joints
do not put it, and a policy learns to count on that. So training computes them anew after each step.
"""

from typing import Any

import numpy as np

from don_gym.data.transitions import Transitions

_TOLERANCE = 1e-4
"""In spreads of the state: only an exact relation passes."""
_MOST_ROWS = 1000


def _terms(x: Any, angles: tuple[int, ...], xp: Any) -> Any:
    """The states, and the products of up to two of the angles' cosines and sines."""
    one, turned = xp.ones_like(x[:, :1]), x[:, np.array(angles, int)]
    waves = xp.concatenate([one, xp.cos(turned), xp.sin(turned)], axis=-1)
    left, right = np.triu_indices(waves.shape[1])
    return xp.concatenate([x, waves[:, left] * waves[:, right]], axis=-1)


def constraints_in(data: Transitions, angles: tuple[int, ...]) -> np.ndarray | None:
    """For ``constrained``: the weights (terms, n) that give each state, or None if all are free."""
    rows = np.unique(np.linspace(0, len(data) - 1, _MOST_ROWS).astype(int))
    terms, n = _terms(data.next_state[rows], angles, np), data.state.shape[1]
    if len(rows) < 5 * terms.shape[1]:
        return None
    weights, free = np.eye(terms.shape[1], n), np.ones(terms.shape[1], bool)
    moving = np.mean(data.next_state != data.state, axis=0) > 0.5
    for i in reversed(np.setdiff1d(np.flatnonzero(moving), angles)):
        free[i] = False
        found = np.linalg.lstsq(terms[:, free], terms[:, i], rcond=1e-6)[0]
        if np.abs(terms[:, free] @ found - terms[:, i]).max() < _TOLERANCE * terms[:, i].std():
            weights[:, i], weights[free, i] = 0, found
        else:
            free[i] = True
    return None if free.all() else weights


def constrained(x: Any, weights: Any, angles: tuple[int, ...], xp: Any = np) -> Any:
    """The states (B, n), with those that follow from the others computed from them."""
    return x if weights is None else _terms(x, angles, xp) @ weights
