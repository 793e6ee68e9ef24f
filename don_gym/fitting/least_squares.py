"""A least-squares problem over many samples, evaluated a chunk at a time so that memory stays bounded."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from scipy.linalg.blas import dsyrk

CHUNK = 512
JACOBIAN_ENTRIES = 2**21
"""The most entries of the Jacobian that exist at one time."""


@dataclass(frozen=True)
class Objective:
    """What to make small. Equal objectives share compiled code, so arrays go in ``context``."""

    def residual(self, weights: Any, context: Any, sample: Any) -> jax.Array:
        """One sample's errors, (r,), scaled so that 1 is large."""
        raise NotImplementedError

    def jacobian(self, unravel: Callable[..., Any], flat: jax.Array, context: Any, sample: Any) -> jax.Array:
        """The derivative (r, parameters) of ``residual``. Worth overriding where r is large."""
        return jax.jacrev(lambda flat: self.residual(unravel(flat), context, sample))(flat)


@partial(jax.jit, static_argnums=(0, 1))
def _residuals(objective: Objective, unravel: Any, flat: Any, context: Any, samples: Any, used: Any) -> Any:
    return used[:, None] * jax.vmap(partial(objective.residual, unravel(flat), context))(samples)


@partial(jax.jit, static_argnums=(0, 1))
def _pull_back(
    objective: Objective, unravel: Any, flat: Any, context: Any, samples: Any, used: Any, r: Any
) -> Any:
    return jax.vjp(lambda flat: _residuals(objective, unravel, flat, context, samples, used), flat)[1](r)[0]


@partial(jax.jit, static_argnums=(0, 1))
def _curvature(
    objective: Objective, unravel: Any, flat: Any, context: Any, samples: Any, used: Any, v: Any
) -> Any:
    _, push = jax.linearize(lambda flat: _residuals(objective, unravel, flat, context, samples, used), flat)
    return jax.linear_transpose(push, flat)(push(v))[0]


@partial(jax.jit, static_argnums=(0, 1))
def _jacobians(objective: Objective, unravel: Any, flat: Any, context: Any, samples: Any, used: Any) -> Any:
    return used[:, None, None] * jax.vmap(partial(objective.jacobian, unravel, flat, context))(samples)


class Problem:
    """An objective on ``samples``, a tree of arrays with one leading axis. Use under ``jax.enable_x64``.

    Weights are flat vectors here, and J is the Jacobian of all the residuals.
    """

    def __init__(self, objective: Objective, weights: Any, context: Any, samples: Any) -> None:
        self.unravel: Callable[[Any], Any]
        flat, self.unravel = ravel_pytree(weights)
        self.objective, self.samples = objective, samples
        self.context = jax.device_put(context)
        self.count = len(jax.tree.leaves(samples)[0])
        self.parameters = flat.size
        self._chunks = list(self._cut(np.arange(self.count), min(CHUNK, _power_of_two(self.count))))
        self.rows_each = self.residuals(np.asarray(flat)).shape[-1]
        self.rows = self.count * self.rows_each

    def _cut(self, picked: np.ndarray, size: int) -> Iterator[tuple[Any, jax.Array]]:
        # The last chunk is padded to the same shape, which spares a compilation.
        for start in range(0, len(picked), size):
            rows = picked[start : start + size]
            chunk = jax.tree.map(lambda array: array[np.resize(rows, size)], self.samples)  # noqa: B023
            yield jax.device_put((chunk, 1.0 * (np.arange(size) < len(rows))))

    def _bind(self, function: Callable[..., Any], flat: np.ndarray) -> Callable[..., Any]:
        return partial(function, self.objective, self.unravel, jnp.asarray(flat), self.context)

    def residuals(self, flat: np.ndarray) -> np.ndarray:
        """(chunks, chunk size, r), zero in the padding."""
        function = self._bind(_residuals, flat)
        return np.stack([function(*chunk) for chunk in self._chunks])

    def mean_square(self, flat: np.ndarray) -> float:
        """The mean squared residual; infinite where the model diverges."""
        with np.errstate(over="ignore"):
            total = float(np.sum(self.residuals(flat) ** 2))
        return total / self.rows if np.isfinite(total) else np.inf

    def pull_back(self, flat: np.ndarray, residuals: np.ndarray) -> np.ndarray:
        """Jᵀ times an array shaped like the residuals."""
        function = self._bind(_pull_back, flat)
        return np.sum([function(*chunk, r) for chunk, r in zip(self._chunks, residuals, strict=True)], axis=0)

    def curvature(self, flat: np.ndarray, vector: np.ndarray) -> np.ndarray:
        """JᵀJ times ``vector``, without forming either."""
        function, v = self._bind(_curvature, flat), jnp.asarray(vector)
        return np.sum([function(*chunk, v) for chunk in self._chunks], axis=0)

    def gram(self, flat: np.ndarray, picked: np.ndarray) -> np.ndarray:
        """The upper triangle of JᵀJ, estimated from the ``picked`` samples."""
        function = self._bind(_jacobians, flat)
        size = max(1, min(_power_of_two(self.count), JACOBIAN_ENTRIES // (self.rows_each * self.parameters)))
        total = np.zeros((self.parameters, self.parameters), order="F")
        for chunk in self._cut(picked, size):
            block = np.asarray(function(*chunk)).reshape(-1, self.parameters)
            total = dsyrk(self.count / len(picked), block.T, 1.0, total, overwrite_c=True)
        return total


def _power_of_two(count: int) -> int:
    return max(32, 1 << (count - 1).bit_length())
