"""Where a task's states lie, found by acting at random on its dynamics. It gives agents their units."""

from dataclasses import dataclass

import numpy as np

from don_gym.agents.policies.episodes import VALIDATION_SEED, RandomActions, run_episodes
from don_gym.deeponet.surrogate import Surrogate
from don_gym.envs.rules import Rules
from don_gym.envs.setup import Setup
from don_gym.errors import InputError

_EPISODES, _EACH = 64, 2048


@dataclass(frozen=True, eq=False)
class StateDistribution:
    """Typical states and steps of one setup.

    Attributes:
        states: (N, n), a mix of the task's starts, states on random trajectories, and states from all over
            the box that these and the task's ends mark out. None is terminated.
        contexts: (N, c), the disturbances, set points and previous inputs that go with them.
        steps: (K,), lengths of steps that the clock chose.
    """

    states: np.ndarray
    contexts: np.ndarray
    steps: np.ndarray


def sample_states(setup: Setup, rng: np.random.Generator) -> StateDistribution:
    """Run random actions, held for anything from one step to thirty."""
    rules, model = setup.rules, setup.model
    actions = RandomActions(setup, int(rng.integers(2**31)), np.geomspace(1, 30, _EPISODES))
    runs = run_episodes(setup, actions, _EPISODES, 2 * VALIDATION_SEED)
    boxes = rules.starts[rng.integers(len(rules.starts), size=_EACH)]
    starts = rng.uniform(boxes[:, 0], boxes[:, 1])
    visited = np.vstack([runs.state[0], runs.state[1:][runs.live & runs.in_domain]])
    picked = rng.choice(np.flatnonzero(np.isfinite(visited).all(axis=1)), _EACH)
    seen = np.vstack([runs.observation[0], runs.observation[1:][runs.live & runs.in_domain]])
    visited, seen = visited[picked], seen[picked]
    if isinstance(model, Surrogate) and model.hidden:  # made-up hidden states would mean nothing
        others = rng.choice(model.starts, _EACH)
    else:
        others = _all_over(rules, np.vstack([starts, visited]), model.angles, rng)
    states = np.vstack([starts, visited[: _EACH // 2], others])
    contexts, going = setup.sample_context(rng, len(states)), ~has_ended(rules, states)
    contexts[_EACH : _EACH + _EACH // 2] = seen[: _EACH // 2, context_columns(rules)]
    states, contexts = states[going], contexts[going]
    if not len(states):
        raise InputError("The task's `terminated` holds at every start, so there is nothing to control.")
    whole_steps = runs.live[1:] if runs.live[1:].any() else runs.live
    return StateDistribution(states, contexts, np.diff(runs.t, axis=0)[: len(whole_steps)][whole_steps])


def context_columns(rules: Rules) -> slice:
    """Where an observation shows the context. What comes before it depends on the state alone."""
    stop = len(rules.observe.outputs) - len(rules.tracked)
    return slice(stop - rules.context.size, stop)


def has_ended(rules: Rules, states: np.ndarray) -> np.ndarray:
    """Whether the task is terminated at each of ``states`` (..., n)."""
    return rules.terminated(states)[..., 0] != 0 if rules.terminated else np.zeros(states.shape[:-1], bool)


def spread_of(values: np.ndarray) -> np.ndarray:
    """The standard deviations of the columns, with a harmless stand-in for a constant one."""
    spread, size = values.std(axis=0), np.abs(values).max(axis=0)
    return np.where(spread > 1e-6 * size, spread, np.where(size > 0, size, 1.0))


def _all_over(
    rules: Rules, seen: np.ndarray, angles: tuple[int, ...], rng: np.random.Generator
) -> np.ndarray:
    """States in a box around ``seen`` that reaches to the task's ends, denser towards its middle."""
    low, middle, high = np.quantile(seen, [0.005, 0.5, 0.995], axis=0)
    box, shrink = np.stack([low, high]), np.repeat(rng.uniform(size=(_EACH, 1)) ** 0.7, len(middle), axis=1)
    for i in range(len(middle)):
        for side, sign in enumerate((-1, 1)):
            reach = np.pi if i in angles else 30 * (high[i] - low[i])
            line = np.tile(middle, (300, 1))
            line[:, i] += sign * reach * np.linspace(0, 1, len(line)) ** 2
            ended = has_ended(rules, line)
            if ended.any() and not ended[0]:
                box[side, i] = line[ended.argmax(), i]
            elif i in angles:
                box[side, i], shrink[:, i] = line[-1, i], 1
    return np.clip(
        middle + shrink * (rng.uniform(box[0], box[1], shrink.shape) - middle), *rules.state_limits
    )
