"""Trains networks that are too large for the normal equations, on batches of short free runs in JAX."""

from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from don_gym.deeponet.architecture import STAGE_TIMES, Architecture
from don_gym.fitting.training.batches import Windows
from don_gym.fitting.training.field import Field, empty_field
from don_gym.fitting.training.soap import descend

KNEE = 0.02
"""Errors beyond this share of the first ones count in proportion, not by their square."""
TAIL = 0.25
"""The weight of their squares besides. Without it, rare events such as hitting a stop are hardly learned."""
OF_STEPS, OF_RUNS = (0.5, 0.01), (0.1, 0.06)
"""Elastic nets: the lasso's price of a weight's absolute value, in errors of one window, and weight decay.

Each nonlinearity of a machine involves few signals, which the lasso finds from far fewer data. Along runs
the signals move together, so that it would pick among them by chance.
"""
GRACE = 800
"""Steps over which the lasso comes in. It would wipe out new units before they have any effect."""


@dataclass(frozen=True)
class _WindowLoss:
    """The error of ``Problem`` on free runs, as a rounded absolute value and a little of the square.

    The lasso is added to it, times the batch's ``grip``.
    """

    shape: Architecture
    stages: int
    terms: int
    pieces: int
    reach: float

    def __call__(self, weights: Any, batch: Any, context: Any) -> Any:
        linear, gains, limits, longest, knee, prices = context
        start, *rows, grip = batch
        penalty = grip * sum(jnp.sum(price * jnp.abs(w)) for w, price in zip(weights, prices, strict=True))
        blank = empty_field(
            self.shape, np.ones(self.shape.states + rows[0].shape[-1], bool), limits, 1.0, self.terms
        )
        field, n = replace(blank, stages=self.stages, reach=self.reach), self.shape.states
        weights = [w * gain for w, gain in zip(weights, gains, strict=True)]
        out, trunk = (linear + weights[0]).T, field.trunk.astype(np.float32)

        def advance(x: jax.Array, row: Any) -> tuple[jax.Array, jax.Array]:
            u, dt, target, weight = row
            pieces = jnp.maximum(jnp.ceil(dt / longest - 1e-4), 1)[:, None]
            h = dt[:, None] / pieces
            tau = jnp.concatenate([(h / longest) ** k for k in range(trunk.shape[1])], axis=1) @ trunk.T
            for piece in range(self.pieces):
                slopes: list[jax.Array] = []
                for time in STAGE_TIMES[self.stages]:
                    at = x + time * longest * slopes[-1] if slopes else x
                    slopes.append(field.basis(at, u, weights, jnp) @ out)
                mean = jnp.sum(jnp.stack(slopes, axis=-1).reshape(len(x), n, -1) * tau[:, None], axis=-1)
                x = x + (piece < pieces) * h * mean if self.shape.form == "increment" else mean
            x = jnp.clip(x, limits[0], limits[1])
            return x, (x[:, : target.shape[1]] - target) * weight

        errors = jax.lax.scan(advance, start, rows)[1]
        return jnp.mean(jnp.sqrt(errors**2 + knee**2) + TAIL * errors**2) + penalty


def train_wide(
    field: Field, windows: Windows, rates: np.ndarray, shrinkage: float, rng: np.random.Generator, fixed: int
) -> Field:
    """With one step at each of the learning ``rates``, and ``shrinkage`` times the usual price on weights.

    The rates of the last ``fixed`` states stay as they are.
    """
    (errors, length), f, step = windows.errors(field, rng), len(field.shown), windows.step
    p, trained = errors.shape[1], field.out[:, f:].any()
    # The network's outputs and the errors are measured against what the linear part alone leaves unexplained.
    level = np.maximum(np.sqrt(np.mean(np.minimum(errors**2, 10), axis=0)), 1e-3 * step * field.scale[:p])
    if trained:
        level = np.maximum(level, 0.3 * step * field.scale[:p] * np.sqrt(length))
    gain = field.scale.copy()
    gain[:p] = np.minimum(
        level / (step * np.sqrt(length) if field.shape.form == "increment" else 1), gain[:p]
    )
    gains = [1.0 * part for part in field.parts(field.free)]
    gains[0] *= (gain * (np.arange(len(gain)) < len(gain) - fixed)).repeat(field.terms)[:, None]
    # Where the errors are light-tailed, as noise is, their squares make the better use of the data.
    usual_error = np.median(np.abs(errors), axis=0)
    light = trained & (np.sqrt(np.mean(errors**2, axis=0)) < 1.9 * usual_error)
    knee = np.maximum(KNEE, 3 * light * usual_error / level)

    # Shrinkage pulls towards the linear model, and towards gates that are wide open.
    linear = field.out * (np.arange(field.out.shape[1]) < f)
    lasso, decay = shrinkage * np.array(OF_STEPS if length == 1 else OF_RUNS)
    # The weights of the features and of the outputs cost the most, and the first layer's biases nothing.
    reading = 2.5 * (np.arange(f) < f - 1)[:, None]
    prices = [lasso / (len(windows) + 1000) * share for share in (2.5, reading, reading, 1.0)]

    def batches(steps: np.ndarray) -> tuple[np.ndarray, ...]:
        *runs, weights = windows.drawn(field, len(steps), length == 1, rng)
        return *runs, weights / level, np.maximum(np.minimum(steps / GRACE, 1) ** 2, trained)

    loss = _WindowLoss(field.shape, field.stages, field.terms, windows.pieces(field), field.reach)
    weights = [(field.out - linear) / gain.repeat(field.terms)[:, None], *field.weights[1:]]
    context = linear, gains, field.plan.limits[1], field.longest, knee, prices
    weights = descend(loss, weights, batches, rates, decay, context)
    out, *inner = (w * gain for w, gain in zip(weights, gains, strict=True))
    return field.with_flat(np.concatenate([part.ravel() for part in (linear + out, *inner)]))
