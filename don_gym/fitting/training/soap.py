"""SOAP (Vyas et al., 2024) in JAX: Adam along the principal axes of each weight matrix's gradients.

A machine's signals move together, which leaves narrow valleys that lie along no single weight.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

STRIDE = 50
"""Steps in one compiled call, after which the axes are found anew."""
MOMENTUM, MEMORY = 0.9, 0.99
FADE = 0.6
"""The share of the past that the axes remember from one stride to the next."""


class _Moments(NamedTuple):
    """Of the gradients of a matrix (..., r, c).

    Attributes:
        mean, square: Adam's two moments, along the axes.
        left, right: (..., r, r) and (..., c, c), the axes as columns.
        rows, columns: the same shapes, running sums of G·Gᵀ and GᵀG.
    """

    mean: Any
    square: Any
    left: Any
    right: Any
    rows: Any
    columns: Any

    @classmethod
    def of(cls, weights: np.ndarray) -> "_Moments":
        left, right = (
            np.tile(np.eye(size, dtype=np.float32), (*weights.shape[:-2], 1, 1))
            for size in weights.shape[-2:]
        )
        return cls(0 * weights, 0 * weights, left, right, 0 * left, 0 * right)

    def realigned(self) -> "_Moments":
        """Along the eigenvectors of the sums, which then fade."""
        old = _Moments(*map(np.asarray, self))
        left, right = (np.linalg.eigh(sums)[1] for sums in (old.rows, old.columns))
        a, b = left.mT @ old.left, old.right.mT @ right
        return _Moments(
            a @ old.mean @ b, a**2 @ old.square @ b**2, left, right, FADE * old.rows, FADE * old.columns
        )


@partial(jax.jit, static_argnums=0)
def _steps(loss: Any, carry: Any, context: Any, batches: Any, rates: Any, decay: Any) -> Any:
    def step(carry: Any, work: Any) -> tuple[Any, None]:
        (weights, moments, count), (batch, rate) = carry, work
        gradients = jax.grad(lambda weights: loss(weights, batch, context))(weights)
        gradients = optax.projections.projection_l2_ball([jnp.nan_to_num(g) for g in gradients])
        count, moved, updated = count + 1, [], []
        for w, g, m in zip(weights, gradients, moments, strict=True):
            along = m.left.mT @ g @ m.right
            mean = MOMENTUM * m.mean + (1 - MOMENTUM) * along
            square = MEMORY * m.square + (1 - MEMORY) * along**2
            direction = mean / (1 - MOMENTUM**count) / (jnp.sqrt(square / (1 - MEMORY**count)) + 1e-8)
            moved.append(w - rate * (m.left @ direction @ m.right.mT + decay * w))
            updated.append(
                m._replace(mean=mean, square=square, rows=m.rows + g @ g.mT, columns=m.columns + g.mT @ g)
            )
        return (moved, updated, count), None

    return jax.lax.scan(step, carry, (batches, rates))[0]


def descend(
    loss: Callable[..., jax.Array],
    weights: list[np.ndarray],
    batches: Callable[[np.ndarray], Any],
    rates: np.ndarray,
    decay: float = 0.0,
    context: Any = None,
) -> list[np.ndarray]:
    """One step on ``loss(weights, batch, context)`` at each of the learning ``rates``, in float32.

    ``batches(steps)`` draws one for each of these steps, along a leading axis, so more data need no new
    compilation. Equal losses share compiled code.
    """
    single = partial(jax.tree.map, lambda array: np.asarray(array, np.float32))
    weights, context = single(weights), jax.device_put(single(context))
    moments, rates = [_Moments.of(w) for w in weights], np.pad(rates, (0, -len(rates) % STRIDE))
    for done in range(0, len(rates), STRIDE):
        carry = weights, [m.realigned() if done else m for m in moments], np.float32(done)
        work = single((batches(done + np.arange(STRIDE)), rates[done : done + STRIDE], decay))
        weights, moments, _ = _steps(loss, carry, context, *work)
    return [np.asarray(w, float) for w in weights]
