"""Dynamics as the kernels read them: true equations and networks behind one layout.

Either kind turns a state and an input into a *piece*: the trajectory over a stretch of time, as a
Chebyshev series. Rewards, termination and the next state are all read off that series.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.polynomial import Chebyshev, Polynomial

from don_gym.compute.lanes import tile
from don_gym.compute.program import Program

BLOCK = 8
"""Outputs of a dense layer that are computed together, which is enough to keep the multipliers busy."""

_COUNTS = "states inputs increment stages terms members copies features width depth net_terms"
_ROWS = "state sums basis series net_series slopes encoded guess values"
SPEC = np.dtype(
    [(name, "i8") for name in f"{_COUNTS} {_ROWS}".split()] + [("max_step", "f8"), ("tolerance", "f8")]
)
"""The sizes, then the first row of each part of the float64 memory. ``values`` is last, and open-ended:
the state to probe, the input, and then whatever a program computes."""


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


class Network(NamedTuple):
    """Branch nets whose last layer gives Chebyshev coefficients in time."""

    layers: Sequence[Sequence[Sequence[tuple[np.ndarray, np.ndarray]]]]
    """By member, copy and layer: (kernel, bias). A member's copies are summed; members are averaged."""
    gain: np.ndarray
    """(copies, features), applied to the program's outputs..."""
    shift: np.ndarray
    """(copies, features), and then added."""
    spread: np.ndarray
    """(n,), the unit of the members' disagreement."""
    max_step: float
    increment: bool
    """Whether the state is x + s·series(s), rather than the series itself."""


class Dynamics(NamedTuple):
    """The arrays that the kernels take. They are only read, so envs and threads may share them."""

    spec: np.ndarray
    code: np.ndarray
    weights: np.ndarray
    scaling: np.ndarray
    """Each copy's gains and shifts, then 1 / spread."""
    tableau: np.ndarray
    """A row for each stage: a, probe, error and the dense output's Chebyshev coefficients."""

    def workspace(self, lines: int = 0) -> tuple[np.ndarray, np.ndarray]:
        """Fresh tiles, for float64 values and for the network, with room for programs of ``lines`` lines."""
        spec = self.spec[0]
        values = spec["states"] + spec["inputs"] + max(lines, len(self.code))
        hidden = 4 * spec["width"] + spec["features"] + spec["states"] * spec["net_terms"] + 2 * BLOCK
        return tile(spec["values"] + values), tile(hidden, self.weights.dtype)


def dormand_prince() -> Stages:
    """The 5(4) pair with its quartic dense output, from SciPy's tables."""
    from scipy.integrate import RK45

    a = np.zeros((7, 7))
    a[:6, :5], a[6, :6] = RK45.A, RK45.B
    return Stages(a, np.zeros(7), RK45.P, RK45.E)


def from_equations(field: Program, dtype: Any, tolerance: float) -> Dynamics:
    """Known equations, integrated with steps that keep the local error within ``tolerance``."""
    sizes = {"states": len(field.outputs), "increment": 1, "max_step": np.inf, "tolerance": tolerance}
    return _assemble(field, sizes, np.zeros(1, dtype), np.zeros(1), dormand_prince())


def from_network(encode: Program, network: Network, dtype: Any, stages: Stages | None = None) -> Dynamics:
    """A network of the state, or with ``stages`` a network of the rate that they integrate."""
    layers, states = network.layers[0][0], len(network.spread)
    sizes = {
        "states": states,
        "increment": network.increment or stages is not None,
        "members": len(network.layers),
        "copies": len(network.gain),
        "features": len(encode.outputs),
        "width": len(layers[0][1]) // 3,
        "depth": len(layers) - 1,
        "net_terms": len(layers[-1][1]) // states,
        "max_step": network.max_step,
    }
    weights = [_blocks(*layer) for member in network.layers for copy in member for layer in copy]
    scaling = np.append(np.stack([network.gain, network.shift], axis=-1), 1 / network.spread)
    return _assemble(encode, sizes, np.concatenate(weights).astype(dtype), scaling, stages)


def _blocks(kernel: np.ndarray, bias: np.ndarray) -> np.ndarray:
    """A layer in the order that the kernel reads it: for each block, its biases, then input by input."""
    rows = np.pad(np.vstack([bias, kernel]), ((0, 0), (0, -len(bias) % BLOCK)))
    return rows.reshape(len(rows), -1, BLOCK).transpose(1, 0, 2).ravel()


def _assemble(
    program: Program, sizes: dict[str, Any], weights: np.ndarray, scaling: np.ndarray, stages: Stages | None
) -> Dynamics:
    n, net_terms = sizes["states"], sizes.get("net_terms", 0)
    terms, tableau = net_terms, np.zeros((0, 0))
    if stages is not None:
        terms = stages.dense.shape[1]
        series = [Polynomial(row).convert(kind=Chebyshev, domain=[0, 1]).coef for row in stages.dense]
        dense = np.array([np.pad(row, (0, terms - len(row))) for row in series])
        tableau = np.ascontiguousarray(np.column_stack([stages.a, stages.probe, stages.error, dense]))
    rows = [
        n,
        2 * n,
        max(terms, net_terms),
        n * terms,
        n * net_terms,
        n * len(tableau),
        len(program.outputs),
        1,
    ]
    sizes = sizes | {"inputs": program.inputs - n, "terms": terms, "stages": len(tableau)}
    sizes |= dict(zip(_ROWS.split(), np.cumsum([0, *rows]), strict=True))
    spec = np.array([tuple(sizes.get(name, 0) for name in SPEC.names or ())], SPEC)
    return Dynamics(spec, program.encode(program.inputs), weights, scaling, tableau)
