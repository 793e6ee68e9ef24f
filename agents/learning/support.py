"""How far a state lies from those that were seen.

A box around the data would not do: states that move together leave most of it empty, and there a model may
hold anything, such as a swimmer that glides for ever.
"""

from typing import Any, NamedTuple

import numpy as np

CENTERS = 256
THINNEST = 0.1
"""The least width of the data in any direction, in spreads."""


class Support(NamedTuple):
    """Balls of radius 1 around ``centers`` (CENTERS, f), which cover the whitened features."""

    mean: Any
    whitening: Any
    centers: Any

    def excess(self, features: Any, xp: Any = np) -> Any:
        """(B,), the radii by which each of the ``features`` (B, f) lies outside the nearest ball."""
        z = (features - self.mean) @ self.whitening
        squares = xp.sum(z**2, axis=-1) + (xp.sum(self.centers**2, axis=-1) - 2 * z @ self.centers.T).min(
            axis=-1
        )
        return xp.sqrt(xp.maximum(squares, 1)) - 1


def support_of(features: np.ndarray) -> Support:
    """Of seen ``features`` (N, f). Each next center is the point that lies furthest from the others."""
    mean, spread = features.mean(axis=0), np.where(np.ptp(features, axis=0) > 0, features.std(axis=0), np.inf)
    z = (features - mean) / spread
    values, vectors = np.linalg.eigh(z.T @ z / len(z))
    whitening = vectors / np.sqrt(values + THINNEST**2) / spread[:, None]
    z, centers = (features - mean) @ whitening, []
    squares, nearest = np.sum(z**2, axis=1), np.full(len(z), np.inf)
    for _ in range(CENTERS):
        centers.append(z[nearest.argmax()])
        nearest = np.minimum(nearest, squares - 2 * z @ centers[-1] + centers[-1] @ centers[-1])
    radius = np.sqrt(max(nearest.max(), 1.0))
    return Support(mean, whitening / radius, np.array(centers) / radius)
