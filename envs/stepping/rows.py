"""Compiled access to one tile of an array that has the envs along its last axis."""

from typing import Any

from don_gym.compute.dynamics import LANES
from don_gym.compute.jit import inline
from don_gym.compute.simd.lanes import load, store, store_where
from don_gym.compute.simd.random import scramble, tick


@inline
def get(array: Any, row: int, tile: int) -> Any:
    """The lanes of one row."""
    return load(array, row * (array.shape[-1] // LANES) + tile)


@inline
def put(array: Any, row: int, tile: int, value: Any) -> None:
    """Set the lanes of one row."""
    store(array, row * (array.shape[-1] // LANES) + tile, value)


@inline
def update(array: Any, row: int, tile: int, mask: Any, value: Any) -> None:
    """Set the lanes of one row where ``mask`` holds."""
    store_where(array, row * (array.shape[-1] // LANES) + tile, mask, value)


@inline
def draw(streams: Any, row: int, tile: int, mask: Any) -> Any:
    """Random words. Only the streams of the lanes in ``mask`` move on."""
    counter = tick(get(streams, row, tile))
    update(streams, row, tile, mask, counter)
    return scramble(counter)
