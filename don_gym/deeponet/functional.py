"""A model as pure JAX functions of its weights, for differentiating and for use under jit."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from don_gym.compute.flow import batched
from don_gym.deeponet.architecture import Architecture, Scaling
from don_gym.deeponet.network import Weights, apply


def paths(
    architecture: Architecture, weights: Weights, scaling: Scaling, x: jax.Array, u: jax.Array
) -> Callable[[Any], jax.Array]:
    """Each member's trajectory from ``x`` (n,) under the held input ``u`` (m,).

    The branch nets run here, once. The result maps times (...) up to the longest step to states
    (members, ..., n).
    """
    profile = jnp.pad(u, (0, (architecture.sensors - 1) * architecture.inputs))
    beta = jax.vmap(lambda w: apply(architecture, w, scaling, x, profile, method="coefficients"))(weights)
    return lambda h: jax.vmap(lambda w, b: apply(architecture, w, scaling, x, b, h, method="state_at"))(
        weights, beta
    )


@partial(jax.jit, static_argnums=0)
def _jacobians(architecture: Architecture, weights: Weights, scaling: Scaling, x: Any, u: Any, h: Any) -> Any:
    def step(x: jax.Array, u: jax.Array, h: jax.Array) -> jax.Array:
        pieces = jnp.maximum(jnp.ceil(h / scaling.max_step - 1e-9), 1).astype(int)
        return jax.lax.fori_loop(
            0, pieces, lambda _, x: paths(architecture, weights, scaling, x, u)(h / pieces).mean(0), x
        )

    return jax.vmap(jax.jacfwd(step, argnums=(0, 1)))(x, u, h)


def linearize(
    architecture: Architecture,
    weights: Weights,
    scaling: Scaling,
    x: ArrayLike,
    u: ArrayLike | None,
    h: ArrayLike,
) -> tuple[np.ndarray, np.ndarray]:
    """See ``Surrogate.linearize``."""
    n, m = architecture.states, architecture.inputs
    state, action, dt, shape = batched(x, u, h, n, m)
    with jax.enable_x64():
        a, b = _jacobians(architecture, weights, scaling, state, action, dt)
    return np.array(a).reshape(*shape, n), np.array(b).reshape(*shape, m)
