"""Turns a fitted model into the twin of the env that its data came from."""

from dataclasses import replace
from typing import Any

import gymnasium as gym
import numpy as np

from don_gym.data.original import Original
from don_gym.data.spaces import Columns
from don_gym.data.transitions import Transitions
from don_gym.deeponet.surrogate import Surrogate
from don_gym.errors import InputError
from don_gym.twins.formula import Formula, columns_of, slots
from don_gym.twins.regression import Regression
from don_gym.twins.reward import learn_reward
from don_gym.twins.search import FOLDS, folds, search
from don_gym.twins.termination import learn_termination
from don_gym.twins.twin import Twin, twin_of
from don_gym.twins.verdict import warnings_about

_MOST_STARTS = 512
_SHORTEST_LIMIT = 20
"""Shorter episodes are often of one length by chance."""


def learn_task(data: Transitions, model: Surrogate, start: Surrogate | None = None) -> Surrogate:
    """``model`` with a learned reward and termination, and their errors in ``held_out``.

    Args:
        start: a twin of fewer of the same steps, which makes this much quicker. By default ``model``.
    """
    if data.reward is None:
        raise InputError("These data have no rewards, so no task can be learned from them.")
    start, p = start or model, data.state.shape[1]
    periodic, angles = model.periods[:p] > 0, _angles(data, model.periods[:p])
    earlier = (
        twin_of(start) if start.input_names == model.input_names and "reward" in start.held_out else None
    )
    earlier = earlier if earlier and np.array_equal(earlier.angles, angles) else None
    u = data.inputs if data.offsets is None else data.inputs.mean(axis=1)
    ended = np.zeros(len(data), bool) if data.terminated is None else data.terminated
    original, starts = _original(data, model), _starts(data, ended)
    paid_at_end = ended
    if limit := _time_limit_in(data, ended):
        original, ended = replace(original, horizon=limit), np.zeros_like(ended)
    points = np.stack([columns_of(angles, x, u) for x in (data.state, data.next_state)])

    states_only = points.copy()
    states_only[..., 1 + p : 1 + p + u.shape[1]] = 0
    ends, ends_record = learn_termination(
        states_only,
        ended,
        columns_of(angles, starts, 0 * u[0]),
        periodic,
        (earlier.ends, start.held_out["termination"]) if earlier and earlier.ends else None,
    )
    reward = learn_reward(
        points,
        data.dt,
        data.reward,
        paid_at_end,
        periodic,
        float(np.mean(original.dt)),
        (earlier.rewards, start.held_out["reward"]) if earlier else None,
    )
    held_out: dict[str, Any] = {"reward": reward.held_out, "termination": ends_record}
    shown: tuple[Formula, ...] = ()
    if data.observation is not None and data.original is not None:
        states_only[1, :, 1 + p + len(data.action_names) : 1 + p + u.shape[1]] = data.disturbance
        shown, held_out["observation"] = _learn_observation(states_only[1], data.observation, periodic)
    starts = _with_hidden(starts, model)
    sizes = u.shape[1], len(data.disturbance_names)
    twin = Twin(original, starts, angles, reward.formula, reward.terminal, ends, shown, *sizes)
    stale = warnings_about(model.held_out)
    kept = [warning for warning in model.held_out.get("warnings", ()) if warning not in stale]
    held_out["warnings"] = [*kept, *warnings_about(held_out)]
    return replace(model, twin=twin.pack(), held_out=model.held_out | held_out)


def _angles(data: Transitions, periods: np.ndarray) -> np.ndarray:
    """See ``columns_of``. An angle is reported within one turn if it jumps, or if its bounds span one."""
    angles = np.stack([2 * np.pi / np.where(periods > 0, periods, 2 * np.pi), 0 * periods, 0 * periods])
    for i, period in zip(np.flatnonzero(periods), periods[periods > 0], strict=True):
        values = np.append(data.state[:, i], data.next_state[:, i])
        bounds = (-np.inf, np.inf) if data.limits is None else data.limits[:, i]
        if abs(bounds[1] - bounds[0] - period) < 1e-3 * period:
            angles[1:, i] = period, np.mean(bounds)
        elif np.ptp(values) < 1.01 * period and np.abs(data.next_state - data.state)[:, i].max() > period / 2:
            angles[1:, i] = period, period / 2 * np.round((values.min() + values.max()) / period)
    return angles


def _original(data: Transitions, model: Surrogate) -> Original:
    """The env as the data describe it. Where they do not, it shows the state and takes the inputs."""
    p, m, original = data.state.shape[1], len(data.action_names), data.original
    states = gym.spaces.Box(-np.inf, np.inf, (p,), np.float32)
    if original is None:
        limits = model.domain[:, len(model.state_names) :][:, :m]
        low, high = limits.astype(np.float32)
        actions, dt = Columns(gym.spaces.Box(low, high), "u"), (float(data.dt.min()), float(data.dt.max()))
        return Original("the data", actions, Columns(states), dt, 200 * float(np.mean(dt)), limits, limits)
    if original.actions.size != m:
        raise InputError(
            f"{original.name} takes {original.actions.size} action columns, but the data have {m}."
        )
    if original.observe is not None:
        sound = original.observe.inputs == p + len(data.disturbance_names)
    else:
        sound = original.observations.size == (p if data.observation is None else data.observation.shape[1])
    return original if sound else replace(original, observations=Columns(states), observe=None)


def _time_limit_in(data: Transitions, ended: np.ndarray) -> float | None:
    """The seconds after which every episode terminates, for an env that reports its time limit that way."""
    last = np.flatnonzero(ended)
    if (
        len(last) < 2
        or last[0] + 1 < _SHORTEST_LIMIT
        or (data.truncated is not None and (data.truncated & ~ended).any())
    ):
        return None
    lengths = np.diff(np.append(0, data.dt.cumsum()[last]))
    return float(f"{lengths[0]:.12g}") if np.ptp(lengths) < 1e-6 * lengths[0] else None


def _starts(data: Transitions, ended: np.ndarray) -> np.ndarray:
    starts = data.starts
    if starts is None:
        over = ended if data.truncated is None else ended | data.truncated
        starts = data.state[np.append(True, over[:-1])]
    return starts[np.linspace(0, len(starts) - 1, min(len(starts), _MOST_STARTS)).astype(int)]


def _with_hidden(starts: np.ndarray, model: Surrogate) -> np.ndarray:
    """Hidden states cannot be made up: each start borrows them from the nearest state in the data."""
    p = starts.shape[1]
    if not model.hidden:
        return starts
    distance = np.linalg.norm((starts[:, None] - model.starts[:, :p]) / model.scaling.spread[:p], axis=-1)
    return np.hstack([starts, model.starts[distance.argmin(axis=1), p:]])


def _learn_observation(
    columns: np.ndarray, observation: np.ndarray, periodic: np.ndarray
) -> tuple[tuple[Formula, ...], dict[str, Any]]:
    """A formula for each entry, and the worst held-out error relative to an entry's spread."""
    rows, formulas, errors = len(columns), [], [0.0]
    unseen, ones = folds(rows) == FOLDS - 1, np.ones((rows, 1))
    for entry in observation.T:
        problem = Regression(columns[None], ones[None], ones, entry)
        fit = problem[~unseen].solve(search(problem, periodic, slots(0), ~unseen, np.zeros(rows, bool)))
        if unseen.any() and entry.std() > 0:
            errors.append(float(np.sqrt(np.mean(problem[unseen].residual(fit) ** 2)) / entry.std()))
        formulas.append(Formula(fit.terms, problem.weights(fit), fit.coefficients[:1]))
    return tuple(formulas), {"relative_error": max(errors)}
