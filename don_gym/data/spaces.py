"""A Gymnasium space as named columns of numbers, and back."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.spaces import Box, Dict, Discrete, MultiBinary, MultiDiscrete, Tuple

from don_gym.errors import InputError

MOST_COLUMNS = 1024
UNBOUNDED = 1e30
"""Envs write "no bound" as infinity or as the largest float; anything beyond this counts as none."""

_LEAVES = (Box, Discrete, MultiBinary, MultiDiscrete)
Leaf = Any
"""One of those."""


@dataclass(frozen=True)
class Columns:
    """The columns of a space.

    A Box gives its entries, a choice between two gives one column of 0 or 1, and a choice among more gives
    one column for each option (one-hot). Dict and Tuple spaces nest, and their keys name the columns.
    Values may have leading axes, in the form that Gymnasium's vector envs use.
    """

    space: gym.Space
    prefix: str = "x"
    """Begins the names that no key gives."""

    @cached_property
    def _leaves(self) -> list[tuple[tuple[Any, ...], Leaf]]:
        return list(_leaves(self.space))

    @cached_property
    def names(self) -> tuple[str, ...]:
        """Such as ``x0``, ``arm.position[1]``, or ``u=2`` for an option."""
        names = []
        for path, leaf in self._leaves:
            keyed = bool(path) and isinstance(path[0], str)
            stem = ("" if keyed else self.prefix) + ".".join(map(str, path))
            count = math.prod(leaf.shape)
            for i, (first, options) in enumerate(_options(leaf) or [(0, 0)] * count):
                if path:
                    name = stem if count == 1 else f"{stem}[{i}]"
                else:
                    name = stem if count == 1 and options > 2 else f"{stem}{i}"
                names += [f"{name}={first + k}" for k in range(options)] if options > 2 else [name]
        return tuple(names)

    @property
    def size(self) -> int:
        """How many columns there are."""
        return len(self.names)

    @cached_property
    def limits(self) -> np.ndarray:
        """(2, size), the lowest and the highest values, infinite where there is no bound."""
        limits = np.hstack(
            [
                np.array([leaf.low.ravel(), leaf.high.ravel()], float)
                if isinstance(leaf, Box)
                else np.outer([0.0, 1.0], np.ones(_width(leaf)))
                for _, leaf in self._leaves
            ]
        )
        return np.where(np.abs(limits) < UNBOUNDED, limits, [[-np.inf], [np.inf]])

    @cached_property
    def choices(self) -> tuple[tuple[int, int], ...]:
        """For each discrete choice, its first column and the one after its last."""
        spans, at = [], 0
        for _, leaf in self._leaves:
            for _, options in _options(leaf):
                spans.append((at, at := at + (options if options > 2 else 1)))
            at += _width(leaf) * isinstance(leaf, Box)
        return tuple(spans)

    @property
    def discrete(self) -> bool:
        """Whether any column belongs to a discrete choice."""
        return bool(self.choices)

    def flatten(self, value: Any) -> np.ndarray:
        """The columns (..., size) of one value or of a batch, as a new float64 array."""
        parts = []
        try:
            for path, leaf in self._leaves:
                part = value
                for key in path:
                    part = part[key]
                parts.append(_flatten(leaf, np.asarray(part, float)))
            return np.concatenate(parts, axis=-1)
        except (KeyError, IndexError, TypeError, ValueError):
            raise InputError(f"Expected a value of the space {self.space}, not {value!r}.") from None

    def unflatten(self, columns: Any) -> Any:
        """The member of the space, or the batch of them, that is nearest to ``columns`` (..., size)."""
        columns, at = np.asarray(columns), 0

        def build(space: gym.Space) -> Any:
            nonlocal at
            if isinstance(space, Dict):
                return {key: build(part) for key, part in space.spaces.items()}
            if isinstance(space, Tuple):
                return tuple(map(build, space.spaces))
            return _unflatten(space, columns[..., at : (at := at + _width(space))])

        return build(self.space)

    def holding(self, seen: np.ndarray) -> "Columns":
        """Without the bounds that ``seen`` (N, size) pass by more than rounding, as a careless env's do."""
        slack, at = 1e-4 * np.abs(seen).max(axis=0), 0
        passed = np.stack(
            [seen.min(axis=0) + slack < self.limits[0], seen.max(axis=0) - slack > self.limits[1]]
        )

        def build(space: gym.Space) -> Any:
            nonlocal at
            if isinstance(space, Dict):
                return Dict([(key, build(part)) for key, part in space.spaces.items()])
            if isinstance(space, Tuple):
                return Tuple(map(build, space.spaces))
            low, high = passed[:, at : (at := at + _width(space))]
            if not (isinstance(space, Box) and np.issubdtype(space.dtype, np.floating)):
                return space
            low, high = low.reshape(space.shape), high.reshape(space.shape)
            bounds = np.where(low, -np.inf, space.low), np.where(high, np.inf, space.high)
            return Box(*bounds, dtype=space.dtype.type)

        return Columns(build(self.space), self.prefix) if passed.any() else self

    def pack(self) -> dict[str, Any]:
        """Ready for JSON."""
        return {"space": _pack(self.space), "prefix": self.prefix}

    @classmethod
    def unpack(cls, saved: Mapping[str, Any]) -> "Columns":
        """The inverse of ``pack``."""
        return cls(_unpack(saved["space"]), saved["prefix"])


def observation_columns(space: gym.Space, name: str = "the env") -> Columns:
    """The columns of an observation space, if it can serve as the state of a dynamical system."""
    columns = _checked(space, "x", f"The observations of {name}")
    boxes = [leaf for _, leaf in columns._leaves if isinstance(leaf, Box)]
    if not any(np.issubdtype(box.dtype, np.floating) for box in boxes):
        raise InputError(
            f"The observations of {name} are discrete ({space}), but a model in continuous time needs real "
            "numbers: a Box of floats, or a Dict or Tuple of them."
        )
    return columns


def action_columns(space: gym.Space, name: str = "the env") -> Columns:
    """The columns of an action space, if a model can take them as its input."""
    return _checked(space, "u", f"The actions of {name}")


def _checked(space: gym.Space, prefix: str, subject: str) -> Columns:
    leaves = list(_leaves(space))
    for path, leaf in leaves:
        where = f" under {'.'.join(map(str, path))!r}" if path else ""
        if not isinstance(leaf, _LEAVES):
            raise InputError(
                f"{subject} hold a {type(leaf).__name__} space{where}, which is no fixed list of numbers. "
                "Use Box, Discrete, MultiDiscrete or MultiBinary spaces, alone or in a Dict or Tuple."
            )
        if isinstance(leaf, Box) and _is_image(leaf):
            raise InputError(
                f"{subject} hold an image{where}, of shape {leaf.shape}. don_gym models physical "
                "quantities, not pixels: use the env's state, or features taken from the image."
            )
    size = sum(_width(leaf) for _, leaf in leaves)
    if not leaves or size > MOST_COLUMNS:
        raise InputError(f"{subject} have {size:,} entries, but don_gym takes 1 to {MOST_COLUMNS:,}.")
    return Columns(space, prefix)


def _is_image(box: Box) -> bool:
    return (box.dtype == np.uint8 and len(box.shape) > 1) or (len(box.shape) > 2 and _width(box) > 64)


def _leaves(space: Any, path: tuple[Any, ...] = ()) -> Iterator[tuple[tuple[Any, ...], Any]]:
    if isinstance(space, Dict | Tuple):
        for key, part in space.spaces.items() if isinstance(space, Dict) else enumerate(space.spaces):
            yield from _leaves(part, (*path, key))
    else:
        yield path, space


def _options(leaf: Leaf) -> list[tuple[int, int]]:
    """For each choice that the space holds, its first option and how many there are."""
    if isinstance(leaf, Box):
        return []
    if isinstance(leaf, MultiBinary):
        return [(0, 2)] * math.prod(leaf.shape)
    counts = leaf.n if isinstance(leaf, Discrete) else leaf.nvec
    return list(zip(np.ravel(leaf.start).tolist(), np.ravel(counts).tolist(), strict=True))


def _width(leaf: Leaf) -> int:
    if isinstance(leaf, Box):
        return math.prod(leaf.shape)
    return sum(options if options > 2 else 1 for _, options in _options(leaf))


def _flatten(leaf: Leaf, value: np.ndarray) -> np.ndarray:
    lead = value.ndim - len(leaf.shape)
    if lead < 0 or value.shape[lead:] != leaf.shape:
        raise ValueError("wrong shape")
    flat = value.reshape(*value.shape[:lead], math.prod(leaf.shape))
    if isinstance(leaf, Box):
        return flat
    parts = []
    for i, (first, options) in enumerate(_options(leaf)):
        picked = flat[..., i, None] - first == np.arange(options)
        if not picked.any(axis=-1).all():
            raise ValueError("no such option")
        parts.append(picked if options > 2 else ~picked[..., :1])
    return np.concatenate(parts, axis=-1).astype(float)


def _unflatten(leaf: Leaf, columns: np.ndarray) -> Any:
    shape = (*columns.shape[:-1], *leaf.shape)
    if isinstance(leaf, Box):
        value = columns.reshape(shape)
        value = value if leaf.dtype is not None and leaf.dtype.kind == "f" else np.rint(value)
        return np.asarray(np.minimum(np.maximum(value, leaf.low), leaf.high), leaf.dtype)
    picks, at = [], 0
    for first, options in _options(leaf):
        scores = columns[..., at : (at := at + (options if options > 2 else 1))]
        picks.append(first + (scores.argmax(-1) if options > 2 else (scores[..., 0] > 0.5) * (options - 1)))
    return np.stack(picks, axis=-1).astype(leaf.dtype).reshape(shape)[()]


def _pack(space: Any) -> dict[str, Any]:
    saved: dict[str, Any] = {
        "type": next(kind for kind in (*_LEAVES, Dict, Tuple) if isinstance(space, kind)).__name__
    }
    if isinstance(space, Dict):
        return saved | {"spaces": [[key, _pack(part)] for key, part in space.spaces.items()]}
    if isinstance(space, Tuple):
        return saved | {"spaces": list(map(_pack, space.spaces))}
    if isinstance(space, MultiBinary):
        return saved | {"n": np.asarray(space.n).tolist()}
    saved["dtype"] = space.dtype.name
    if isinstance(space, Box):  # strict JSON has no infinity
        low, high = (
            [None if math.isinf(bound) else bound for bound in side.ravel().tolist()]
            for side in (space.low, space.high)
        )
        return saved | {"shape": list(space.shape), "low": low, "high": high}
    counts = space.n if isinstance(space, Discrete) else space.nvec
    return saved | {"n": counts.tolist(), "start": space.start.tolist()}


def _unpack(saved: Mapping[str, Any]) -> gym.Space:
    kind = saved["type"]
    if kind == "Dict":
        return Dict([(key, _unpack(part)) for key, part in saved["spaces"]])
    if kind == "Tuple":
        return Tuple(map(_unpack, saved["spaces"]))
    if kind == "MultiBinary":
        return MultiBinary(saved["n"])
    dtype = np.dtype(saved["dtype"]).type
    if kind == "Box":
        low, high = (
            np.array([none if bound is None else bound for bound in saved[side]], dtype)
            for side, none in (("low", -np.inf), ("high", np.inf))
        )
        return Box(low.reshape(saved["shape"]), high.reshape(saved["shape"]), dtype=dtype)
    # Older Gymnasium releases have no dtype argument for Discrete.
    options: dict[str, Any] = {} if dtype is np.int64 else {"dtype": dtype}
    return (Discrete if kind == "Discrete" else MultiDiscrete)(saved["n"], start=saved["start"], **options)
