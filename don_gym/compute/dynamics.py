"""Dynamics as the kernels read them: true equations and networks behind one layout.

Either kind turns a state and an input into a *piece*: the trajectory over a stretch of time, as a
Chebyshev series. Rewards, termination and the next state are all read off that series.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.polynomial import Chebyshev, Polynomial

from don_gym.compute.bytecode import encode
from don_gym.compute.program import Program

LANES = 16
"""The envs of one tile, which are computed side by side in vector registers."""
BLOCK = 8
"""Outputs of a dense layer whose weights are stored together."""

_COUNTS = "states inputs increment stages terms net_terms"
_NET = "members all_members member_size copies features width depth encodings linear outputs net_stages rank"
_NET_ROWS = "beta net_series net_basis means work"
_ROWS = "state sums basis series slopes member guess values"
SPEC = np.dtype(
    [(name, "i8") for name in f"{_COUNTS} {_NET} {_NET_ROWS} {_ROWS}".split()]
    + [("max_step", "f8"), ("tolerance", "f8")]
)
"""The sizes, and then the first row of each part of the network's tile and of the float64 memory.

``linear`` has a bit for each hidden layer, and then for each encoding. The row ``member`` holds 0 for the
mean of an ensemble, or 1 + the member to follow. ``values`` is last, and open-ended: the state to probe, the
input, and then whatever a program computes.
"""

PLAIN, SINE, COSINE = range(3)
FEATURE = np.dtype([("source", "i8"), ("kind", "i8"), ("frequency", "f8"), ("gain", "f8"), ("shift", "f8")])
"""One input of the branch net: a row of ``values``, or the sine or cosine of a multiple of it, scaled."""


def tile(rows: int, dtype: Any = np.float64) -> np.ndarray:
    """Zeros (rows, LANES) that start on a cache line, since a split vector load costs twice as much."""
    return _aligned(rows * LANES, dtype).reshape(rows, LANES)


def _aligned(count: int, dtype: Any) -> np.ndarray:
    size = count * np.dtype(dtype).itemsize
    raw = np.zeros(size + 64, np.uint8)
    start = -raw.ctypes.data % 64
    return raw[start : start + size].view(dtype)


class Stages(NamedTuple):
    """An explicit Runge-Kutta method with s stages and a dense output."""

    a: np.ndarray
    """(s, s): stage i starts from x + h·Σ a[i, j]·k[j]."""
    probe: np.ndarray
    """(s,): the fraction of h at which it reads the learned rate ∂F/∂h."""
    dense: np.ndarray
    """(s, p): the state at the fraction θ of the step is x + θh·Σ k[i]·dense[i, j]·θ^j."""
    error: np.ndarray
    """(s,): the weights of the error estimate."""


class Layer(NamedTuple):
    """One dense layer of every member."""

    kernel: np.ndarray
    """(members, inputs, outputs)."""
    bias: np.ndarray
    """(members, outputs)."""
    linear: bool = False
    """Whether a hidden layer or an encoding goes without its tanh."""


class Network(NamedTuple):
    """A folded DeepONet. For each member, with the state x (n,) and the input u::

        f(x, u) = ([sin(ω·x[periodic]), cos(ω·x[periodic]), x[plain], u] - center) / width
        z = f; for each hidden layer: z = V + tanh(layer(z))·(U - V)
            (the encodings U and V are tanh(layer(f)); a missing U is 1, and a missing V is 0)
        g(x, u) = out([z, f]), or out(f) without hidden layers
            (under ``mirror``, (g(x, u) - g(-x, -u)) / 2)
        β = g(x, u) as (rank, n); or one row for each stage, β[s] = g(x + stage_steps[s - 1]·β[s - 1], u)
        y[i](h) = offset[i] + Σ β[j, i]·series[i, j, k]·T_k(2h / max_step - 1)

    The state at h is x + h·y if ``increment``, and otherwise y. The members' states are averaged.
    """

    periodic: Sequence[int]
    frequencies: np.ndarray
    plain: Sequence[int]
    center: np.ndarray
    width: np.ndarray
    mirror: bool
    encodings: Sequence[Layer]
    """U and V, or only U, or none."""
    hidden: Sequence[Layer]
    out: Layer
    stage_steps: np.ndarray
    """(stages - 1, n)."""
    series: np.ndarray
    """(members, n, rank, terms)."""
    offset: np.ndarray
    increment: bool
    max_step: float
    spread: np.ndarray
    """(n,), the unit of the members' disagreement."""


class Dynamics(NamedTuple):
    """The arrays that the kernels take. They are only read, so envs and threads may share them."""

    spec: np.ndarray
    code: np.ndarray
    """The equations, if they are known."""
    weights: np.ndarray
    """Member by member: the layers, and then the trunk's series."""
    features: np.ndarray
    scaling: np.ndarray
    """(1 + stages, n): 1 / spread, the offset, and the stage steps."""
    tableau: np.ndarray
    """A row for each stage: a, probe, error and the dense output's Chebyshev coefficients."""

    def workspace(self, lines: int = 0) -> tuple[np.ndarray, np.ndarray]:
        """Fresh tiles, for float64 values and for the network, with room for programs of ``lines`` lines."""
        spec = self.spec[0]
        values = spec["states"] + spec["inputs"] + max(lines, len(self.code))
        work = 2 * spec["features"] + 7 * spec["width"] + spec["outputs"] + spec["rank"] + spec["net_terms"]
        return tile(spec["values"] + values), tile(spec["work"] + work + 2 * BLOCK, self.weights.dtype)


def dormand_prince() -> Stages:
    """The 5(4) pair with its quartic dense output, from SciPy's tables."""
    from scipy.integrate import RK45

    a = np.zeros((7, 7))
    a[:6, :5], a[6, :6] = RK45.A, RK45.B
    return Stages(a, np.zeros(7), RK45.P, RK45.E)


def from_equations(field: Program, dtype: Any, tolerance: float) -> Dynamics:
    """Known equations, integrated with steps that keep the local error within ``tolerance``."""
    n = len(field.outputs)
    sizes = {
        "states": n,
        "inputs": field.inputs - n,
        "increment": 1,
        "max_step": np.inf,
        "tolerance": tolerance,
    }
    spec, tableau = _layout(sizes, dormand_prince())
    return Dynamics(spec, encode(field), np.zeros(1, dtype), np.zeros(0, FEATURE), np.zeros((0, 0)), tableau)


def from_network(
    network: Network, dtype: Any, stages: Stages | None = None, all_members: bool = False
) -> Dynamics:
    """A network of the state, or with ``stages`` a network of the rate that they integrate."""
    (members, n, rank, terms), features = network.series.shape, _features(network)
    first = [*network.hidden[:1], *network.encodings]  # all of these read the features: one product
    if first:
        first = [Layer(np.concatenate([x.kernel for x in first], -1), np.hstack([x.bias for x in first]))]
    # The kernel keeps the features in front of the hidden layer, and subtracts a mirrored copy's from both.
    kernel, bias = np.roll(network.out.kernel, len(features), axis=1), network.out.bias
    layers = [
        *first,
        *network.hidden[1:],
        Layer(kernel / 2, 0 * bias) if network.mirror else Layer(kernel, bias),
    ]
    terms += terms % 2
    even = np.pad(network.series, [(0, 0)] * 3 + [(0, network.series.shape[3] % 2)])
    series = _blocks(Layer(even.reshape(-1, rank, terms), np.zeros((members * n, terms)))).reshape(
        members, -1
    )
    packed = np.hstack([*map(_blocks, layers), series])
    weights = _aligned(packed.size, dtype)
    weights[:] = packed.ravel()
    rows = np.cumsum([(1 + network.mirror) * len(features), n * rank + BLOCK, n * terms + BLOCK, terms, n])
    sizes = {
        "states": n,
        "inputs": np.sum(features["source"] >= n),
        "increment": network.increment or stages is not None,
        "members": members,
        "all_members": all_members,
        "member_size": packed.shape[1],
        "copies": 1 + network.mirror,
        "features": len(features),
        "width": kernel.shape[1] - len(features),
        "depth": len(network.hidden),
        "encodings": len(network.encodings),
        "linear": sum(layer.linear << i for i, layer in enumerate([*network.hidden, *network.encodings])),
        "outputs": kernel.shape[2],
        "net_stages": 1 + len(network.stage_steps),
        "rank": rank,
        "net_terms": terms,
        **dict(zip(_NET_ROWS.split(), rows, strict=True)),
        "max_step": network.max_step,
    }
    spec, tableau = _layout(sizes, stages)
    scaling = np.vstack([1 / network.spread, network.offset, network.stage_steps])
    return Dynamics(spec, encode(None), weights, features, np.array(scaling, float, order="C"), tableau)


def _features(network: Network) -> np.ndarray:
    features, n, angles = np.zeros(len(network.center), FEATURE), len(network.spread), len(network.periodic)
    states = [*network.periodic, *network.periodic, *network.plain]
    features["source"] = [*states, *range(n, n + len(features) - len(states))]
    features["kind"][: 2 * angles] = np.repeat([SINE, COSINE], angles)
    features["frequency"][: 2 * angles] = np.tile(network.frequencies, 2)
    features["gain"], features["shift"] = 1 / network.width, -network.center / network.width
    return features


def _blocks(layer: Layer) -> np.ndarray:
    """(members, size), in the kernel's order: for each block, its biases, then input by input."""
    rows = np.concatenate([layer.bias[:, None], layer.kernel], axis=1)
    rows = np.pad(rows, ((0, 0), (0, 0), (0, -rows.shape[2] % BLOCK)))
    return rows.reshape(*rows.shape[:2], -1, BLOCK).swapaxes(1, 2).reshape(len(rows), -1)


def _layout(sizes: dict[str, Any], stages: Stages | None) -> tuple[np.ndarray, np.ndarray]:
    """The fields ``spec`` and ``tableau`` of a ``Dynamics``."""
    n, terms, tableau = sizes["states"], 0, np.zeros((0, 0))
    if stages is not None:
        terms = stages.dense.shape[1] + stages.dense.shape[1] % 2
        series = [Polynomial(row).convert(kind=Chebyshev, domain=[0, 1]).coef for row in stages.dense]
        dense = np.array([np.pad(row, (0, terms - len(row))) for row in series])
        tableau = np.ascontiguousarray(np.column_stack([stages.a, stages.probe, stages.error, dense]))
    rows = [n, 2, terms, n * terms, n * len(tableau), 1, 1]
    sizes = sizes | {"terms": terms, "stages": len(tableau)}
    sizes |= dict(zip(_ROWS.split(), np.cumsum([0, *rows]), strict=True))
    return np.array([tuple(sizes.get(name, 0) for name in SPEC.names or ())], SPEC), tableau
