"""One update of ``learn``'s actor and critic, on short rollouts of the model.

The actor follows the gradient of each step's λ-return, which is differentiated through the model, as in
SVG (Heess et al., 2015) and Dreamer (Hafner et al., 2020). The critic learns those returns.
"""

from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax.flatten_util import ravel_pytree

from don_gym.agents.learning.simulator import Simulator
from don_gym.agents.model_based.value_gradients import (
    CRITIC_PASSES,
    compiler_options,
    network,
    soft_ramp,
    time_returns,
)

Layers = list[tuple[Any, Any]]
ADAM = optax.chain(optax.clip_by_global_norm(1.0), optax.scale_by_adam(b1=0.8, b2=0.98))
CLIP = 10.0
"""The networks' inputs stay within this many spreads."""
STEEPEST = 10.0
"""The most that a return may change over one spread of the state, in spreads of the value."""


class Units(NamedTuple):
    """What stays the same through a round's updates."""

    observation: Any
    """(2, d): the center and the scale of the actor's input."""
    features: Any
    """(2, f): the same for the critic's."""
    spread: Any
    """(n,), of the states."""
    trace_rate: Any
    """The decay of λ, per second."""
    caution: Any
    """1 for the lower of the two critics' values, and 0 for their mean."""


class Learner(NamedTuple):
    """All that an update changes."""

    actor: Layers
    critics: list[Layers]
    """Two, whose difference shows where they are unsure."""
    targets: list[Layers]
    """The critics, averaged over their last updates."""
    value: Any
    """(2,): the center and the scale of the critic's output, which follow the returns."""
    actor_moments: Any
    critic_moments: Any
    x: Any
    """(B, n), where the rollouts stand."""


class Draws(NamedTuple):
    """The random numbers of one update, for B rollouts of H steps."""

    restart: Any
    """(H + 1, B), whether a rollout begins anew, at the start and after each step..."""
    fresh: Any
    """(H + 1, B, n), and from which state."""
    dt: Any
    """(H, B)."""
    action_noise: Any
    """(H, B, k), added to the actor's output."""
    state_noise: Any
    """(H, B, n), added to each predicted state."""


def _values(critics: list[Layers], x: jax.Array) -> jax.Array:
    """(critics, ...). Normalising the first layer keeps values bounded far from the states trained on."""

    def one(layers: Layers) -> jax.Array:
        z = x @ layers[0][0] + layers[0][1]
        z = z * jax.lax.rsqrt(jnp.mean(z * z, axis=-1, keepdims=True) + 1.0)
        return network(layers[1:], soft_ramp(2 * z), soft_ramp)[..., 0]

    return jnp.stack([one(layers) for layers in critics])


@jax.custom_vjp
def _carried(x: jax.Array, weight: jax.Array, spread: jax.Array) -> jax.Array:
    """The identity, with each rollout's gradient limited to ``STEEPEST`` and then weighted."""
    return x


def _carried_back(saved: tuple[jax.Array, jax.Array], gradient: jax.Array) -> tuple[jax.Array, None, None]:
    weight, spread = saved
    size = jnp.linalg.norm(gradient * spread, axis=-1, keepdims=True)
    limited = jnp.where(jnp.isfinite(size), gradient * STEEPEST / jnp.maximum(size, STEEPEST), 0)
    return weight[:, None] * limited, None, None


_carried.defvjp(lambda x, weight, spread: (x, (weight, spread)), _carried_back)


def _update(simulator: Simulator, units: Units, learner: Learner, draws: Draws, rates: jax.Array) -> Learner:
    sg, (center, unit) = jax.lax.stop_gradient, learner.value

    def critic_input(x: jax.Array) -> jax.Array:
        return jnp.clip((simulator.features(x) - units.features[0]) / units.features[1], -CLIP, CLIP)

    def step(x: jax.Array, drawn: tuple[jax.Array, ...]) -> tuple[jax.Array, tuple[Any, ...]]:
        restart, fresh, dt, action_noise, state_noise = drawn
        seen = jnp.clip((simulator.observe(x, dt) - units.observation[0]) / units.observation[1], -CLIP, CLIP)
        outcome = simulator.step(x, network(learner.actor, seen, jnp.tanh) + action_noise, dt)
        reached = outcome.x + state_noise
        cut = restart | outcome.ended | outcome.lost
        keep = jnp.exp(-simulator.discount_rate * outcome.dt)
        trace = jnp.exp(-units.trace_rate * outcome.dt) * ~cut
        carried = _carried(reached, sg(keep * trace * (1 - outcome.near_end)), units.spread)
        return jnp.where(cut[:, None], fresh, carried), (x, seen, reached, outcome, keep, trace)

    def objective(action_noise: jax.Array) -> tuple[jax.Array, tuple[jax.Array, ...]]:
        """Its gradient by each step's noise is that of the step's own λ-return by the actor's output."""
        start = jnp.where(draws.restart[0, :, None], draws.fresh[0], learner.x)
        drawn = draws.restart[1:], draws.fresh[1:], draws.dt, action_noise, draws.state_noise
        last, (x, seen, reached, outcome, keep, trace) = jax.lax.scan(step, start, drawn)
        first, second = _values(learner.targets, critic_input(reached))
        after = center / unit + (first + second - units.caution * jnp.abs(first - second)) / 2
        # The worse of the soft and the true ending counts, so lingering near a goal earns nothing.
        prize, soft, hard = simulator.terminal_reward / unit, outcome.near_end, outcome.ended
        end = soft + sg(jnp.where(prize > after, jnp.minimum(soft, hard), jnp.maximum(soft, hard)) - soft)
        reward, keep = outcome.reward / unit + keep * end * prize, keep * (1 - end)
        trace = sg(trace).at[-1].set(0)
        returns = time_returns(*sg((reward, keep, after, trace, after[-1])))
        later = sg(after + trace * (jnp.roll(returns, -1, axis=0) - after))
        total = reward + keep * later + sg(keep) * (1 - trace) * after
        return total.sum(), (last, x, seen, returns - center / unit)

    slopes, (last, x, seen, targets) = jax.grad(objective, has_aux=True)(draws.action_noise)
    # A few steps near a fall or a contact would otherwise outweigh all the others.
    slopes = jnp.where(jnp.isfinite(slopes), slopes, 0)
    size = jnp.linalg.norm(slopes, axis=-1, keepdims=True)
    usual = size.mean() + 1e-20
    slopes = slopes / jnp.maximum(usual, size / 5)

    def actor_loss(actor: Layers) -> jax.Array:
        output = network(actor, seen, jnp.tanh)
        # A saturated output has no gradient to recover by.
        saturation = 0.02 * jnp.maximum(jnp.abs(output) - 1.5, 0) ** 2
        return jnp.sum(saturation - slopes * output) / size.size

    def critic_step(carry: tuple[Any, Any], part: tuple[jax.Array, jax.Array]) -> tuple[Any, None]:
        def loss(critic: list[Layers]) -> jax.Array:
            return optax.huber_loss(_values(critic, part[0]) - part[1], delta=2.0).mean()

        return _descend(carry[0], jax.grad(loss)(carry[0]), carry[1], rates[1]), None

    actor = _descend(learner.actor, jax.grad(actor_loss)(learner.actor), learner.actor_moments, rates[0])
    inputs, targets = critic_input(x).swapaxes(0, 1), jnp.nan_to_num(targets, posinf=0, neginf=0)
    parts = inputs.reshape(CRITIC_PASSES, -1, inputs.shape[-1]), targets.T.reshape(CRITIC_PASSES, -1)
    critic, critic_moments = jax.lax.scan(critic_step, (learner.critics, learner.critic_moments), parts)[0]
    target = optax.incremental_update(critic, learner.targets, 0.3)

    # PopArt (van Hasselt et al., 2016): the output's units follow the returns, and the values stay.
    shift, stretch = (
        0.02 * targets.mean(),
        0.98 + 0.02 * jnp.maximum(targets.std(), simulator.reward_scale / unit),
    )
    critic, target = (
        [[*layers[:-1], (layers[-1][0] / stretch, (layers[-1][1] - shift) / stretch)] for layers in pair]
        for pair in (critic, target)
    )
    value = jnp.stack([center + unit * shift, unit * stretch])
    return Learner(actor[0], critic, target, value, actor[1], critic_moments, last)


def _descend(layers: Any, gradient: Any, moments: Any, rate: jax.Array) -> tuple[Any, Any]:
    # As one vector, Adam compiles to a few kernels in place of a few for every array.
    (flat, unravel), total = ravel_pytree(layers), ravel_pytree(gradient)[0]
    direction, moments = ADAM.update(jnp.where(jnp.isfinite(total), total, 0), moments)
    return unravel(flat - rate * direction), moments


@cache
def compiled_update() -> Callable[[Simulator, Units, Learner, Draws, Any], Learner]:
    """``update(simulator, units, learner, draws, rates)``: the actor's rate, and the critics'."""
    return jax.jit(_update, compiler_options=compiler_options())
