"""svg: a policy trained by gradients through the model, in any task's own units."""

import time
from dataclasses import dataclass, fields, replace
from itertools import pairwise
from typing import Any, Self

import jax
import numpy as np

from don_gym.agents.model_based.soft_comparisons import comparison_widths
from don_gym.agents.model_based.state_distribution import StateDistribution, sample_states, spread_of
from don_gym.agents.model_based.value_gradients import (
    ADAM,
    CRITIC_PASSES,
    Draws,
    Layers,
    Learner,
    Units,
    compiled_update,
    features,
    single,
)
from don_gym.agents.policies.actor import Actor
from don_gym.agents.policies.episodes import VALIDATION_SEED, bounded, run_episodes
from don_gym.agents.policies.policy import Policy
from don_gym.envs import jax as jax_env
from don_gym.envs.setup import Setup
from don_gym.errors import InputError, positive, unknown, whole
from don_gym.progress import progress_bar

UPDATES = 300
"""By default. A task that can terminate, has set points, or whose agent picks dt gets twice as many."""
WHITE = 0.05
CHECKS, CHECK_EPISODES = 10, 48


@dataclass(frozen=True)
class Settings:
    """What ``agents.train(algo="svg", ...)`` takes.

    Attributes:
        n_envs, rollout: an update differentiates this many rollouts, of this many steps. On a clock
            slower than the task's usual one, rollouts get fewer steps by default, and there are more of them.
        lookahead: the seconds over which rewards lose a factor e, on top of the env's ``discount_rate``.
            By default a quarter of an episode.
        width: of the two hidden layers of the actor and of the critic.
        learning_rate, noise: Adam's first rate, and the first spread of the noise on actions. Both decay.
    """

    n_envs: int = 64
    rollout: int = 16
    lookahead: float | None = None
    width: int = 48
    learning_rate: float = 8e-3
    noise: float = 0.4

    @classmethod
    def checked(cls, given: dict[str, Any]) -> Self:
        """The defaults, with the user's values in their place."""
        names = [item.name for item in fields(cls)]
        for name, value in given.items():
            if name not in names:
                raise unknown("setting", name, names)
            if value is None and getattr(cls, name) is None:
                continue
            if name in ("steps", "n_envs", "rollout", "width"):
                whole(name, value)
            else:
                positive(name, value, or_zero=name == "noise")
        if given.get("n_envs", 0) % CRITIC_PASSES:
            raise InputError(f"n_envs must be a multiple of {CRITIC_PASSES}, not {given['n_envs']}.")
        return cls(**given)


def _settings_for(setup: Setup, given: dict[str, Any]) -> Settings:
    # Gradients through unstable motion grow with the time that a rollout covers, not with its steps.
    slower = setup.clock.typical / (sum(setup.rules.dt) / 2)
    fewer = int(np.clip(2 ** round(np.log2(slower)), 1, Settings.rollout // 2))
    return Settings.checked({"n_envs": Settings.n_envs * fewer, "rollout": Settings.rollout // fewer} | given)


def default_steps(setup: Setup, settings: dict[str, Any]) -> int:
    """How many model steps training takes, unless the caller says."""
    chosen = _settings_for(setup, settings)
    harder = setup.rules.terminated or setup.rules.tracked or setup.clock.agent_dt
    return UPDATES * chosen.n_envs * chosen.rollout * (2 if harder else 1)


def train_svg(
    setup: Setup, *, seed: int = 0, steps: int | None = None, progress: bool = True, **settings: Any
) -> Policy:
    """Train for ``steps`` model steps, and return the checkpoint that scored best on the model."""
    with jax.enable_x64(False):  # whatever the user's own setting is, and only on this thread
        return _train(setup, seed, steps, progress, settings)


def _train(setup: Setup, seed: int, steps: int | None, progress: bool, settings: dict[str, Any]) -> Policy:
    began, chosen, rng = time.perf_counter(), _settings_for(setup, settings), np.random.default_rng(seed)
    each = chosen.n_envs * chosen.rollout
    updates = -(-(steps or default_steps(setup, settings)) // each)
    typical = sample_states(setup, rng)
    units = _units(setup, typical, chosen.lookahead or bounded(setup).clock.horizon / 4, rng)
    env, update = _jax_form(setup, typical), compiled_update(tuple(setup.model.angles))
    learner, on_device = _first_learner(setup, units, chosen, rng), jax.device_put(single(units))

    curve: list[dict[str, float]] = []
    best, best_score = None, -np.inf
    with progress_bar("Training svg", updates, progress) as report:
        for done in range(1, updates + 1):
            left = 1 - (done - 1) / updates
            draws = _draws(
                setup, typical, chosen, chosen.noise * left, done == 1, float(units.lookahead), rng
            )
            rate = np.float32(chosen.learning_rate * (0.03 + 0.97 * left) * min(1, done / 10))
            learner = update(env, on_device, learner, draws, rate)
            if done * CHECKS // updates == (done - 1) * CHECKS // updates:
                continue
            policy = Policy._trained_on(setup, "svg", _actor(learner.actor, units), {})
            score = float(run_episodes(setup, policy, CHECK_EPISODES, VALIDATION_SEED).returns.mean())
            curve.append({"steps": done * each, "seconds": time.perf_counter() - began, "return": score})
            # Among near equals the later one wins: it has been trained with less noise.
            if best is None or score >= best_score - 1e-3 * abs(best_score):
                best, best_score = replace(policy, history={"return": score}), max(best_score, score)
            report(done, f"return {score:.4g}")
    assert best is not None
    return replace(best, history={"curve": curve, "seed": seed, "settings": vars(chosen), **best.history})


def _jax_form(setup: Setup, typical: StateDistribution) -> jax_env.JaxEnv:
    """The env without what training does not use, so that a refitted model finds its compiled code."""
    clock = setup.clock
    if clock.function:
        clock = replace(clock, function=None, low=float(typical.steps.min()), high=float(typical.steps.max()))
    rules = replace(setup.rules, starts=setup.rules.starts[:1])
    return jax.device_put(
        single(jax_env.make(replace(setup, clock=clock, rules=rules, schedules=(), noise=None)))
    )


def _units(setup: Setup, typical: StateDistribution, lookahead: float, rng: np.random.Generator) -> Units:
    rules, clock, x, angles = setup.rules, setup.clock, typical.states, setup.model.angles
    u = rules.to_input(rng.uniform(-1, 1, (len(x), rules.action_limits.shape[1])))
    context, whole_state = typical.contexts, np.hstack([x, typical.contexts])
    seen = np.clip(rules.observe(x, context), *rules.observation_limits)
    if clock.observe_dt:
        seen = np.column_stack([seen, rng.choice(typical.steps, len(x))])
    with np.errstate(all="ignore"):
        rates = rules.reward(x, u, context)[:, 0]
    if not np.isfinite(rates).all():
        at = np.argmin(np.isfinite(rates))
        raise InputError(f"The task's reward is not finite at the state {x[at]} and the input {u[at]}.")
    span, deciding = 1 / (1 / lookahead + clock.discount_rate), clock.switch_cost / clock.typical
    usual = span * (np.median(rates) - deciding)
    unit = span * (rates.std() + deciding)
    if rules.terminated:
        unit += abs(usual - rules.terminal_reward)
    is_angle, spread = np.isin(np.arange(whole_state.shape[1]), angles), spread_of(whole_state)
    return Units(
        observation=_center_and_scaling(seen, whiten=bool(rules.tracked)),
        features=_center_and_scaling(features(whole_state, tuple(angles), np), whiten=bool(rules.tracked)),
        state=np.stack([whole_state.mean(axis=0), np.where(is_angle, np.inf, spread)]),
        spread=np.where(is_angle, np.minimum(spread, 1), spread),
        value=np.array([usual, unit or 1.0]),
        lookahead=np.array(lookahead),
        reward_widths=comparison_widths(rules.reward, x, u, context),
        ending_widths=comparison_widths(rules.terminated, x) if rules.terminated else np.zeros(0),
    )


def _center_and_scaling(values: np.ndarray, whiten: bool) -> tuple[np.ndarray, np.ndarray]:
    """The mean (k,), and a matrix (k, k) that gives the columns a spread of 1, or also decorrelates them.

    A hidden state follows the outputs closely, and all that it tells lies in the small difference.
    """
    center, scaling = values.mean(axis=0), np.diag(1 / spread_of(values))
    if not whiten:
        return center, scaling
    variances, axes = np.linalg.eigh(np.cov((values - center) @ scaling, rowvar=False))
    return center, scaling @ axes / np.sqrt(np.maximum(variances, 0) + WHITE) @ axes.T


def _first_learner(setup: Setup, units: Units, settings: Settings, rng: np.random.Generator) -> Learner:
    def network(inputs: int, outputs: int) -> tuple[Layers, Any]:
        shapes = list(pairwise([inputs, settings.width, settings.width, outputs]))
        layers = [
            (gain * rng.standard_normal(shape) / shape[0] ** 0.5, 0.3 * gain * rng.standard_normal(shape[1]))
            for gain, shape in zip((1, 1, 0.01), shapes, strict=True)
        ]
        flat = jax.ShapeDtypeStruct((sum((rows + 1) * columns for rows, columns in shapes),), np.float32)
        zeros = jax.tree.map(lambda a: np.zeros(a.shape, a.dtype), jax.eval_shape(ADAM.init, flat))
        return single(layers), zeros

    actor, actor_moments = network(len(units.observation[0]), setup.action_space().shape[0])
    critic, critic_moments = network(len(units.features[0]), 1)
    x = np.zeros((settings.n_envs, len(units.spread)), np.float32)
    return jax.device_put(Learner(actor, critic, critic, actor_moments, critic_moments, x))


def _draws(
    setup: Setup,
    typical: StateDistribution,
    settings: Settings,
    noise: float,
    first: bool,
    lookahead: float,
    rng: np.random.Generator,
) -> Draws:
    shape = settings.rollout, settings.n_envs
    # Restarting at the rate of the discount visits states as often as they matter.
    restarts = np.clip(settings.rollout * setup.clock.typical / lookahead, 0.1, 0.5)
    picked = rng.integers(len(typical.states), size=(shape[0] + 1, shape[1]))
    change, n = (
        np.zeros((shape[1], len(typical.states[0]) + len(typical.contexts[0])), np.float32),
        len(typical.states[0]),
    )
    if given := setup.rules.context.previous.start:
        # From where a rollout has settled, set points and disturbances take steps of all sizes.
        change[:, n : n + given] = np.minimum(1.5 * rng.uniform(size=(shape[1], given)) ** 2, 1)
    return Draws(
        restart=first | (rng.uniform(size=settings.n_envs) < restarts),
        change=change,
        fresh=np.concatenate([typical.states[picked], typical.contexts[picked]], axis=-1, dtype=np.float32),
        dt=typical.steps[rng.integers(len(typical.steps), size=shape)].astype(np.float32),
        noise=np.float32(noise)
        * rng.standard_normal((*shape, len(setup.model.action_names) + setup.clock.agent_dt), np.float32),
    )


def _actor(layers: Layers, units: Units) -> Actor:
    arrays = [(np.array(kernel), np.array(bias)) for kernel, bias in layers]
    center, scaling = units.observation
    scale = 1 / np.linalg.norm(scaling, axis=1)
    arrays[0] = (scale[:, None] * scaling @ arrays[0][0]).astype(np.float32), arrays[0][1]
    return Actor(tuple(arrays), "tanh", True, len(arrays[-1][1]), center, scale)
