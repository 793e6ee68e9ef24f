"""The work inside one step of the JAX env: move, integrate the reward, find termination."""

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
from don_gym.envs.rules import Context
from don_gym.envs.signals.noise import Noise
from don_gym.envs.signals.schedules import Schedule
from don_gym.envs.task import wrap

Path = Callable[[Any], jax.Array]
"""Maps times (...) into a piece of a step to states (..., n)."""
Cursor = tuple[jax.Array, jax.Array]
"""A schedule's current row, and the time spent in it."""
_ROUNDING = 1e-4
"""Times that differ by this share of a step are the same moment, in float32."""


class Progress(NamedTuple):
    """How far a step has come."""

    x: jax.Array
    elapsed: jax.Array
    reward: jax.Array
    uncertainty: jax.Array
    terminated: jax.Array
    in_domain: jax.Array
    cursor: Cursor | None
    """Of the disturbances."""


def traced() -> Any:
    """A field that is an argument of the compiled code."""
    return struct.field()


def static() -> Any:
    """A field that is part of the compiled code, and no argument of it."""
    return struct.field(pytree_node=False)


def follow(schedule: Schedule, cursor: Cursor, dt: jax.Array) -> tuple[Cursor, jax.Array]:
    """The cursor after a time ``dt``, and the signals' mean over that time. Neither has a gradient."""
    values, durations, (row, begin), dt = jax.lax.stop_gradient(
        (jnp.asarray(schedule.values, dt.dtype), jnp.asarray(schedule.durations, dt.dtype), cursor, dt)
    )

    def leave(at: Any) -> Any:
        row, begin, end, total = at
        total += (jnp.minimum(end, durations[row]) - begin) * values[row]
        end -= durations[row]
        return (row + 1) % len(durations), jnp.minimum(end, 0), end, total

    row, begin, end, total = jax.lax.while_loop(
        lambda at: at[2] >= durations[at[0]] - _ROUNDING * dt, leave, (row, begin, begin + dt, 0 * values[0])
    )
    return (row, end), values[row] + (total - (dt - (end - begin)) * values[row]) / dt


@struct.dataclass
class Integrator:
    """The dynamics, the reward and the termination of a ``JaxEnv``."""

    weights: Any
    scaling: Any
    domain: Any
    schedules: tuple[Schedule | None, ...]
    noise: Noise | None
    dynamics: Architecture | Program = static()
    method: Method | None = static()
    reward: Program = static()
    potential: Program | None = static()
    terminated: Program | None = static()
    context: Context = static()
    clock: Clock = static()
    quadrature: tuple[tuple[float, ...], ...] = static()
    usual: float = static()
    """The task's longest usual step, which one quadrature panel covers."""
    panel: float = static()
    end_grid: float = static()
    longest_piece: float = static()

    @property
    def _is_ensemble(self) -> bool:
        return self.weights is not None and len(self.weights["branch/out/bias"]) > 1

    def _advance(self, state: Any, u: jax.Array, dt: jax.Array, longest: float, key: jax.Array) -> Progress:
        """A whole step from an ``EnvState``. ``longest`` bounds ``dt``, and so the loops' lengths."""
        most, pieces = math.ceil(longest / self.longest_piece - 1e-6), _parts(dt, self.longest_piece)
        reach, full, d = min(longest, self.longest_piece), dt / pieces, self.context.disturbances
        panels = 1 if reach <= self.usual * (1 + 1e-6) else math.ceil(reach / self.panel - 1e-6)
        context = jnp.zeros(0, dt.dtype) if state.context is None else state.context

        def one_piece(before: Progress, index: Any) -> tuple[Progress, None]:
            cursor, acting = before.cursor, context
            if cursor is not None and (schedule := self.schedules[0]) is not None:
                cursor, means = follow(schedule, cursor, full)
                acting = context.at[d].set(means)
            whole = jnp.concatenate([u, acting[d]])
            path, uncertainty = self._piece(before.x, whole, full, state.member)
            if self.end_grid:
                now = before.elapsed + (0 if state.phase is None else state.phase)
                ends, length = self._first_end_on_grid(path, full, now, reach)
            else:
                ends, length = self._first_end(path, full, panels)
            reward = self._reward(path, (u, acting) if len(acting) else (u,), before.elapsed, length, panels)
            x = path(length)
            inside = before.in_domain & self._within_domain(x, whole)
            if self.noise is not None and len(self.noise.process):
                x += jnp.where(ends, 0, self._process_noise(jax.random.fold_in(key, index), length))
            totals = before.elapsed + length, before.reward + reward, before.uncertainty + uncertainty
            after, over = Progress(x, *totals, ends, inside, cursor), before.terminated | (index >= pieces)
            return jax.tree.map(lambda a, b: jnp.where(over, a, b).astype(a.dtype), before, after), None

        zero, inside = jnp.zeros_like(dt), self._within_domain(state.x, jnp.concatenate([u, context[d]]))
        cursor = state.cursors[0] if state.cursors and self.schedules else None
        start = Progress(state.x, zero, zero, zero, jnp.array(False), inside, cursor)
        return one_piece(start, 0)[0] if most <= 1 else jax.lax.scan(one_piece, start, jnp.arange(most))[0]

    def _process_noise(self, key: jax.Array, length: jax.Array) -> jax.Array:
        assert self.noise is not None
        terms = jnp.asarray(self.noise.process) @ jax.random.normal(
            key, self.scaling.spread.shape, length.dtype
        )
        z = 2 * jnp.sqrt(length / self.longest_piece) - 1
        basis = [jnp.ones_like(z), z]
        while len(basis) < len(terms):
            basis.append(2 * z * basis[-1] - basis[-2])
        return jnp.sqrt(length) * (jnp.stack(basis) @ terms)

    def _piece(self, x: jax.Array, u: jax.Array, length: jax.Array, member: Any) -> tuple[Path, jax.Array]:
        """The trajectory over one piece, and an ensemble's disagreement at its end."""
        dynamics, uncertainty = self.dynamics, jnp.zeros_like(length)

        def followed(values: jax.Array) -> jax.Array:
            return values.mean(0) if member is None else values[member]

        if isinstance(dynamics, Program):
            stages = dormand_prince()
            method = Method(Tableau(stages.a.tolist(), stages.a[-1].tolist()))
            slopes = method.slopes(lambda _, at, ahead: dynamics(at, u, xp=jnp), x, length)
        elif self.method is None:
            members = paths(dynamics, self.weights, self.scaling, x, u)
            uncertainty = self._disagreement(members(length)) if self._is_ensemble else uncertainty
            return lambda time: followed(members(time)), uncertainty
        else:
            stages, rates = self.method.stages(), []

            def rate(_: int, at: jax.Array, ahead: jax.Array) -> jax.Array:
                members = paths(dynamics, self.weights, self.scaling, at, u)
                rates.append(jax.jvp(members, (ahead,), (jnp.ones_like(ahead),))[1])
                return followed(rates[-1])

            slopes = self.method.slopes(rate, x, length)
            uncertainty = (
                length * jnp.mean(jnp.array([*map(self._disagreement, rates)]))
                if self._is_ensemble
                else uncertainty
            )
        terms = jnp.sum(stages.dense[..., None] * jnp.stack(slopes)[:, None], axis=0)
        return (
            lambda time: x + time[..., None] * jnp.polyval(terms[::-1], (time / length)[..., None]),
            uncertainty,
        )

    def _disagreement(self, values: jax.Array) -> jax.Array:
        return jnp.sqrt(jnp.mean(jnp.var(values / self.scaling.spread, axis=0)) + 1e-30)

    def _panels(self, length: jax.Array) -> jax.Array:
        return jnp.where(length <= self.usual * (1 + 1e-6), 1, _parts(length, self.panel))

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

    def _first_end_on_grid(
        self, path: Path, length: jax.Array, now: jax.Array, longest: float
    ) -> tuple[jax.Array, jax.Array]:
        """The same, for a task that looks only at whole multiples of ``end_grid``."""
        if self.terminated is None:
            return jnp.array(False), length
        grid, slack = self.end_grid, _ROUNDING * self.end_grid
        ahead = jnp.arange(1, math.ceil(longest / grid - 1e-6) + 1, dtype=length.dtype)
        times = jax.lax.stop_gradient((jnp.floor(now / grid + _ROUNDING) + ahead) * grid - now)
        looks = jnp.where(times < length - slack, times, length)
        seen = (times <= length + slack) & (
            self.terminated(jax.lax.stop_gradient(path(looks)), xp=jnp)[..., 0] != 0
        )
        return seen.any(), jnp.where(seen.any(), looks[jnp.argmax(seen)], length)

    def _reward(
        self, path: Path, held: tuple[jax.Array, ...], elapsed: jax.Array, length: jax.Array, most_panels: int
    ) -> jax.Array:
        (nodes, weights), panel = (
            np.array(self.quadrature, length.dtype),
            np.arange(most_panels, dtype=length.dtype)[:, None],
        )
        panels, rate = self._panels(length), self.clock.discount_rate
        times = jnp.minimum((panel + nodes) / panels, 1) * length
        rates = self.reward(path(times), *held, xp=jnp)[..., 0] * jnp.exp(-rate * (elapsed + times))
        total = jnp.sum((panel < panels) * weights * rates) * length / panels
        if self.potential is None:
            return total
        first, last = self.potential(path(jnp.stack([0 * length, length])), *held, xp=jnp)[..., 0]
        return total + (last - first) * jnp.exp(-rate * (elapsed + length / 2))

    def _within_domain(self, x: jax.Array, u: jax.Array) -> jax.Array:
        middle, reach, period = self.domain
        away = jnp.concatenate([x, u]) - middle
        return jnp.all(
            jnp.abs(jnp.where(period > 0, wrap(away, jnp, jnp.where(period > 0, period, 1)), away)) <= reach
        )


def _parts(length: jax.Array, longest: float) -> jax.Array:
    return jax.lax.stop_gradient(jnp.fmax(jnp.ceil(length / longest - 1e-6), 1))
