"""Adam to find a basin, and Levenberg-Marquardt to reach its floor. Both keep the best held-out weights."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from scipy.linalg import LinAlgError, cho_factor, cho_solve

from don_gym.fitting.least_squares import Objective, Problem
from don_gym.progress import Report

ADAM_STRIDE = 250
"""Adam's steps in one compiled call, and between two looks at the held-out error."""
ROWS_PER_PARAMETER = 4
"""With more residuals than twice this, JᵀJ is sampled, and only preconditions conjugate gradients."""


@dataclass(frozen=True)
class Result:
    """Where an optimiser ended: flat weights, their held-out mean square, and its last damping."""

    flat: np.ndarray
    error: float
    iterations: int
    damping: float = 1e-3


_ADAM = optax.chain(optax.clip_by_global_norm(10.0), optax.scale_by_adam())


@partial(jax.jit, static_argnums=(0, 1))
def _adam_steps(
    objective: Objective, unravel: Any, carry: Any, context: Any, batches: Any, rates: Any
) -> Any:
    def loss(flat: jax.Array, batch: Any) -> jax.Array:
        return jnp.mean(jax.vmap(partial(objective.residual, unravel(flat), context))(batch) ** 2)

    def step(carry: Any, work: Any) -> tuple[Any, None]:
        (flat, moments), (batch, rate) = carry, work
        direction, moments = _ADAM.update(jnp.nan_to_num(jax.grad(loss)(flat, batch)), moments)
        return (flat - rate * direction, moments), None

    return jax.lax.scan(step, carry, (batches, rates))[0]


def adam(
    train: Problem,
    held_out: Problem,
    flat: np.ndarray,
    rng: np.random.Generator,
    report: Report,
    *,
    steps: int,
    rate: float = 1e-2,
    last_rate: float = 1e-3,
    batch: int = 128,
) -> Result:
    """Minibatch Adam, its learning rate falling exponentially from ``rate`` to ``last_rate``."""
    best = Result(flat, held_out.mean_square(flat), 0)
    carry = jnp.asarray(flat), _ADAM.init(jnp.asarray(flat))
    for done in range(0, steps, ADAM_STRIDE):
        rows = rng.integers(train.count, size=(ADAM_STRIDE, batch))
        at = done + np.arange(ADAM_STRIDE)
        rates = (at < steps) * rate * (last_rate / rate) ** (at / steps)
        batches = jax.tree.map(lambda array: array[rows], train.samples)  # noqa: B023
        carry = _adam_steps(train.objective, train.unravel, carry, train.context, batches, rates)
        flat = np.asarray(carry[0])
        if (error := held_out.mean_square(flat)) < best.error:
            best = Result(flat, error, min(steps, done + ADAM_STRIDE))
        report(min(1.0, (done + ADAM_STRIDE) / steps), f"Adam, held-out error {best.error**0.5:.2e}")
    return best


def levenberg_marquardt(
    train: Problem,
    held_out: Problem,
    flat: np.ndarray,
    rng: np.random.Generator,
    report: Report,
    *,
    iterations: int,
    patience: int = 25,
    prior: float = 1.0,
    damping: float = 1e-3,
) -> Result:
    """Full-batch Levenberg-Marquardt with geodesic acceleration.

    It stops once ``patience`` iterations have not cut the held-out error by 1 %. Weights have a Gaussian
    prior of precision ``prior`` and the noise is taken to be the current error, so the weight decay is
    strong on noisy data and fades away on exact data.
    """
    error = held_out.mean_square(flat)
    best, mark, stalled = Result(flat, error, 0, damping), error, 0
    sample = min(train.count, -(-ROWS_PER_PARAMETER * train.parameters // train.rows_each))
    sample = train.count if train.count <= 2 * sample else sample
    residuals = train.residuals(flat)
    for iteration in range(1, iterations + 1):
        # With more weights than data the training error vanishes, and says nothing of the noise.
        decay = prior * max(np.sum(residuals**2) / train.rows, min(0.03 * best.error, 1.0))
        gram = train.gram(flat, rng.choice(train.count, sample, replace=False))
        moved = _descend(train, flat, residuals, gram, sample < train.count, decay, damping)
        if moved is None:
            break
        flat, residuals, damping = moved
        if (error := held_out.mean_square(flat)) < best.error:
            best = Result(flat, error, iteration, damping)
        mark, stalled = (error, 0) if error < 0.98 * mark else (mark, stalled + 1)
        report(iteration / iterations, f"Levenberg-Marquardt, held-out error {best.error**0.5:.2e}")
        if stalled >= patience:
            break
    return best


def _descend(
    train: Problem,
    flat: np.ndarray,
    residuals: np.ndarray,
    gram: np.ndarray,
    sampled: bool,
    decay: float,
    damping: float,
) -> tuple[np.ndarray, np.ndarray, float] | None:
    """Raise the damping until a step lowers the cost; return its weights, residuals and next damping."""
    gradient = train.pull_back(flat, residuals) + decay * flat
    cost = np.sum(residuals**2) + decay * flat @ flat
    for attempt in range(10):
        shift = damping * train.rows + decay
        shifted = gram.copy(order="F")
        shifted.flat[:: len(flat) + 1] += shift
        try:
            factor = cho_factor(shifted, overwrite_a=True, check_finite=False)
        except LinAlgError:
            damping *= 10
            continue
        solve: Callable[[np.ndarray], np.ndarray] = partial(cho_solve, factor, check_finite=False)
        if sampled:
            solve = partial(_conjugate_gradients, train, flat, shift, solve)
        with np.errstate(over="ignore", invalid="ignore"):
            velocity = -solve(gradient)
            ahead, behind = (train.residuals(flat + side * velocity) for side in (0.1, -0.1))
            trial = (
                flat + velocity - solve(train.pull_back(flat, (ahead + behind - 2 * residuals) / 0.01)) / 2
            )
            reached = train.residuals(trial)
            gain = cost - np.sum(reached**2) - decay * trial @ trial
        if gain > 0:
            ratio = gain / (velocity @ (damping * train.rows * velocity - gradient))
            return trial, reached, max(damping * max(1 / 3, 1 - (2 * min(ratio, 1.0) - 1) ** 3), 1e-18)
        damping *= 2.0 ** (attempt + 1)
    return None


def _conjugate_gradients(
    train: Problem,
    flat: np.ndarray,
    shift: float,
    precondition: Callable[..., np.ndarray],
    target: np.ndarray,
) -> np.ndarray:
    """Solve (JᵀJ + shift) x = target on all the data. Sampling alone would stall the descent."""
    x, rest = np.zeros_like(target), target
    direction = precondition(rest)
    size, gained = rest @ direction, 0.0
    for _ in range(12):
        image = train.curvature(flat, direction) + shift * direction
        length = size / max(direction @ image, 1e-300)
        x, rest, gained = x + length * direction, rest - length * image, gained + length * size
        if not length * size > 0.01 * gained:
            break
        smoothed = precondition(rest)
        size, previous = rest @ smoothed, size
        direction = smoothed + size / previous * direction
    return x
