"""Reduces a model to the least arithmetic that gives its step, without JAX.

The trunk net is a smooth function of one number on a known interval, so a short Chebyshev series matches
it to rounding error. The branch net loses what its weights leave unused: a modified MLP whose gates mix
equal or constant encodings is a plain MLP, a layer of tiny weights needs no tanh, and a net whose output
ignores the hidden layer is linear.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.polynomial import chebyshev

from don_gym.compute.dynamics import Dynamics, Layer, Network, Stages, from_network
from don_gym.deeponet.architecture import STAGE_TIMES, Architecture, Scaling

Weights = Mapping[str, np.ndarray]
_NODES = 128


def _trunk_series(architecture: Architecture, weights: Weights) -> np.ndarray:
    """(members, n, q, _NODES), the Chebyshev coefficients of τ in z = 2h / max_step - 1."""

    def dense(name: str, values: np.ndarray) -> np.ndarray:
        return values @ weights[f"trunk/{name}/kernel"] + weights[f"trunk/{name}/bias"][:, None]

    z = chebyshev.chebpts1(_NODES)
    hidden = x = np.broadcast_to(z[:, None], (len(weights["trunk/u/bias"]), _NODES, 1))
    u, v = np.tanh(dense("u", x)), np.tanh(dense("v", x))
    for i in range(architecture.trunk_depth):
        hidden = v + np.tanh(dense(f"hidden{i}", hidden)) * (u - v)
    tau = dense("out", np.concatenate([hidden, x], axis=-1))
    series = tau.swapaxes(1, 2) @ chebyshev.chebvander(z, _NODES - 1) * (2 / _NODES)
    series[..., 0] /= 2
    return series.reshape(len(series), architecture.states, architecture.basis, _NODES)


def _affine_input(layer: Layer, gain: np.ndarray, shift: np.ndarray) -> Layer:
    """The layer of g, from the layer whose first inputs are shift + gain·g, each (members, width)."""
    top, rest = np.split(layer.kernel, [gain.shape[1]], axis=1)
    kernel = np.concatenate([gain[..., None] * top, rest], axis=1)
    return Layer(kernel, layer.bias + (shift[:, None] @ top)[:, 0])


def _without_tanh(layer: Layer, tolerance: float) -> tuple[Layer, np.ndarray]:
    """A layer too small to leave tanh's linear range, scaled to unit size, and what that was divided by."""
    sizes = np.sqrt(np.sum(layer.kernel**2, axis=1) + layer.bias**2)
    # tanh(x) is x·(1 - x²/3). The floor keeps the shortcut for float64, within the error of a few 1e-9.
    if sizes.max() ** 2 > max(tolerance, 1e-8):
        return layer, np.ones_like(sizes)
    divisor = np.where(sizes > 0, sizes, 1)
    return Layer(layer.kernel / divisor[:, None], layer.bias / divisor, linear=True), sizes


def _branch_layers(
    a: Architecture, weights: Weights, tolerance: float
) -> tuple[list[Layer], list[Layer], Layer]:
    """The encodings that are needed, the hidden layers, and the output layer of [hidden, features]."""
    u, v, *layers = (
        Layer(
            np.asarray(weights[f"branch/{name}/kernel"], float),
            np.asarray(weights[f"branch/{name}/bias"], float),
        )
        for name in ("u", "v", *(f"hidden{i}" for i in range(a.depth)), "out")
    )
    out = layers[-1]
    if not out.kernel[:, : a.width].any():
        return [], [], Layer(out.kernel[:, a.width :], out.bias)
    if np.array_equal(u.kernel, v.kernel) and np.array_equal(u.bias, v.bias):
        return [], [u], out
    shift = np.tanh(v.bias)
    if not (u.kernel.any() or v.kernel.any()):
        encodings, gain = [], np.tanh(u.bias) - shift
    elif not (v.kernel.any() or v.bias.any()):
        u, gain = _without_tanh(u, tolerance)
        encodings = [u]
    else:
        return [u, v], layers[:-1], out
    for i in range(a.depth):
        layers[i], size = _without_tanh(layers[i], tolerance)
        layers[i + 1] = _affine_input(layers[i + 1], gain * size, shift)
    return encodings, layers[:-1], layers[-1]


def _kept(sizes: np.ndarray, tolerance: float) -> int:
    """How many of the first entries to keep, so that the others together stay under ``tolerance``."""
    sizes = np.where(sizes < 1e-13 * sizes.max(), 0, sizes)  # the transform's own rounding
    return max(1, int(np.sum(np.cumsum(sizes[::-1]) > tolerance)))


def _rate_series(a: Architecture, series: np.ndarray, max_step: float) -> np.ndarray:
    """The series of ∂F/∂h, from that of β·τ."""
    if a.form == "paper":
        return chebyshev.chebder(series, scl=2 / max_step, axis=-1)
    # d/dh of h·P is d/dz of (z + 1)·P.
    terms = series.shape[-1]
    units = [chebyshev.chebder(chebyshev.chebmul([1, 1], unit)) for unit in np.eye(terms)]
    return series @ np.array([np.pad(row, (0, terms - len(row))) for row in units])


def fold(
    a: Architecture, scaling: Scaling, weights: Weights, tolerance: float, rate: bool = False
) -> Network:
    """The model's flow map, or with ``rate`` its ∂F/∂h, in the form that ``Network`` describes.

    Terms are dropped while together they stay under ``tolerance``, relative to the output's scale.
    """
    encodings, hidden, out = _branch_layers(a, weights, tolerance)
    series = _trunk_series(a, weights)
    members, n, per_stage = len(series), a.states, a.basis // a.stages
    # (members, n, inputs + 1, per_stage); the last input is the bias.
    last = (
        np.concatenate([out.kernel, out.bias[:, None]], axis=1)
        .reshape(members, -1, n, per_stage)
        .swapaxes(1, 2)
    )
    if a.stages == 1:
        # An orthonormal β cannot cancel against itself in float32, and shows which entries are idle.
        last, triangle = np.linalg.qr(last)
        series = triangle @ series
        series = series[..., : _kept(np.linalg.norm(series, axis=2).max(axis=(0, 1)), tolerance)]
        left, sizes, right = np.linalg.svd(series, full_matrices=False)
        rank = _kept(sizes.max(axis=(0, 1)), tolerance / 10)
        last, series = last @ left[..., :rank], sizes[..., :rank, None] * right[..., :rank, :]
    else:
        sizes = np.linalg.norm(last, axis=2) * np.linalg.norm(series, axis=2)
        series = series[..., : _kept(sizes.max(axis=(0, 1)), tolerance)]
    columns = last.transpose(0, 2, 3, 1).reshape(members, last.shape[2], -1)
    series = series * scaling.scale[:, None, None]
    return Network(
        periodic=a.periodic,
        frequencies=2 * np.pi / a.turns[a.periodic],
        plain=a.plain,
        center=scaling.center,
        width=scaling.width,
        mirror=a.mirror,
        encodings=encodings,
        hidden=hidden,
        out=Layer(columns[:, :-1], columns[:, -1]),
        stage_steps=np.outer(STAGE_TIMES[a.stages][1:], scaling.max_step * scaling.scale),
        series=_rate_series(a, series, scaling.max_step) if rate else series,
        offset=np.zeros(n) if rate else scaling.offset,
        increment=a.form == "increment" and not rate,
        max_step=float(scaling.max_step),
        spread=scaling.spread,
    )


def cheapest_dtype(architecture: Architecture, scaling: Scaling, weights: Weights) -> Any:
    """float32, unless the last layer sums such large weights that its rounding would show in a step."""
    network = fold(architecture, scaling, weights, 1e-6)
    (members, n), out = network.series.shape[:2], network.out
    beta = np.sqrt(np.sum(out.kernel**2, axis=1) + out.bias**2).reshape(members, -1, n).swapaxes(1, 2)
    sizes = np.linalg.norm(beta[..., None] * network.series, axis=(2, 3))
    sizes = sizes * (network.max_step if network.increment else 1) / scaling.spread
    return np.float32 if np.finfo(np.float32).epsneg * sizes.max() < 5e-6 else np.float64


def compile_model(
    architecture: Architecture,
    scaling: Scaling,
    weights: Weights,
    dtype: Any,
    *,
    rate: bool = False,
    stages: Stages | None = None,
    all_members: bool = False,
) -> Dynamics:
    """The model as kernels take it: its flow map, its ``rate`` ∂F/∂h, or that rate under ``stages``.

    With ``all_members``, an env that follows one member still runs them all, to measure their disagreement.
    """
    rate = rate or stages is not None
    tolerance = 1e-6 if dtype == np.float32 and not rate else 1e-12
    return from_network(fold(architecture, scaling, weights, tolerance, rate), dtype, stages, all_members)
