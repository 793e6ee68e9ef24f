"""The model and the task as one differentiable step of many rollouts.

Unlike the JAX env it keeps all that a refit changes in arrays, so that one compilation serves every round.
"""

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from flax import struct

from don_gym.agents.learning.constraints import constrained, constraints_in
from don_gym.agents.learning.support import Support, support_of
from don_gym.agents.model_based.soft_comparisons import chance, comparison_widths, with_slopes
from don_gym.agents.model_based.state_distribution import spread_of
from don_gym.agents.model_based.value_gradients import features
from don_gym.compute.program import Program
from don_gym.data.transitions import Transitions
from don_gym.deeponet.architecture import Architecture, Scaling
from don_gym.deeponet.network import apply
from don_gym.deeponet.surrogate import Surrogate
from don_gym.envs.setup import Setup
from don_gym.errors import InputError
from don_gym.twins import twin_of
from don_gym.twins.formula import KINDS, columns_of, evaluate
from don_gym.twins.reward import POTENTIAL, RATE

END_BLUR = 0.1
"""The width of a learned termination's edge, in spreads of the state."""
CHOICE_SHARPNESS = 3.0
"""Turns the actor's outputs into the logits of a discrete choice."""


class Outcome(NamedTuple):
    """One step of B rollouts."""

    x: Any
    reward: Any
    dt: Any
    near_end: Any
    """The termination as a smooth chance, which has a gradient."""
    ended: Any
    lost: Any
    """Whether the state is too far from the data to go on."""


class Formulas(NamedTuple):
    """A task that is known. ``quadrature`` holds the nodes and the weights of a step's integral."""

    reward: Program
    terminated: Program | None
    quadrature: tuple[tuple[float, ...], ...]


def _static() -> Any:
    return struct.field(pytree_node=False)


@struct.dataclass
class Simulator:
    """``simulator_of`` makes one. States are (B, n), and unit actions (B, k)."""

    weights: Any
    scaling: Any
    task: Any
    """The arrays of a learned task, or the widths of the comparisons in ``formulas``."""
    constraints: Any
    action_limits: Any
    state_limits: Any
    observation_limits: Any
    dt_limits: Any
    region: Any
    """(2, n): the middle of the states that the task is known at, and their reach from it."""
    support: Support | None
    """Of the features that a learned task was seen at."""
    pessimism: Any
    """From 0 to 1: how much leaving the support counts, beside leaving the region."""
    straying_cost: Any
    """Of a step, for each reach that it ends beyond the region."""
    reward_scale: Any
    terminal_reward: Any
    switch_cost: Any
    discount_rate: Any
    architecture: Architecture = _static()
    pieces: int = _static()
    """Into which a step is split, so that none is longer than the model's longest."""
    formulas: Formulas | None = _static()
    observation: Program | None = _static()
    """Of the state, unless the two are the same."""
    angles: tuple[int, ...] = _static()
    choices: tuple[tuple[int, int], ...] = _static()
    """The columns of each discrete choice."""
    agent_dt: bool = _static()
    observe_dt: bool = _static()

    def observe(self, x: Any, dt: Any, xp: Any = jnp) -> Any:
        """What the actor sees before a step of ``dt`` (B,)."""
        seen = xp.clip(self.observation(x, xp=xp), *self.observation_limits) if self.observation else x
        return xp.concatenate([seen, dt[:, None]], axis=-1) if self.observe_dt else seen

    def features(self, x: Any, xp: Any = jnp) -> Any:
        """What the critic sees."""
        return features(x, self.angles, xp) if self.angles else x

    def step(self, x: jax.Array, output: jax.Array, dt: jax.Array) -> Outcome:
        """Act by the actor's ``output``, before it is squashed or a choice is made of it."""
        action, options, chances = jnp.tanh(output), [], []
        for start, stop in self.choices:
            scores = CHOICE_SHARPNESS * output[:, start:stop]
            scores = jnp.concatenate([-scores, scores], axis=-1) if stop - start == 1 else scores
            columns = (2 * np.eye(scores.shape[1], dtype=np.float32) - 1)[:, start - stop :]
            action = action.at[:, start:stop].set(jnp.asarray(columns)[scores.argmax(axis=-1)])
            options += [(start, stop, column) for column in columns]
            chances.append(jax.nn.softmax(scores))
        if self.agent_dt:
            dt = self.dt_limits.mean() + (self.dt_limits[1] - self.dt_limits[0]) / 2 * action[:, -1]
        reached, reward = self._advance(x, action, dt)
        if options:
            # The model knows nothing between two options, so the gradient is that of their expected outcome.
            others = jnp.stack([action.at[:, start:stop].set(column) for start, stop, column in options])
            states, rewards = jax.vmap(self._advance, (None, 0, None))(
                *jax.lax.stop_gradient((x, others, dt))
            )
            shift = jnp.concatenate(chances, axis=-1).T
            shift -= jax.lax.stop_gradient(shift)
            reached, reward = reached + (shift[..., None] * states).sum(0), reward + (shift * rewards).sum(0)
        beyond = jnp.maximum(jnp.abs(reached - self.region[0]) / self.region[1] - 1, 0)
        if self.support is not None:
            beyond = jnp.column_stack(
                [beyond, self.pessimism * self.support.excess(self.features(reached), jnp)]
            )
        reward -= self.straying_cost * beyond.sum(axis=-1) + self.switch_cost
        return Outcome(reached, reward, dt, *self._ending(reached), ~(beyond.max(axis=-1) < 1))

    def _advance(self, x: jax.Array, action: jax.Array, dt: jax.Array) -> tuple[jax.Array, jax.Array]:
        """The next states and the rewards."""
        low, high = self.action_limits
        u = (high + low) / 2 + (high - low) / 2 * action[:, : len(low)]
        network, h = partial(apply, self.architecture, self.weights, self.scaling), dt / self.pieces
        nodes, weights = np.array(self.formulas.quadrature if self.formulas else [[], []], np.float32)[
            ..., None
        ]
        # Each node of the reward's integral lies in one of the pieces, at a share of its length.
        piece = np.minimum(np.floor(nodes * self.pieces), self.pieces - 1)
        times = np.vstack([nodes * self.pieces - piece, np.ones((1, 1), np.float32)]) * h

        def advance(start: jax.Array, _: None) -> tuple[jax.Array, jax.Array]:
            states = network(start, network(start, u, method="coefficients"), times, method="state_at")
            return states[-1], states[:-1]

        reached, inside = jax.lax.scan(advance, x, length=self.pieces)
        reached = constrained(jnp.clip(reached, *self.state_limits), self.constraints, self.angles, jnp)
        if self.formulas is None:
            before, after = self._learned("reward", jnp.stack([x, reached]), u)
            reward = dt / 2 * (before + after)[:, RATE] + (after - before)[:, POTENTIAL]
            return columns_of(self.task["angles"], reached, u, jnp)[:, 1 : 1 + x.shape[1]], reward
        inside = inside[piece[:, 0].astype(int), np.arange(len(nodes))]
        rates = with_slopes(self.formulas.reward, self.task["reward"], inside, u)[..., 0]
        return reached, dt * jnp.sum(weights * rates * jnp.exp(-self.discount_rate * nodes * dt), axis=0)

    def _learned(self, name: str, x: jax.Array, u: jax.Array) -> jax.Array:
        columns = columns_of(self.task["angles"], x, u, jnp)
        return evaluate(self.task[name], columns[..., : self.task[name]["product"][0].shape[1]], jnp)

    def _ending(self, x: jax.Array) -> tuple[jax.Array, jax.Array]:
        if self.formulas is None:
            margin = self._learned("ends", x, jnp.zeros(self.action_limits.shape[1])).max(axis=-1)
            return jax.nn.sigmoid(margin / END_BLUR), margin > 0
        if (terminated := self.formulas.terminated) is None:
            return jnp.zeros(len(x)), jnp.zeros(len(x), bool)
        return chance(terminated, self.task["ends"], x)[:, 0], terminated(x, xp=jnp)[:, 0] != 0


def simulator_of(
    setup: Setup,
    data: Transitions,
    states: np.ndarray,
    angles: tuple[int, ...],
    discount_rate: float,
    pessimism: float,
    rng: np.random.Generator,
) -> Simulator:
    """For rollouts from ``states`` (N, n), in NumPy's arrays."""
    model, rules, clock = setup.model, setup.rules, setup.clock
    assert isinstance(model, Surrogate)
    if rules.learned:
        twin = twin_of(model)
        assert twin is not None and data.reward is not None
        task, formulas, rewards = twin.arrays(), None, data.reward
        task |= {
            name: _pruned(task[name], 1 + states.shape[1] + data.action.shape[1])
            for name in ("reward", "ends")
        }
        seen = np.vstack([states, data.next_state])
        support, low, high = (
            support_of(features(seen, angles, np) if angles else seen),
            seen.min(0),
            seen.max(0),
        )
        region = np.stack([(high + low) / 2, np.where(high > low, (high - low) / 2, np.inf)])
    else:
        x = rng.choice(states, 2048)
        u = rules.to_input(rng.uniform(-1, 1, (len(x), rules.action_limits.shape[1])))
        with np.errstate(all="ignore"):
            rewards = rules.reward(x, u)[:, 0] * clock.typical
        if not np.isfinite(rewards).all():
            at = np.argmin(np.isfinite(rewards))
            raise InputError(f"The task's reward is not finite at the state {x[at]} and the input {u[at]}.")
        task = {"reward": comparison_widths(rules.reward, x, u)}
        task |= {"ends": comparison_widths(rules.terminated, x)} if rules.terminated else {}
        quadrature = tuple(map(tuple, setup.quadrature().tolist()))
        formulas, support = Formulas(rules.reward, rules.terminated, quadrature), None
        region = np.stack([states.mean(axis=0), 15 * spread_of(states)])  # formulas hold everywhere
    region[1, model.periods > 0] = np.inf
    scale = rewards.std() + clock.switch_cost + bool(rules.terminated) * abs(rewards.mean())
    scale = scale or abs(rewards.mean()) or 1.0
    pieces, scaling = _fewest_pieces(model, data[:: 1 + len(data) // 200])
    return Simulator(
        weights={name: array[0] for name, array in model.weights.items()},
        scaling=scaling,
        task=task,
        constraints=constraints_in(data, angles) if rules.learned else None,
        action_limits=rules.action_limits,
        state_limits=np.clip(rules.state_limits, -1e30, 1e30),
        observation_limits=rules.observation_limits,
        dt_limits=np.array([clock.low, clock.high]),
        region=region,
        support=support,
        pessimism=pessimism,
        straying_cost=scale * rules.learned,
        reward_scale=scale,
        terminal_reward=rules.terminal_reward,
        switch_cost=clock.switch_cost,
        discount_rate=discount_rate,
        architecture=model.architecture,
        pieces=pieces,
        formulas=formulas,
        observation=rules.original.observe if rules.learned and rules.original else rules.observe,
        angles=angles,
        choices=rules.original.actions.choices if rules.original else (),
        agent_dt=clock.agent_dt,
        observe_dt=clock.observe_dt,
    )


def _fewest_pieces(model: Surrogate, data: Transitions) -> tuple[int, Scaling]:
    """A branch net in Runge-Kutta stages can take longer steps than it was fitted with, at a small error."""
    longest, pieces = float(data.dt.max()), 1
    while pieces * model.max_step < 0.98 * longest:
        if model.architecture.stages > 1:
            coarse = replace(model, scaling=model.scaling._replace(max_step=np.asarray(longest / pieces)))
            own, other = (each.step(data.state, data.action, data.dt) for each in (model, coarse))
            if np.all(np.std(other - own, axis=0) <= 5e-3 * np.std(own - data.state, axis=0)):
                return pieces, coarse.scaling
        pieces *= 2
    return pieces, model.scaling


def _pruned(formula: dict[str, Any], plain: int) -> dict[str, Any]:
    """Without the kinds of term that it does not use, and with only the ``plain`` columns if those serve.

    That halves the cost of an update, and seldom changes the shapes.
    """
    used = [kind for kind in KINDS if formula[kind][1].any()]
    columns = slice(None if any(formula[kind][0][:, plain:].any() for kind in used) else plain)
    terms = {kind: slice(None if kind in used else 0) for kind in KINDS}
    return formula | {
        kind: (formula[kind][0][:, columns, kept], formula[kind][1][kept]) for kind, kept in terms.items()
    }
