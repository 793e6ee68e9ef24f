"""The network behind a trained policy, in NumPy, whichever library trained it."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import expit

ACTIVATIONS: dict[str, Any] = {
    "relu": lambda x: np.maximum(x, 0),
    "tanh": np.tanh,
    "silu": lambda x: x * expit(x),
}


@dataclass(frozen=True, eq=False)
class Actor:
    """An MLP from the normalised observation to a Gaussian, which is squashed or clipped to [-1, 1].

    Attributes:
        layers: (kernel (inputs, outputs), bias) pairs. The last gives the mean and, if it is twice as wide
            as the action, then the logarithm of the standard deviation.
        center, scale, clip: the network sees (observation - center) / scale, clipped to ±clip.
        output: the lowest and the highest action, each (k,), for an env whose range is not [-1, 1].
    """

    layers: tuple[tuple[np.ndarray, np.ndarray], ...]
    activation: str
    squash: bool
    actions: int
    center: np.ndarray
    scale: np.ndarray
    clip: float = 1e30
    output: ArrayLike | None = None

    def act(self, observations: np.ndarray, rng: np.random.Generator | None) -> np.ndarray:
        """Actions (N, k) for observations (N, d): drawn with ``rng``, or the mean without one."""
        action = self.unit_actions(observations, rng)
        return action if self.output is None else stretch(action, self.output)

    def unit_actions(self, observations: np.ndarray, rng: np.random.Generator | None) -> np.ndarray:
        """The same, within ±1."""
        x = np.clip((observations - self.center) / self.scale, -self.clip, self.clip)
        for kernel, bias in self.layers[:-1]:
            x = ACTIVATIONS[self.activation](x @ kernel + bias)
        action, log_std = np.split(x @ self.layers[-1][0] + self.layers[-1][1], [self.actions], axis=-1)
        if rng is not None and log_std.size:
            action = action + np.exp(np.clip(log_std, -20, 2)) * rng.standard_normal(action.shape)
        return np.tanh(action) if self.squash else np.clip(action, -1, 1)

    def pack(self) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
        """The actor as a JSON header and named arrays."""
        header = {name: getattr(self, name) for name in ("activation", "squash", "actions", "clip", "output")}
        arrays = {"center": self.center, "scale": self.scale}
        for i, (kernel, bias) in enumerate(self.layers):
            arrays |= {f"kernel{i}": kernel, f"bias{i}": bias}
        return header, arrays

    @classmethod
    def unpack(cls, header: dict[str, Any], arrays: dict[str, np.ndarray]) -> "Actor":
        """The inverse of ``pack``."""
        layers = tuple((arrays[f"kernel{i}"], arrays[f"bias{i}"]) for i in range(len(arrays) // 2 - 1))
        return cls(layers, center=arrays["center"], scale=arrays["scale"], **header)


def stretch(action: np.ndarray, limits: ArrayLike) -> np.ndarray:
    """Map actions (..., k) from [-1, 1] to between the two rows of ``limits``."""
    low, high = np.asarray(limits, float)
    return np.clip((high + low) / 2 + (high - low) / 2 * action, low, high)
