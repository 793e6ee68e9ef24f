"""The envs as pure JAX functions, for use under ``jit``, ``vmap``, ``scan`` and ``grad``."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from flax import struct

from don_gym.compute.dynamics import dormand_prince
from don_gym.compute.program import Program
from don_gym.deeponet.architecture import Architecture
from don_gym.deeponet.functional import paths
from don_gym.deeponet.schemes import Method, Tableau
from don_gym.envs.clock import Clock
from don_gym.envs.setup import Setup, setup_of
from don_gym.envs.task import wrap
from don_gym.errors import InputError, positive
from don_gym.systems.system import System

__all__ = ["EnvState", "JaxEnv", "make"]

Path = Callable[[Any], jax.Array]
"""Maps times (...) into a piece of a step to states (..., n)."""
_TRUE_PIECES = 4
"""Known equations take fixed Dormand-Prince steps here: this many in the task's longest usual step."""


class EnvState(NamedTuple):
    """All that changes as one env runs."""

    x: jax.Array
    """(n,), the physical state."""
    t: jax.Array
    dt: jax.Array
    """The coming step's length, unless the agent or the caller picks another."""
    key: jax.Array


def _static() -> Any:
    return struct.field(pytree_node=False)


@struct.dataclass
class JaxEnv:
    """One env, with the behaviour of the Gymnasium env. ``make`` builds it; ``vmap`` batches it.

    It is a pytree, so it can be an argument of a compiled function, which a refitted model then reuses.
    It does not reset itself. Its fields are internal.
    """

    weights: Any
    scaling: Any
    starts: Any
    action_limits: Any
    state_limits: Any
    observation_limits: Any
    domain: Any
    dynamics: Architecture | Program = _static()
    method: Method | None = _static()
    reward: Program = _static()
    observation: Program = _static()
    terminated: Program | None = _static()
    clock: Clock = _static()
    terminal_reward: float = _static()
    uncertainty_penalty: float = _static()
    uncertainty_limit: float = _static()
    quadrature: tuple[tuple[float, ...], ...] = _static()
    usual: float = _static()
    """The task's longest usual step, which one quadrature panel covers."""
    longest_piece: float = _static()
    max_dt: float = _static()

    def reset(self, key: jax.Array, state: Any = None) -> tuple[EnvState, jax.Array]:
        """The state and the observation at an episode's start, optionally from a physical ``state``."""
        key, pick, inside, first = jax.random.split(key, 4)
        low, high = jnp.asarray(self.starts)[jax.random.randint(pick, (), 0, len(self.starts))]
        x = (
            jax.random.uniform(inside, low.shape, low.dtype, low, high)
            if state is None
            else jnp.asarray(state, low.dtype)
        )
        if x.shape != low.shape:
            raise InputError(f"The state to start from must have shape {low.shape}, not {x.shape}.")
        start = EnvState(x, jnp.zeros((), x.dtype), self._draw_dt(first, x.dtype), key)
        return start, self.observe(start)

    def observe(self, state: EnvState) -> jax.Array:
        """The observation of a state."""
        shown = _clip(self.observation(state.x, xp=jnp), *self.observation_limits)
        return jnp.append(shown, self._shortened(state.dt, state.t)) if self.clock.observe_dt else shown

    def step(
        self, state: EnvState, action: Any, dt: Any = None
    ) -> tuple[EnvState, jax.Array, jax.Array, jax.Array, jax.Array, dict[str, jax.Array]]:
        """The next state, and then observation, reward, terminated, truncated and info, as in Gymnasium.

        ``dt`` overrides the clock. Reverse-mode differentiation needs loops of fixed length, so a traced
        ``dt`` must be positive and at most ``max_dt``; any other gives NaN.
        """
        clock, (low, high), action = self.clock, self.action_limits, jnp.asarray(action)
        if action.shape != (shape := (len(low) + clock.agent_dt,)):
            raise InputError(
                f"The action must have shape {shape}, not {action.shape}. Use jax.vmap for a batch."
            )
        longest = self.max_dt if dt is None or isinstance(dt, jax.core.Tracer) else positive("dt", float(dt))
        action = _clip(action, -1, 1)
        if dt is None:
            dt = clock.typical + (clock.high - clock.low) / 2 * action[-1] if clock.agent_dt else state.dt
        dt = jnp.asarray(dt, state.x.dtype)
        dt = self._shortened(jnp.where((dt > 0) & (dt <= longest * (1 + 1e-5)), dt, jnp.nan), state.t)
        u = (high + low) / 2 + (high - low) / 2 * action[: len(low)]
        x, dt, reward, doubt, terminated, inside = self._advance(state.x, u, dt, longest)

        t, discount = state.t + dt, jnp.exp(-clock.discount_rate * dt)
        t = jnp.where(jnp.abs(t - clock.horizon) <= self._slack(dt), clock.horizon, t)
        reward += (
            terminated * self.terminal_reward * discount
            - self.uncertainty_penalty * doubt
            - clock.switch_cost
        )
        truncated = ~terminated & ((t >= clock.horizon) | (doubt > self.uncertainty_limit))
        key, draw = jax.random.split(state.key)
        state = EnvState(_clip(x, *self.state_limits), t, self._draw_dt(draw, t.dtype), key)
        info = {"t": t, "dt": dt, "discount": discount, "state": state.x, "in_domain": inside}
        if self._is_ensemble:
            info["uncertainty"] = doubt
        return state, self.observe(state), reward, terminated, truncated, info

    @property
    def _is_ensemble(self) -> bool:
        return self.weights is not None and len(self.weights["branch/out/bias"]) > 1

    def _draw_dt(self, key: jax.Array, dtype: Any) -> jax.Array:
        return jax.random.uniform(key, (), dtype, self.clock.low, self.clock.high)

    def _slack(self, dt: jax.Array) -> jax.Array:
        """How near the horizon counts as on it. A float32 clock drifts as it adds up its steps."""
        drift = 100 * jnp.finfo(dt.dtype).eps * self.clock.horizon
        return jnp.clip(drift, 2e-6 * dt, 0.1 * dt)

    def _shortened(self, dt: jax.Array, t: jax.Array) -> jax.Array:
        left = self.clock.horizon - t
        return jnp.where((left > 0) & (left < dt - self._slack(dt)), left, dt)

    def _advance(self, x: jax.Array, u: jax.Array, dt: jax.Array, longest: float) -> tuple[jax.Array, ...]:
        most, pieces = math.ceil(longest / self.longest_piece - 1e-6), _parts(dt, self.longest_piece)
        reach = min(longest, self.longest_piece)
        panels = 1 if reach <= self.usual * (1 + 1e-6) else math.ceil(2 * reach / self.usual)

        def one_piece(before: Any, index: Any) -> tuple[Any, None]:
            x, elapsed, reward, doubts, over, inside = before
            path, doubt = self._piece(x, u, dt / pieces)
            ends, length = self._first_end(path, dt / pieces, panels)
            reward += self._reward(path, u, elapsed, length, panels)
            x = path(length)
            after = x, elapsed + length, reward, doubts + doubt, ends, inside & self._within_domain(x, u)
            return jax.tree.map(lambda a, b: jnp.where(over | (index >= pieces), a, b), before, after), None

        zero = jnp.zeros_like(dt)
        start = x, zero, zero, zero, jnp.array(False), self._within_domain(x, u)
        return one_piece(start, 0)[0] if most <= 1 else jax.lax.scan(one_piece, start, jnp.arange(most))[0]

    def _piece(self, x: jax.Array, u: jax.Array, length: jax.Array) -> tuple[Path, jax.Array]:
        """The trajectory over one piece, and an ensemble's disagreement at its end."""
        dynamics, doubt = self.dynamics, jnp.zeros_like(length)
        if isinstance(dynamics, Program):
            stages = dormand_prince()
            method = Method(Tableau(stages.a.tolist(), stages.a[-1].tolist()))
            slopes = method.slopes(lambda _, at, ahead: dynamics(at, u, xp=jnp), x, length)
        elif self.method is None:
            members = paths(dynamics, self.weights, self.scaling, x, u)
            return lambda time: members(time).mean(0), self._disagreement(
                members(length)
            ) if self._is_ensemble else doubt
        else:
            stages, rates = self.method.stages(), []

            def rate(_: int, at: jax.Array, ahead: jax.Array) -> jax.Array:
                members = paths(dynamics, self.weights, self.scaling, at, u)
                rates.append(jax.jvp(members, (ahead,), (jnp.ones_like(ahead),))[1])
                return rates[-1].mean(0)

            slopes = self.method.slopes(rate, x, length)
            doubt = (
                length * jnp.mean(jnp.array([*map(self._disagreement, rates)]))
                if self._is_ensemble
                else doubt
            )
        terms = jnp.sum(stages.dense[..., None] * jnp.stack(slopes)[:, None], axis=0)
        return lambda time: x + time[..., None] * jnp.polyval(terms[::-1], (time / length)[..., None]), doubt

    def _disagreement(self, values: jax.Array) -> jax.Array:
        return jnp.sqrt(jnp.mean(jnp.var(values / self.scaling.spread, axis=0)) + 1e-30)

    def _panels(self, length: jax.Array) -> jax.Array:
        return jnp.where(length <= self.usual * (1 + 1e-6), 1, _parts(length, self.usual / 2))

    def _first_end(self, path: Path, length: jax.Array, most_panels: int) -> tuple[jax.Array, jax.Array]:
        """Whether the task terminates inside the piece, and the piece's length up to that moment."""
        if (terminated := self.terminated) is None:
            return jnp.array(False), length

        def ends(fraction: jax.Array) -> jax.Array:
            return terminated(jax.lax.stop_gradient(path(fraction * length)), xp=jnp)[..., 0] != 0

        def bisect(_: int, bracket: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
            middle = (bracket[0] + bracket[1]) / 2
            over = ends(middle)
            return jnp.where(over, bracket[0], middle), jnp.where(over, middle, bracket[1])

        looks = jnp.minimum(jnp.arange(3 * most_panels + 1) / (3 * self._panels(length)), 1).astype(
            length.dtype
        )
        seen = ends(looks[1:])
        first = jnp.argmax(seen)
        late = jax.lax.fori_loop(0, 20, bisect, (looks[first], looks[first + 1]))[1]
        return seen.any(), jnp.where(seen.any(), late, 1) * length

    def _reward(
        self, path: Path, u: jax.Array, elapsed: jax.Array, length: jax.Array, most_panels: int
    ) -> jax.Array:
        (nodes, weights), panel, panels = (
            np.array(self.quadrature),
            np.arange(most_panels)[:, None],
            self._panels(length),
        )
        times = jnp.minimum((panel + nodes) / panels, 1) * length
        rates = self.reward(path(times), u, xp=jnp)[..., 0] * jnp.exp(
            -self.clock.discount_rate * (elapsed + times)
        )
        return jnp.sum((panel < panels) * weights * rates) * length / panels

    def _within_domain(self, x: jax.Array, u: jax.Array) -> jax.Array:
        middle, reach, is_angle = self.domain
        away = jnp.concatenate([x, u]) - middle
        return jnp.all(jnp.abs(jnp.where(is_angle, wrap(away, jnp), away)) <= reach)


def _parts(length: jax.Array, longest: float) -> jax.Array:
    return jax.lax.stop_gradient(jnp.fmax(jnp.ceil(length / longest - 1e-6), 1))


def _clip(value: jax.Array, low: Any, high: Any) -> jax.Array:
    """Unlike ``jnp.clip``, this keeps the whole gradient of a value that lies exactly on a limit."""
    return jnp.where(value < low, low, jnp.where(value > high, high, value))


def make(env: str | Setup, *, max_dt: float | None = None, **env_kwargs: Any) -> JaxEnv:
    """The JAX form of ``gym.make(env, **env_kwargs)``.

    ``max_dt`` is the longest traced ``dt`` that ``step`` will be given, by default the clock's longest.
    """
    setup = env if isinstance(env, Setup) else setup_of(env, **env_kwargs)
    model, rules = setup.model, setup.rules
    if setup.clock.function:
        raise InputError("The JAX form takes no dt function. Pass each step's dt to step() instead.")
    known = isinstance(model, System)
    arrays = {
        name: getattr(rules, name)
        for name in ("starts", "action_limits", "state_limits", "observation_limits")
    }
    arrays |= {name: getattr(model, name, None) for name in ("weights", "scaling")} | {
        "domain": setup.domain()
    }
    return JaxEnv(
        **jax.tree.map(jnp.asarray, arrays),
        dynamics=model.program if isinstance(model, System) else model.architecture,
        method=None if known else setup.method,
        reward=rules.reward,
        observation=rules.observe,
        terminated=rules.terminated,
        clock=setup.clock,
        terminal_reward=rules.terminal_reward,
        uncertainty_penalty=setup.uncertainty_penalty,
        uncertainty_limit=setup.uncertainty_limit,
        quadrature=tuple(map(tuple, setup.quadrature().tolist())),
        usual=rules.dt[1],
        longest_piece=rules.dt[1] / _TRUE_PIECES if isinstance(model, System) else model.max_step,
        max_dt=max(setup.clock.high, positive("max_dt", max_dt or setup.clock.high)),
    )
