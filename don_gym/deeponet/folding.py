"""Prepares a model for the compiled step, without JAX.

The trunk net is a smooth function of one number on a known interval, so a short Chebyshev series matches
it to rounding error. That series is folded into the branch net's last layer, which then gives the whole
trajectory inside a step at once.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.polynomial import chebyshev

from don_gym.compute.dynamics import Dynamics, Network, Stages, from_network
from don_gym.compute.trace import trace
from don_gym.deeponet.architecture import Architecture, Scaling

_NODES = 128


def _trunk(architecture: Architecture, weights: Mapping[str, np.ndarray], z: np.ndarray) -> np.ndarray:
    """τ (members, points, n·q) at the scaled times ``z`` (points,)."""

    def dense(name: str, values: np.ndarray) -> np.ndarray:
        return values @ weights[f"trunk/{name}/kernel"] + weights[f"trunk/{name}/bias"][:, None]

    hidden = x = np.broadcast_to(z[:, None], (len(weights["trunk/u/bias"]), len(z), 1))
    u, v = np.tanh(dense("u", x)), np.tanh(dense("v", x))
    for i in range(architecture.trunk_depth):
        hidden = v + np.tanh(dense(f"hidden{i}", hidden)) * (u - v)
    return dense("out", np.concatenate([hidden, x], axis=-1))


def output_layer(
    architecture: Architecture,
    scaling: Scaling,
    weights: Mapping[str, np.ndarray],
    tolerance: float,
    rate: bool = False,
) -> np.ndarray:
    """The folded last layer (members, width + features + 1, n, terms); its last input row is the bias.

    It gives the series of scale·(β·τ) + offset in z = 2h / max_step - 1, or with ``rate`` that of ∂F/∂h.
    Terms are dropped while together they stay under ``tolerance``, relative to the output's scale.
    """
    n, q = architecture.states, architecture.basis
    z = chebyshev.chebpts1(_NODES)
    series = chebyshev.chebvander(z, _NODES - 1).T @ _trunk(architecture, weights, z) * (2 / _NODES)
    series[:, 0] /= 2
    last = np.concatenate([weights["branch/out/kernel"], weights["branch/out/bias"][:, None]], axis=1)
    members, inputs, _ = last.shape
    layer = np.einsum(
        "minq,mknq->mink", last.reshape(members, inputs, n, q), series.reshape(members, -1, n, q)
    )
    sizes = np.linalg.norm(layer, axis=1).max(axis=(0, 1))
    sizes[sizes < 1e-13 * sizes.max()] = 0  # the transform's own rounding
    terms = max(2, int(np.sum(np.cumsum(sizes[::-1]) > tolerance)))
    layer = layer[..., :terms] * scaling.scale[:, None]
    layer[:, -1, :, 0] += scaling.offset
    if not rate:
        return layer
    if architecture.form == "paper":
        return chebyshev.chebder(layer, scl=2 / scaling.max_step, axis=-1)
    # d/dh of h·P is d/dz of (z + 1)·P.
    units = [chebyshev.chebder(chebyshev.chebmul([1, 1], unit)) for unit in np.eye(terms)]
    return layer @ np.array([np.pad(row, (0, terms - len(row))) for row in units])


def cheapest_dtype(architecture: Architecture, scaling: Scaling, weights: Mapping[str, np.ndarray]) -> Any:
    """float32, unless the last layer sums such large weights that its rounding would show in a step."""
    sizes = np.sqrt(np.sum(output_layer(architecture, scaling, weights, 1e-6) ** 2, axis=(1, 3)))
    sizes = sizes * (scaling.max_step if architecture.form == "increment" else 1) / scaling.spread
    return np.float32 if np.finfo(np.float32).epsneg * sizes.max() < 5e-6 else np.float64


def compile_model(
    architecture: Architecture,
    scaling: Scaling,
    weights: Mapping[str, np.ndarray],
    dtype: Any,
    *,
    rate: bool = False,
    stages: Stages | None = None,
) -> Dynamics:
    """The model as kernels take it: its flow map, its ``rate`` ∂F/∂h, or that rate under ``stages``."""
    a, rate = architecture, rate or stages is not None
    tolerance = 1e-6 if dtype == np.float32 and not rate else 1e-12
    last = output_layer(a, scaling, weights, tolerance, rate)
    last = last.reshape(*last.shape[:2], -1)
    signs = [np.ones(a.features), *[a.mirror_signs] * a.mirror]  # a second copy sees (-x, -u)

    def layers(member: int, share: float) -> list[tuple[np.ndarray, np.ndarray]]:
        groups = [["u", "v", "hidden0"], *([f"hidden{i}"] for i in range(1, a.depth))]
        kernels, biases = (
            [
                np.concatenate([weights[f"branch/{name}/{part}"][member] for name in group], -1)
                for group in groups
            ]
            for part in ("kernel", "bias")
        )
        return [*zip(kernels, biases, strict=True), (share * last[member, :-1], share * last[member, -1])]

    network = Network(
        layers=[
            [layers(i, share) for share in ((0.5, -0.5) if a.mirror else (1.0,))] for i in range(len(last))
        ],
        gain=np.array(signs) / scaling.width,
        shift=np.tile(-scaling.center / scaling.width, (len(signs), 1)),
        spread=scaling.spread,
        max_step=float(scaling.max_step),
        increment=a.form == "increment" and not rate,
    )
    return from_network(
        trace(a.encode, a.states, a.sensors * a.inputs, name="The model"), network, dtype, stages
    )
