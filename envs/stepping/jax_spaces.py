"""A twin's actions and observations as JAX values: ``Columns``, for one traced value."""

import math
from typing import Any

import gymnasium as gym
import jax
import jax.numpy as jnp
import numpy as np
from gymnasium.spaces import Box, Dict, Tuple

from don_gym.data.spaces import Columns
from don_gym.errors import InputError


def _options(space: Any) -> list[tuple[int, int]]:
    """For each choice in a discrete space, its first option and how many there are."""
    if isinstance(space, gym.spaces.MultiBinary):
        return [(0, 2)] * math.prod(space.shape)
    counts = space.nvec if isinstance(space, gym.spaces.MultiDiscrete) else space.n
    return list(zip(np.ravel(space.start).tolist(), np.ravel(counts).tolist(), strict=True))


def _parts(space: Dict | Tuple) -> dict[Any, gym.Space]:
    return dict(space.spaces.items() if isinstance(space, Dict) else enumerate(space.spaces))


def flatten(space: gym.Space, value: Any) -> jax.Array:
    """The columns of ``value``. A choice that the space does not hold gives NaN."""
    if isinstance(space, Dict | Tuple):
        return jnp.concatenate([flatten(part, value[key]) for key, part in _parts(space).items()])
    value = jnp.asarray(value)
    if value.shape != space.shape:
        raise InputError(
            f"The action must have shape {space.shape}, not {value.shape}. Use jax.vmap for a batch."
        )
    if isinstance(space, Box):
        return value.ravel() * 1.0
    columns = []
    for choice, (first, count) in zip(value.ravel(), _options(space), strict=True):
        picked = choice - first == jnp.arange(count)
        columns.append(jnp.where(picked.any(), picked if count > 2 else ~picked[:1], jnp.nan))
    return jnp.concatenate(columns)


def unflatten(space: gym.Space, columns: jax.Array) -> Any:
    """The value of ``space`` that is nearest to ``columns``, with real numbers in the columns' precision."""
    if isinstance(space, Dict | Tuple):
        parts = _parts(space)
        pieces = jnp.split(columns, np.cumsum([Columns(part).size for part in parts.values()])[:-1])
        values = {
            key: unflatten(part, piece) for (key, part), piece in zip(parts.items(), pieces, strict=True)
        }
        return values if isinstance(space, Dict) else tuple(values.values())
    if isinstance(space, Box):
        return (columns if np.dtype(space.dtype).kind == "f" else jnp.rint(columns).astype(int)).reshape(
            space.shape
        )
    picks = [
        first + (columns[start:stop].argmax() if count > 2 else (columns[start] > 0.5) * (count - 1))
        for (first, count), (start, stop) in zip(_options(space), Columns(space).choices, strict=True)
    ]
    return jnp.stack(picks).reshape(space.shape)
