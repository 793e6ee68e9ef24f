"""What can still be compared once a chaotic prediction has parted from the truth."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy.spatial import KDTree

from don_gym.deeponet.rollout import checked_state
from don_gym.errors import InputError, finite, positive
from don_gym.studies.scores import Steppable

_SEPARATION, _STEPS_BETWEEN_RESETS = 1e-5, 20


@dataclass(frozen=True)
class Orbit:
    """A long run: its ``states`` (T, n), and its largest Lyapunov ``exponent`` per second."""

    states: np.ndarray
    exponent: float


def follow_orbit(
    dynamics: Steppable, x0: ArrayLike, dt: float, duration: float, *, u: ArrayLike | None = None
) -> Orbit:
    """Step from ``x0`` (n,) by ``dt`` for ``duration`` seconds, under the constant input ``u``.

    The exponent is by Benettin's method: the mean rate at which a close twin moves away, the twin being
    pulled back every few steps. The first 2 % of the run, in which the twin finds its direction, is left out.
    """
    x, dt = finite("The state", x0), positive("dt", dt)
    rounds = round(positive("duration", duration) / dt / _STEPS_BETWEEN_RESETS)
    if x.ndim != 1 or rounds < 1:
        raise InputError(f"An orbit needs one start (n,), and at least {_STEPS_BETWEEN_RESETS} steps.")
    separation = _SEPARATION * (np.linalg.norm(x) or 1.0)
    gap, states, stretches = np.full(len(x), separation / np.sqrt(len(x))), [x], []
    for _ in range(rounds):
        pair = np.stack([states[-1], states[-1] + gap])
        for _ in range(_STEPS_BETWEEN_RESETS):
            pair = checked_state(dynamics.step(pair, u, dt), len(states) * dt)
            states.append(pair[0])
        stretches.append(max(np.linalg.norm(pair[1] - pair[0]) / separation, 1e-300))
        gap = (pair[1] - pair[0]) / stretches[-1]
    return Orbit(
        np.array(states), float(np.mean(np.log(stretches[rounds // 50 :])) / _STEPS_BETWEEN_RESETS / dt)
    )


def farthest_stray(states: np.ndarray, reference: np.ndarray) -> float:
    """The largest distance of ``states`` from the orbit ``reference``, over its box's diagonal."""
    return float(KDTree(reference).query(states)[0].max() / np.linalg.norm(np.ptp(reference, axis=0)))
