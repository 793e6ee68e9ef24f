"""The envs as pure JAX functions, for use under ``jit``, ``vmap``, ``scan`` and ``grad``."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from flax import struct

from don_gym.compute.program import Program
from don_gym.data.original import Original
from don_gym.envs.setup import Setup, setup_of
from don_gym.envs.spaces import with_clock
from don_gym.envs.stepping.jax_integration import Integrator, follow, static, traced
from don_gym.envs.stepping.jax_spaces import flatten, unflatten
from don_gym.errors import InputError, positive
from don_gym.systems.system import System

__all__ = ["EnvState", "JaxEnv", "make"]

_TRUE_PIECES = 4
"""Known equations take fixed Dormand-Prince steps here: this many in the task's longest usual step."""


class EnvState(NamedTuple):
    """All that changes as one env runs. What an env has no use for is None."""

    x: jax.Array
    """(n,), the physical state."""
    t: jax.Array
    dt: jax.Array
    """The coming step's length, unless the agent or the caller picks another."""
    key: jax.Array
    context: Any = None
    """The disturbances, the set points and the previous input, side by side."""
    cursors: Any = None
    """Where the disturbances and the set points are in their series. Under None they stay as they are."""
    member: Any = None
    """The member of an ensemble that this episode follows."""
    phase: Any = None
    """For a twin, the time since the original last looked for an end."""


@struct.dataclass
class JaxEnv(Integrator):
    """One env, with the behaviour of the Gymnasium env. ``make`` builds it; ``vmap`` batches it.

    It is a pytree, so it can be an argument of a compiled function, which a refitted model then reuses.
    It does not reset itself. Its fields are internal.
    """

    starts: Any = traced()
    action_limits: Any = traced()
    state_limits: Any = traced()
    observation_limits: Any = traced()
    context_limits: Any = traced()
    move_weights: Any = traced()
    observation: Program = static()
    original: Original | None = static()
    terminal_reward: float = static()
    uncertainty_penalty: float = static()
    uncertainty_limit: float = static()
    sample_member: bool = static()
    max_dt: float = static()

    def reset(self, key: jax.Array, state: Any = None, context: Any = None) -> tuple[EnvState, Any]:
        """The state and the observation at an episode's start, optionally from a physical ``state``.

        With a ``context``, as in ``EnvState``, its disturbances and set points stay as they are given.
        """
        key, pick, inside, first = jax.random.split(key, 4)
        low, high = jnp.asarray(self.starts)[jax.random.randint(pick, (), 0, len(self.starts))]
        x = jax.random.uniform(inside, low.shape, low.dtype, low, high)
        x, zero = x if state is None else _like(x, state, "state"), jnp.zeros((), x.dtype)
        start = EnvState(x, zero, self._draw_dt(first, x.dtype), key, phase=zero if self.end_grid else None)
        keys = jax.random.split(jax.random.fold_in(pick, 1), 3)
        if self.sample_member:
            start = start._replace(
                member=jax.random.randint(keys[2], (), 0, len(self.weights["branch/out/bias"]))
            )
        usual = jnp.mean(self.context_limits, axis=0, dtype=x.dtype)
        if context is not None:
            start = start._replace(context=_like(usual, context, "context"))
        elif self.context.size:
            cursors = tuple(
                None if schedule is None else (jax.random.choice(key, schedule.first_rows).astype(int), zero)
                for key, schedule in zip(keys, self.schedules, strict=False)
            )
            start = start._replace(context=self._current(usual, cursors), cursors=cursors)
        return start, self.observe(start)

    def observe(self, state: EnvState) -> Any:
        """The observation of a state."""
        x, told = state.x, () if state.context is None else (state.context,)
        if self.noise is not None:
            x += self.noise.sensor * jax.random.normal(jax.random.fold_in(state.key, 2), x.shape, x.dtype)
        shown = _clip(self.observation(x, *told, xp=jnp), *self.observation_limits).astype(state.x.dtype)
        shown = jnp.append(shown, self._shortened(state.dt, state.t)) if self.clock.observe_dt else shown
        return unflatten(self.original.observations.space, shown) if self.original else shown

    def step(
        self, state: EnvState, action: Any, dt: Any = None
    ) -> tuple[EnvState, Any, jax.Array, jax.Array, jax.Array, dict[str, jax.Array]]:
        """The next state, and then observation, reward, terminated, truncated and info, as in Gymnasium.

        ``dt`` overrides the clock. Reverse-mode differentiation needs loops of fixed length, so a traced
        ``dt`` must be positive and at most ``max_dt``; any other gives NaN.
        """
        if self.context.size and state.context is None:
            raise InputError("This env has disturbances or set points, so its state must come from reset().")
        clock, dtype, (low, high) = self.clock, state.x.dtype, self.action_limits
        action = _clip(self._unit(action).astype(dtype), -1, 1)
        longest = self.max_dt if dt is None or isinstance(dt, jax.core.Tracer) else positive("dt", float(dt))
        if dt is None:
            dt = clock.typical + (clock.high - clock.low) / 2 * action[-1] if clock.agent_dt else state.dt
        dt = jnp.asarray(dt, dtype)
        dt = self._shortened(jnp.where((dt > 0) & (dt <= longest * (1 + 1e-5)), dt, jnp.nan), state.t)
        u = ((high + low) / 2 + (high - low) / 2 * action[: len(low)]).astype(dtype)
        key, draw = jax.random.split(state.key)
        x, dt, reward, uncertainty, terminated, inside, cursor = self._advance(
            state, u, dt, longest, jax.random.fold_in(draw, 1)
        )

        t, discount = state.t + dt, jnp.exp(-clock.discount_rate * dt)
        t = jnp.where(jnp.abs(t - clock.horizon) <= self._slack(dt), clock.horizon, t)
        reward += terminated * self.terminal_reward * discount
        reward -= self.uncertainty_penalty * uncertainty + clock.switch_cost
        truncated = ~terminated & ((t >= clock.horizon) | (uncertainty > self.uncertainty_limit))
        x = _clip(x, *self.state_limits).astype(dtype)
        state = state._replace(x=x, t=t, dt=self._draw_dt(draw, dtype), key=key)
        if state.phase is not None:
            turns = (state.phase + dt) / self.end_grid
            near = jnp.abs(turns - jnp.round(turns)) < 1e-4
            state = state._replace(phase=jnp.where(near, 0, turns % 1) * self.end_grid)
        if state.cursors and self.schedules:
            later = self.schedules[1] and follow(self.schedules[1], state.cursors[1], dt)[0]
            state = state._replace(
                context=self._current(state.context, (cursor, later)), cursors=(cursor, later)
            )
        if len(self.move_weights):
            reward -= jnp.sum(self.move_weights * (u - state.context[self.context.previous]) ** 2).astype(
                dtype
            )
            state = state._replace(context=state.context.at[self.context.previous].set(u))

        info = {"t": t, "dt": dt, "discount": discount, "state": state.x, "in_domain": inside}
        for name, part in (("disturbance", self.context.disturbances), ("setpoint", self.context.setpoints)):
            if part.stop > part.start:
                info[name] = state.context[part]
        if self._is_ensemble:
            info["uncertainty"] = uncertainty
        return state, self.observe(state), reward, terminated, truncated, info

    def _unit(self, action: Any) -> jax.Array:
        """The action within ±1 that ``action`` stands for."""
        if self.original:
            low, high = self.original.action_limits
            columns = flatten(self.original.actions.space, action)
            return (2 * columns - low - high) / jnp.where(high > low, high - low, 1)
        action = jnp.asarray(action)
        if action.shape != (shape := (self.action_limits.shape[1] + self.clock.agent_dt,)):
            raise InputError(
                f"The action must have shape {shape}, not {action.shape}. Use jax.vmap for a batch."
            )
        return action

    def _current(self, context: jax.Array, cursors: tuple[Any, ...]) -> jax.Array:
        """``context``, with the schedules' values at ``cursors``."""
        parts = self.context.disturbances, self.context.setpoints
        for part, schedule, cursor in zip(parts, self.schedules, cursors, strict=False):
            if schedule is not None:
                context = context.at[part].set(jnp.asarray(schedule.values, context.dtype)[cursor[0]])
        return context

    def _draw_dt(self, key: jax.Array, dtype: Any) -> jax.Array:
        return jax.random.uniform(key, (), dtype, self.clock.low, self.clock.high)

    def _slack(self, dt: jax.Array) -> jax.Array:
        """How near the horizon counts as on it. A float32 clock drifts as it adds up its steps."""
        drift = 100 * jnp.finfo(dt.dtype).eps * self.clock.horizon
        return jnp.clip(drift, 2e-6 * dt, 0.1 * dt)

    def _shortened(self, dt: jax.Array, t: jax.Array) -> jax.Array:
        left = self.clock.horizon - t
        return jnp.where((left > 0) & (left < dt - self._slack(dt)), left, dt)


def _like(usual: jax.Array, given: Any, name: str) -> jax.Array:
    value = jnp.asarray(given, usual.dtype)
    if value.shape != usual.shape:
        raise InputError(f"The {name} to start from must have shape {usual.shape}, not {value.shape}.")
    return value


def _clip(value: jax.Array, low: Any, high: Any) -> jax.Array:
    """Unlike ``jnp.clip``, this keeps the whole gradient of a value that lies exactly on a limit."""
    return jnp.where(value < low, low, jnp.where(value > high, high, value))


def make(env: str | Setup, *, max_dt: float | None = None, **env_kwargs: Any) -> JaxEnv:
    """The JAX form of ``gym.make(env, **env_kwargs)``.

    ``max_dt`` is the longest traced ``dt`` that ``step`` will be given, by default the clock's longest.
    The package's own agents pass a ``Setup``, and get actions within ±1 and flat observations even of a twin.
    """
    setup = env if isinstance(env, Setup) else setup_of(env, **env_kwargs)
    model, rules = setup.model, setup.rules
    if setup.clock.function:
        raise InputError("The JAX form takes no dt function. Pass each step's dt to step() instead.")
    known = isinstance(model, System)
    limits = "action_limits", "state_limits", "observation_limits", "context_limits"
    arrays = {name: getattr(rules, name) for name in ("starts", "move_weights", *limits)}
    arrays |= {name: getattr(model, name, None) for name in ("weights", "scaling")}
    schedules = setup.schedules if rules.context.setpoints.stop else ()
    arrays |= {"domain": setup.domain(), "schedules": schedules, "noise": setup.noise}
    original = None if isinstance(env, Setup) else rules.original and with_clock(rules.original, setup.clock)
    return JaxEnv(
        **jax.tree.map(jnp.asarray, arrays),
        dynamics=model.program if isinstance(model, System) else model.architecture,
        method=None if known else setup.method,
        reward=rules.reward,
        observation=rules.observe,
        terminated=rules.terminated,
        potential=rules.potential,
        context=rules.context,
        original=original,
        sample_member=setup.sample_member and setup.is_ensemble,
        panel=setup.panel,
        end_grid=setup.end_grid,
        clock=setup.clock,
        terminal_reward=rules.terminal_reward,
        uncertainty_penalty=setup.uncertainty_penalty,
        uncertainty_limit=setup.uncertainty_limit,
        quadrature=tuple(map(tuple, setup.quadrature().tolist())),
        usual=rules.dt[1],
        longest_piece=rules.dt[1] / _TRUE_PIECES if isinstance(model, System) else model.max_step,
        max_dt=max(setup.clock.high, positive("max_dt", max_dt or setup.clock.high)),
    )
