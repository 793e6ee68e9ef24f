"""Mirror symmetry in some of the signals, as when a vehicle's left and right are swapped but not its speed.

A wide network cannot have it built in. It is trained on the mirror images of its data instead.
"""

from dataclasses import replace

import numpy as np

from don_gym.fitting.selection.candidate import Candidate, better
from don_gym.fitting.selection.search import Search
from don_gym.fitting.training.field import Reflection

POINTS, MOST_TOGGLES = 300, 6
NEARLY = 0.6
"""The share of each rate's spread by which a network that was not told of a symmetry may miss it."""


def reflected(search: Search, best: Candidate, iterations: int) -> Candidate:
    """After more training, with the reflection that the network nearly has if held-out data agree."""
    plain = better(best, search.trained(best, iterations=iterations), 0)
    if (reflection := _nearest(search, plain)) is None:
        return plain
    return better(plain, search.trained(best, lambda e: replace(e, reflection=reflection), iterations), 0)


def _nearest(search: Search, best: Candidate) -> Reflection | None:
    field, p = best.field, len(search.moving)
    if (
        len(field.scale) > p
        or field.shape.form != "increment"
        or field.shape.mirror
        or field.shape.sensors > 1
    ):
        return None
    z = np.hstack(search.points(best))
    z = z[:: 1 + len(z) // POINTS]

    def rates(z: np.ndarray) -> np.ndarray:
        return (field.basis(z[:, :p], z[:, p:]) @ field.out.T).reshape(len(z), p, -1).sum(axis=2)

    def reflection(turned: np.ndarray) -> Reflection:
        return Reflection(1 - 2.0 * turned, 2 * search.origin * turned)

    def gaps(turned: np.ndarray) -> np.ndarray:
        each = reflection(turned)
        return np.mean(np.abs(rates(each.of(z)) * each.signs[:p] - own), axis=0) / (own.std(axis=0) + 1e-12)

    # All the signals that lie around zero turn, and then one by one those stop that are better off so.
    own, turned = rates(z), np.abs(search.origin - z.mean(axis=0)) < z.std(axis=0)
    toggles, least = np.diag(turned)[turned], gaps(turned).mean()
    for _ in range(min(len(toggles), MOST_TOGGLES)):
        trial = min(turned ^ toggles, key=lambda trial: gaps(trial).mean())
        if (gap := gaps(trial).mean()) > 0.97 * least:
            break
        turned, least = trial, gap
    return reflection(turned) if (turned[:p] & search.moving).any() and gaps(turned).max() < NEARLY else None
