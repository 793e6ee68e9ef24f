"""Fitting the output layers alone, by linear least squares, for exact data from a nearly polynomial field.

With small first-layer weights, a wide hidden layer spans the polynomials of low degree. The trunk net's
output layer is set to Chebyshev polynomials of h, and the error is then linear in the branch net's output
layer. One QR factorisation finds its minimum, which iterating on all the weights approaches only slowly.
"""

from dataclasses import asdict, dataclass

import jax
import numpy as np
from flax.traverse_util import unflatten_dict
from numpy.polynomial.chebyshev import chebpts1, chebvander
from scipy.linalg import lstsq, qr, solve_triangular

from don_gym.data.transitions import Transitions
from don_gym.deeponet.architecture import Architecture
from don_gym.deeponet.network import ModifiedMLP, Weights, initial_weights
from don_gym.deeponet.surrogate import Surrogate
from don_gym.errors import InputError
from don_gym.fitting.scaling import branch_inputs, coverage, loss_times, scaling_of, usable_steps
from don_gym.fitting.steps import held_out_error, held_out_rows, stack

ROWS_AT_ONCE = 6000
_CUTOFF = 1e-7
"""Of the trunk's singular values. A closer match needs weights so large that rounding roughens τ."""


@dataclass(frozen=True)
class Projection:
    """How to fit by least squares.

    Attributes:
        gain: multiplies the branch net's random first kernels. Smaller is smoother, but needs larger
            output weights, which cost digits in float32.
        ridge: the error, in units of the rates' scale, that an output weight of 1 must remove to be worth it.
    """

    gain: float = 0.2
    ridge: float = 1e-11


def project_steps(
    data: Transitions, architecture: Architecture, projection: Projection, *, members: int = 1, seed: int = 0
) -> Surrogate:
    """Fit ``members`` networks, which differ in their random hidden layers."""
    a, rng = architecture, np.random.default_rng(seed)
    if a.form != "increment" or a.mirror:
        raise InputError("A fit by projection needs the increment form, without mirror symmetry.")
    described, data = coverage(data, a), usable_steps(data, a.angles)
    scaling, held = scaling_of(data, a), held_out_rows(len(data), rng)
    train, dt, unit = data[~held], data.dt[~held, None], loss_times(data.dt)[~held, None]
    features = (a.encode(train.state, branch_inputs(train)) - scaling.center) / scaling.width
    rates = (train.next_state - train.state) / (unit * scaling.scale)

    nodes, fitted = chebpts1(64)[:, None], []
    for _ in range(members):
        weights = initial_weights(a, rng)
        for layer in ("u", "v", "hidden0"):
            weights[f"branch/{layer}/kernel"] *= projection.gain
        polynomials = chebvander(nodes[:, 0], a.basis - 1)
        trunk = lstsq(_last_hidden(weights, "trunk", a.trunk_depth, nodes), polynomials, cond=_CUTOFF)[0]
        tau = _last_hidden(weights, "trunk", a.trunk_depth, 2 * dt / scaling.max_step - 1) @ trunk * dt / unit
        branch = _ridge(_last_hidden(weights, "branch", a.depth, features), tau, rates, projection.ridge)
        for net, last in (("trunk", np.tile(trunk, a.states)), ("branch", branch)):
            weights[f"{net}/out/kernel"], weights[f"{net}/out/bias"] = last[:-1], last[-1]
        fitted.append(weights)
    recipe = {"loss": "single steps", "samples": len(data), "seed": int(seed), **asdict(projection)}
    model = Surrogate(a, scaling, stack(fitted), recipe=recipe, **described)
    model.held_out.update(held_out_error(model, data[held]))
    return model


def _last_hidden(weights: Weights, net: str, depth: int, inputs: np.ndarray) -> np.ndarray:
    """What a net's output layer sees, and a 1 for its bias: (N, width + inputs + 1)."""
    seen = len(weights[f"{net}/out/kernel"])
    layers = unflatten_dict(weights, sep="/")[net] | {"out": {"kernel": np.eye(seen), "bias": np.zeros(seen)}}
    with jax.enable_x64():
        hidden = ModifiedMLP(seen - inputs.shape[1], depth, seen).apply({"params": layers}, inputs)
    return np.column_stack([np.asarray(hidden), np.ones(len(inputs))])


def _ridge(hidden: np.ndarray, tau: np.ndarray, rates: np.ndarray, ridge: float) -> np.ndarray:
    """The layer (k, n·q) that best gives ``rates`` (N, n) from ``hidden`` (N, k) and ``tau`` (N, q)."""
    (count, k), q, n = hidden.shape, tau.shape[1], rates.shape[1]
    # The normal equations would square a condition number that is already near 1 / ridge.
    triangle = ridge * np.sqrt(count) * np.eye(k * q, k * q + n)
    for start in range(0, count, ROWS_AT_ONCE):
        rows = slice(start, start + ROWS_AT_ONCE)
        products = (hidden[rows, :, None] * tau[rows, None]).reshape(-1, k * q)
        stacked = np.vstack([triangle, np.hstack([products, rates[rows]])])
        triangle = qr(stacked, mode="r", overwrite_a=True)[0][: k * q]
    solution = solve_triangular(triangle[:, : k * q], triangle[:, k * q :])
    return solution.reshape(k, q, n).transpose(0, 2, 1).reshape(k, n * q)
