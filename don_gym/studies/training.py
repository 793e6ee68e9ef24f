"""Trains the baselines, which are any JAX function of their weights, on single steps."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.flatten_util import ravel_pytree
from scipy.linalg.blas import dsyrk

from don_gym.data.sensors import to_profile
from don_gym.data.transitions import Transitions
from don_gym.deeponet.architecture import Architecture, Scaling
from don_gym.deeponet.network import Weights
from don_gym.errors import InputError
from don_gym.fitting.training.second_order import levenberg_marquardt
from don_gym.progress import Report, part_of

FEWEST_STEPS = 8
ADAM_STRIDE = 250
"""Adam's steps in one compiled call, and between two looks at the held-out error."""
CHUNK = 512
"""The samples whose Jacobian is made at one time."""
MOST_JACOBIAN_ENTRIES = 2**25

Network = Callable[[Architecture, Weights, Scaling, Any, Any, Any], jax.Array]
"""From the architecture, the weights, the scaling, states, inputs and steps to the next states."""
Samples = tuple[Any, ...]
"""States, inputs, steps, next states, and the units of the errors."""


@dataclass(frozen=True)
class Effort:
    """How long and how to train a baseline: Adam at a falling rate, and then Levenberg-Marquardt."""

    adam_steps: int = 2000
    adam_rate: float = 1e-2
    adam_last_rate: float = 1e-3
    batch: int = 128
    iterations: int = 150
    """Of Levenberg-Marquardt, at most."""
    patience: int = 25
    """It stops once this many have not cut the held-out error by 1 %."""


def prepare(data: Transitions, a: Architecture) -> tuple[Scaling, Samples]:
    """The steps to train on, and units in which a network's inputs span about ±1 and its outputs are about 1.

    Steps that end on a hard stop are left out, and wrapped angles are unwrapped.
    """
    if data.limits is not None:
        # Observations are often float32, and their limits with them.
        (low, high), reached = data.limits.astype(np.float32), data.next_state.astype(np.float32)
        free = ((low < reached) & (reached < high)).all(axis=1)
        data = data[free] if free.any() else data[:1]
    if len(data) < FEWEST_STEPS:
        raise InputError(f"Fitting needs at least {FEWEST_STEPS} steps that end on no hard stop.")
    x, u, h, change = data.state, data.inputs, data.dt, data.next_state - data.state
    for i in a.angles:
        if np.ptp([x[:, i], data.next_state[:, i]]) <= 2 * np.pi + 1e-6:
            change[:, i] -= 2 * np.pi * np.round(change[:, i] / (2 * np.pi))
    if data.offsets is not None:
        u = to_profile(u, data.offsets / h[:, None], a.sensors).reshape(len(h), -1)
    features, states = a.encode(x, u), np.vstack([x, x + change])
    # A feature that never varied gets no effect, since the data say nothing of it.
    width = np.where(np.ptp(features, axis=0) > 0, np.sqrt(3) * features.std(axis=0), 1e30)
    spread = np.where(np.ptp(states, axis=0) > 0, states.std(axis=0), 1e-12)
    scaling = Scaling(features.mean(axis=0), width, states.mean(axis=0), spread, spread, np.asarray(h.max()))
    lengths = np.ones((len(h), 1))
    if a.form == "increment":
        # Short steps count as much as long ones, down to a floor that keeps their noise from exploding.
        lengths = np.maximum(h, 0.05 * h.max())[:, None]
        scale = np.maximum(np.sqrt(np.mean((change / lengths) ** 2, axis=0)), 1e-12 * spread / h.max())
        scaling = scaling._replace(offset=np.zeros(a.states), scale=scale)
    return scaling, (x, u, h, x + change, lengths * scaling.scale)


@dataclass(frozen=True)
class _Errors:
    """A network's errors as a function of flat weights. Equal ones share compiled code."""

    network: Network
    architecture: Architecture
    unravel: Callable[[Any], Weights]

    def __call__(self, flat: Any, scaling: Scaling, samples: Samples) -> jax.Array:
        x, u, h, reached, unit = samples
        return (self.network(self.architecture, self.unravel(flat), scaling, x, u, h) - reached) / unit


@partial(jax.jit, static_argnums=0)
def _residuals(errors: _Errors, flat: Any, scaling: Scaling, samples: Samples) -> jax.Array:
    return errors(flat, scaling, samples).ravel()


@partial(jax.jit, static_argnums=0)
def _jacobian(errors: _Errors, flat: Any, scaling: Scaling, samples: Samples) -> jax.Array:
    return jax.vmap(partial(jax.jacrev(errors), flat, scaling))(samples).reshape(-1, len(flat))


@dataclass(frozen=True)
class _LeastSquares:
    errors: _Errors
    scaling: Scaling
    samples: Samples

    def rows(self, picked: Any) -> Samples:
        return tuple(array[picked] for array in self.samples)

    def residuals(self, flat: np.ndarray) -> np.ndarray:
        return np.asarray(_residuals(self.errors, flat, self.scaling, self.samples))

    def mean_square(self, flat: np.ndarray) -> float:
        return float(np.nan_to_num(np.mean(self.residuals(flat) ** 2), nan=np.inf))

    def linearise(self, flat: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray | None]:
        residuals = self.residuals(flat).reshape(len(self.samples[0]), -1)
        gram, gradient = np.zeros((len(flat), len(flat)), order="F"), np.zeros(len(flat))
        blocks, keep = [], residuals.size * len(flat) <= MOST_JACOBIAN_ENTRIES
        for start in range(0, len(residuals), CHUNK):
            chunk = slice(start, start + CHUNK)
            block = np.asarray(_jacobian(self.errors, flat, self.scaling, self.rows(chunk)))
            gram = dsyrk(1.0, block.T, 1.0, gram, overwrite_c=True)
            gradient += residuals[chunk].ravel() @ block
            blocks += [block] * keep
        return gram, gradient, np.vstack(blocks) if keep else None


def train(
    network: Network,
    architecture: Architecture,
    weights: Weights,
    scaling: Scaling,
    samples: Samples,
    effort: Effort,
    rng: np.random.Generator,
    report: Report,
) -> Weights:
    """The weights that were best on a tenth of the samples, which is held out."""
    # In stretches, since neighbours in time say nearly the same thing.
    held = np.arange(len(samples[0])) * 50 // len(samples[0]) % 10 == 0
    with jax.enable_x64():
        first, unravel = ravel_pytree(weights)
        whole = _LeastSquares(_Errors(network, architecture, unravel), scaling, samples)
        fitted, check = (replace(whole, samples=whole.rows(rows)) for rows in (~held, held))
        turn = 0.1 if effort.iterations else 1.0
        flat = _adam(fitted, check, np.asarray(first), effort, rng, part_of(report, 0, turn))
        flat = _second_order(fitted, check, flat, effort, part_of(report, turn, 1))
        return {name: np.array(array) for name, array in unravel(jnp.asarray(flat)).items()}


_ADAM = optax.chain(optax.clip_by_global_norm(10.0), optax.scale_by_adam())


@partial(jax.jit, static_argnums=0)
def _adam_steps(errors: _Errors, carry: Any, scaling: Scaling, batches: Samples, rates: Any) -> Any:
    def step(carry: Any, work: Any) -> tuple[Any, None]:
        (flat, moments), (batch, rate) = carry, work
        gradient = jax.grad(lambda flat: jnp.mean(errors(flat, scaling, batch) ** 2))(flat)
        direction, moments = _ADAM.update(jnp.nan_to_num(gradient), moments)
        return (flat - rate * direction, moments), None

    return jax.lax.scan(step, carry, (batches, rates))[0]


def _adam(
    fitted: _LeastSquares,
    check: _LeastSquares,
    best: np.ndarray,
    effort: Effort,
    rng: np.random.Generator,
    report: Report,
) -> np.ndarray:
    least, carry, steps = check.mean_square(best), (best, _ADAM.init(best)), effort.adam_steps
    for done in range(0, steps, ADAM_STRIDE):
        batches = fitted.rows(rng.integers(len(fitted.samples[0]), size=(ADAM_STRIDE, effort.batch)))
        at = done + np.arange(ADAM_STRIDE)
        rates = (at < steps) * effort.adam_rate * (effort.adam_last_rate / effort.adam_rate) ** (at / steps)
        carry = _adam_steps(fitted.errors, carry, fitted.scaling, batches, rates)
        if (error := check.mean_square(carry[0])) < least:
            best, least = np.asarray(carry[0]), error
        report(min(1.0, (done + ADAM_STRIDE) / steps), f"Adam, held-out error {least**0.5:.2e}")
    return best


def _second_order(
    fitted: _LeastSquares, check: _LeastSquares, flat: np.ndarray, effort: Effort, report: Report
) -> np.ndarray:
    best, least = flat, check.mean_square(flat)
    mark, stalled, damping = least, 0, 1e-3
    for iteration in range(1, effort.iterations + 1):
        # A unit prior on the weights beside noise of the present error: strong on noisy data, nil on exact.
        # With more weights than data the training error vanishes, so the held-out one sets a floor.
        precision = np.full(len(flat), max(fitted.mean_square(flat), min(0.03 * least, 1.0)))
        moved = next(levenberg_marquardt(fitted, flat, precision, damping), None)
        if moved is None:
            break
        flat, damping = moved.flat, moved.damping
        if (error := check.mean_square(flat)) < least:
            best, least = flat, error
        mark, stalled = (error, 0) if error < 0.98 * mark else (mark, stalled + 1)
        report(iteration / effort.iterations, f"Levenberg-Marquardt, held-out error {least**0.5:.2e}")
        if stalled >= effort.patience:
            break
    return best
