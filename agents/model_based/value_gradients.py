"""One update of svg: the return of short rollouts is differentiated, and a critic values what lies beyond.

A state here is the model's, followed by the context: any disturbances, set points and previous input.
"""

from collections.abc import Callable
from functools import cache, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.flatten_util import ravel_pytree

from don_gym.agents.model_based.soft_comparisons import chance, with_slopes
from don_gym.envs.jax import EnvState, JaxEnv

TRACE = 0.9
"""TD(λ)'s λ for a step of the usual length. Like the discount, it decays with time."""
CRITIC_PASSES = 4
STEEPEST = 5.0
"""The most that a rollout's value may depend on a state, in ``Units``. Unstable dynamics would exceed it."""

Layers = list[tuple[Any, Any]]
ADAM = optax.chain(optax.clip_by_global_norm(1.0), optax.scale_by_adam(b1=0.7, b2=0.95))


class Units(NamedTuple):
    """What makes the networks' inputs and outputs about 1, whatever the task's own units."""

    observation: Any
    """The center (d,), and the matrix (d, d) that scales the difference from it."""
    features: Any
    """The same for the critic's input."""
    state: Any
    """(2, n): the state's center and scale, which is infinite for an angle."""
    spread: Any
    """(n,)."""
    value: Any
    """(2,): the same for the critic's output."""
    lookahead: Any
    """The seconds over which rewards lose a factor e, on top of the env's own discount."""
    reward_widths: Any
    ending_widths: Any


class Learner(NamedTuple):
    """All that an update changes."""

    actor: Layers
    critic: Layers
    target: Layers
    """The critic, averaged over its last updates."""
    actor_moments: Any
    critic_moments: Any
    x: Any
    """(B, n), where the rollouts stand."""


class Draws(NamedTuple):
    """The random numbers of one update, for B rollouts of H steps."""

    restart: Any
    """(B,), which rollouts begin anew."""
    change: Any
    """(B, n), the share of the way to its fresh state by which each entry of any other rollout jumps."""
    fresh: Any
    """(H + 1, B, n), the states to do so from, at the start and after each step."""
    dt: Any
    """(H, B)."""
    noise: Any
    """(H, B, k), added to the actions before they are squashed."""


def features(x: Any, angles: tuple[int, ...], xp: Any = jnp) -> Any:
    """What the critic sees: the whole state (..., n), with each angle as its sine and cosine."""
    columns = [x[..., i] for i in range(x.shape[-1])]
    turned = [xp.sin(column) if i in angles else column for i, column in enumerate(columns)]
    return xp.stack(turned + [xp.cos(columns[i]) for i in angles], axis=-1)


def network(layers: Layers, x: jax.Array, activation: Callable[..., Any]) -> jax.Array:
    """An MLP with a linear last layer."""
    for kernel, bias in layers[:-1]:
        x = activation(x @ kernel + bias)
    return x @ layers[-1][0] + layers[-1][1]


def soft_ramp(x: jax.Array) -> jax.Array:
    """Smooth, so that the critic has useful gradients, and cheaper than an exponential."""
    return (x + jnp.sqrt(x * x + 1)) / 2 - 0.5


@jax.custom_vjp
def _tame(x: jax.Array, spread: jax.Array) -> jax.Array:
    """The identity, with each rollout's gradient limited to ``STEEPEST``."""
    return x


def _tamed(spread: jax.Array, gradient: jax.Array) -> tuple[jax.Array, None]:
    size = jnp.linalg.norm(gradient * spread, axis=-1, keepdims=True)
    return jnp.where(jnp.isfinite(size), gradient * STEEPEST / jnp.maximum(size, STEEPEST), 0), None


_tame.defvjp(lambda x, spread: (x, spread), _tamed)


def single(tree: Any) -> Any:
    """With every array in float32."""
    return jax.tree.map(lambda array: np.asarray(array, np.float32), tree)


def time_returns(
    reward: jax.Array, keep: jax.Array, value: jax.Array, trace: jax.Array, last: jax.Array
) -> jax.Array:
    """λ-returns (H, B): ``value`` is of the state after each step, and ``keep`` discounts that step."""

    def back(later: jax.Array, step: tuple[jax.Array, ...]) -> tuple[jax.Array, jax.Array]:
        reward, keep, value, trace = step
        total = reward + keep * (value + trace * (later - value))
        return total, total

    return jax.lax.scan(back, last, (reward, keep, value, trace), reverse=True)[1]


def _rollouts(env: JaxEnv, units: Units, actor: Layers, x: jax.Array, draws: Draws) -> tuple[Any, Any]:
    # Termination is judged at the ends of steps here, and softly, so that it has a gradient.
    endless = env.replace(  # type: ignore[attr-defined]
        terminated=None, reward=lambda *values, xp: with_slopes(env.reward, units.reward_widths, *values)
    )

    def one(x: jax.Array, dt: jax.Array, noise: jax.Array) -> tuple[jax.Array, ...]:
        n = x.shape[-1] - env.context.size
        state = EnvState(
            x[:n], jnp.zeros_like(dt), dt, jnp.zeros(2, jnp.uint32), x[n:] if env.context.size else None
        )
        center, scaling = units.observation
        push = network(actor, (endless.observe(state) - center) @ scaling, jnp.tanh)
        state, _, reward, _, _, info = endless.step(state, jnp.tanh(push + noise))
        return jnp.append(state.x, state.context) if env.context.size else state.x, reward, info["dt"], push

    def step(x: jax.Array, drawn: tuple[jax.Array, ...]) -> tuple[jax.Array, tuple[jax.Array, ...]]:
        fresh, dt, noise = drawn
        reached, reward, dt, push = jax.vmap(one)(_tame(x, units.spread), dt, noise)
        ended = _ended(env, reached)
        return jnp.where(ended[:, None], fresh, reached), (x, reached, reward, dt, push)

    return jax.lax.scan(step, x, (draws.fresh[1:], draws.dt, draws.noise))


def _ended(env: JaxEnv, x: jax.Array) -> jax.Array:
    x = x[..., : x.shape[-1] - env.context.size]
    return env.terminated(x, xp=jnp)[..., 0] != 0 if env.terminated else jnp.zeros(x.shape[:-1], bool)


def _update(
    angles: tuple[int, ...], env: JaxEnv, units: Units, learner: Learner, draws: Draws, rate: jax.Array
) -> Learner:
    sg, (offset, unit) = jax.lax.stop_gradient, units.value

    def critic_input(x: jax.Array) -> jax.Array:
        return (features(x, angles) - units.features[0]) @ units.features[1]

    def value(critic: Layers, seen: jax.Array) -> jax.Array:
        return offset / unit + network(critic, seen, soft_ramp)[..., 0]

    lost = ~(jnp.abs(learner.x - units.state[0]) < 30 * units.state[1]).all(axis=-1)
    going_on = learner.x + draws.change * (draws.fresh[0] - learner.x)
    start = jnp.where((draws.restart | lost)[:, None], draws.fresh[0], going_on)

    def actor_loss(actor: Layers) -> tuple[jax.Array, tuple[jax.Array, ...]]:
        last, (x, reached, reward, dt, push) = _rollouts(env, units, actor, start, draws)
        after = value(learner.target, critic_input(sg(reached)))
        reward, keep = reward / unit, jnp.exp(-(env.clock.discount_rate + 1 / units.lookahead) * dt)
        # The env discounts inside a step by its own rate alone. This adds ours, or long steps would pay more.
        share = dt / units.lookahead
        reward += (reward + env.clock.switch_cost / unit) * (share * share / 6 - share / 2)
        ended = _ended(env, reached)
        if env.terminated:
            prize, soft = (
                env.terminal_reward / unit,
                chance(env.terminated, units.ending_widths, reached[..., : len(env.state_limits[0])])[..., 0],
            )
            # The worse of the soft and the true outcome counts, so lingering near a goal earns nothing.
            worse = jnp.where(prize > after, jnp.minimum(soft, ended), jnp.maximum(soft, ended))
            ends = sg(worse - soft) + soft
            reward, keep = reward + keep * ends * prize, keep * (1 - ends)
        final = value(learner.target, critic_input(_tame(last, units.spread)))
        returns = time_returns(reward, keep, after, 1.0 - ended, final)
        trace = jnp.exp(jnp.log(TRACE) * dt / env.clock.typical) * ~ended
        targets = time_returns(*sg((reward, keep, after, trace, after[-1])))
        # A saturated tanh has no gradient to recover by.
        saturation = 1e-2 * jnp.sum(jnp.maximum(jnp.abs(push) - 2, 0) ** 2 * sg(share)[..., None])
        return saturation - returns[0].sum() - jnp.sum(ended[:-1] * returns[1:]), (last, x, targets)

    gradient, (last, x, targets) = jax.grad(actor_loss, has_aux=True)(learner.actor)
    actor, actor_moments = _descend(learner.actor, gradient, learner.actor_moments, rate, len(start))

    def critic_step(carry: tuple[Layers, Any], part: tuple[jax.Array, jax.Array]) -> tuple[Any, None]:
        gradient = jax.grad(lambda critic: optax.huber_loss(value(critic, part[0]), part[1]).sum())(carry[0])
        return _descend(carry[0], gradient, carry[1], rate, len(part[1])), None

    seen = critic_input(x).swapaxes(0, 1)
    parts = seen.reshape(CRITIC_PASSES, -1, seen.shape[-1]), targets.T.reshape(CRITIC_PASSES, -1)
    critic, critic_moments = jax.lax.scan(critic_step, (learner.critic, learner.critic_moments), parts)[0]
    target = optax.incremental_update(critic, learner.target, 0.3)
    return Learner(actor, critic, target, actor_moments, critic_moments, last)


def _descend(
    layers: Layers, gradient: Layers, moments: Any, rate: jax.Array, count: int
) -> tuple[Layers, Any]:
    # As one vector, Adam compiles to a few kernels in place of a few for every array.
    (flat, unravel), total = ravel_pytree(layers), ravel_pytree(gradient)[0]
    direction, moments = ADAM.update(jnp.where(jnp.isfinite(total), total / count, 0), moments)
    return unravel(flat - rate * direction), moments


@cache
def compiled_update(angles: tuple[int, ...]) -> Callable[[JaxEnv, Units, Learner, Draws, Any], Learner]:
    """``update(env, units, learner, draws, learning_rate)``, for a model with these angles."""
    return jax.jit(partial(_update, angles), compiler_options=compiler_options())


def compiler_options() -> dict[str, Any]:
    """XLA's defaults suit large arrays, and are three times slower here. Its options vary by release."""
    wanted: dict[str, Any] = {
        "xla_cpu_experimental_ynn_fusion_type": "",
        "xla_cpu_use_fusion_emitters": False,
    }
    options = {}
    for name, value in wanted.items():
        try:
            jax.jit(lambda: None).lower().compile({name: value})
        except jax.errors.JaxRuntimeError:
            continue
        options[name] = value
    return options
