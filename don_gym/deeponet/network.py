"""The DeepONet in Flax. Every function here takes one member's weights, and computes in its inputs' type."""

from typing import Any

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
from flax.traverse_util import unflatten_dict

from don_gym.deeponet.architecture import STAGE_TIMES, Architecture, Scaling

Weights = dict[str, Any]
"""Arrays under the names of ``Architecture.weight_shapes``."""


class ModifiedMLP(nn.Module):
    """The MLP of Wang, Teng and Perdikaris (2021): every hidden layer mixes two encodings of the input.

    The output layer also sees the input itself, so a linear map costs no hidden unit.
    """

    width: int
    depth: int
    outputs: int

    @nn.compact
    def __call__(self, x: jax.Array) -> jax.Array:
        def layer(name: str, z: jax.Array) -> jax.Array:
            return jnp.tanh(nn.Dense(self.width, name=name)(z))

        u, v, z = layer("u", x), layer("v", x), x
        for i in range(self.depth):
            z = v + layer(f"hidden{i}", z) * (u - v)
        return nn.Dense(self.outputs, name="out")(jnp.concatenate([z, x], axis=-1))


class DeepONet(nn.Module):
    """A branch net of the state and the input, and a trunk net of the time into the step."""

    architecture: Architecture

    def setup(self) -> None:
        a = self.architecture
        self.branch = ModifiedMLP(a.width, a.depth, a.states * a.basis // a.stages)
        self.trunk = ModifiedMLP(a.trunk_width, a.trunk_depth, a.states * a.basis)

    def coefficients(self, scaling: Scaling, x: jax.Array, u: jax.Array) -> jax.Array:
        """β (..., n, q) of states (..., n) and inputs (..., sensors·m)."""
        a = self.architecture

        def branch(x: jax.Array, u: jax.Array) -> jax.Array:
            return self.branch((a.encode(x, u, jnp) - scaling.center) / scaling.width)

        stages: list[jax.Array] = []
        for time in STAGE_TIMES[a.stages]:
            at = x + time * scaling.max_step * scaling.scale * stages[-1] if stages else x
            stages.append((branch(at, u) - branch(-at, -u)) / 2 if a.mirror else branch(at, u))
        return jnp.stack(stages, axis=-1).reshape(*stages[0].shape[:-1], a.states, a.basis)

    def state_at(self, scaling: Scaling, x: jax.Array, beta: jax.Array, h: jax.Array) -> jax.Array:
        """The states (..., n) at times ``h`` (...) into the step that starts at ``x``."""
        a, h = self.architecture, jnp.asarray(h)[..., None]
        tau = self.trunk(2 * h / scaling.max_step - 1).reshape(*h.shape[:-1], a.states, a.basis)
        output = scaling.scale * jnp.sum(beta * tau, axis=-1)
        return x + h * output if a.form == "increment" else scaling.offset + output

    def __call__(self, scaling: Scaling, x: jax.Array, u: jax.Array, h: jax.Array) -> jax.Array:
        return self.state_at(scaling, x, self.coefficients(scaling, x, u), h)


def apply(architecture: Architecture, weights: Weights, *args: Any, method: str | None = None) -> Any:
    """Call the network, or one of its methods: ``apply(architecture, weights, scaling, x, u, h)``."""
    return DeepONet(architecture).apply({"params": unflatten_dict(weights, sep="/")}, *args, method=method)


def initial_weights(architecture: Architecture, rng: np.random.Generator) -> Weights:
    """Small random weights. Smooth functions fit best from a nearly linear start."""
    weights = {}
    for name, shape in architecture.weight_shapes().items():
        gain = 0.1 if name.startswith("branch/out") else 0.7
        weights[name] = gain * rng.standard_normal(shape) / np.sqrt(shape[0] if len(shape) == 2 else 2)
    return weights
