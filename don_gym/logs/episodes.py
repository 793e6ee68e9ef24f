"""Minari data sets, for offline reinforcement learning. Nothing is ever downloaded."""

import json
import math
import os
import re
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import gymnasium as gym
import numpy as np

from don_gym.data.original import Original
from don_gym.data.recording.recorder import Recorder, Step
from don_gym.data.recording.wrappers import analyse
from don_gym.data.spaces import action_columns, observation_columns
from don_gym.data.transitions import Transitions
from don_gym.errors import InputError
from don_gym.logs.columns import Request, check_size, counted, require, resolve


def find_dataset(source: Any) -> Any:
    """The Minari data set that ``source`` is, or whose folder or local id it gives; else ``None``."""
    if not isinstance(source, str | os.PathLike):
        return source if hasattr(source, "iterate_episodes") else None
    places = [Path(source).expanduser()]
    if not places[0].exists() and re.fullmatch(r"[-\w/]+-v\d+", Path(source).as_posix()):
        store = os.environ.get("MINARI_DATASETS_PATH") or Path.home() / ".minari" / "datasets"
        places.append(Path(store, source))
    folders = (folder for place in places for folder in (place / "data", place))
    return next((_open(folder) for folder in folders if (folder / "metadata.json").is_file()), None)


def _open(folder: Path) -> Any:
    """The ``MinariDataset`` in a data folder."""
    minari = require("minari", "don_gym[minari]", str(folder))
    # Without saved spaces Minari would make the env, and so call whatever function the file names.
    if (
        not {"observation_space", "action_space"}
        <= json.loads((folder / "metadata.json").read_bytes()).keys()
    ):
        raise InputError(f"{folder} is no Minari data set with saved observation and action spaces.")
    return minari.MinariDataset(folder)


def _flat(values: Any) -> np.ndarray:
    """The entries (T, k) of a Box, Discrete, Dict or Tuple space."""
    if isinstance(values, Mapping):
        values = tuple(values[key] for key in sorted(values))
    if isinstance(values, tuple):
        return np.hstack([_flat(part) for part in values])
    return np.asarray(values, float).reshape(len(values), -1)


def _own_env(name: str, dataset: Any) -> Any:
    """The env, if it is one of don_gym's. It is made from the registry, not from the file."""
    spec = dataset.env_spec
    known = gym.registry.get(spec.id) if spec else None
    if known is None or not str(known.entry_point).startswith("don_gym."):
        return None
    try:
        env = gym.make(known.id, **spec.kwargs)
    except (InputError, TypeError) as error:
        raise InputError(
            f"{name}: its actions need {spec.id} to become physical inputs, but: {error}"
        ) from None
    env.close()
    if getattr(env.unwrapped, "disturbance_names", ()):
        raise InputError(
            f"{name} does not record the disturbances of {spec.id}. Use don_gym.collect on that env."
        )
    if env.action_space != dataset.action_space:
        raise InputError(f"{name}: a wrapper changed the actions of {spec.id}, so their inputs are unknown.")
    return env


def _steps(name: str, episode: Any, dt: float | None) -> np.ndarray:
    count, recorded = len(episode.rewards), (episode.infos or {}).get("dt")
    if recorded is None and dt is None:
        raise InputError(
            f"{name} records no info['dt'] (see Minari's record_infos). Give the step with --dt."
        )
    if recorded is None:
        return np.full(count, dt)
    # The first entry belongs to the reset.
    steps = np.asarray(recorded, float).ravel()[-count:]
    if len(recorded) not in (count, count + 1) or not (np.isfinite(steps) & (steps > 0)).all():
        raise InputError(f"{name}, episode {episode.id}: info['dt'] must be positive at each step.")
    return steps


def read_episodes(dataset: Any, request: Request) -> Transitions:
    """Every step, with one run for each episode. Unless columns are picked, enough is kept to make a twin."""
    name = f"Minari data set {dataset.id}"
    if request.time:
        raise InputError(f"{name} has no time column. Leave out --time: steps come from info['dt'] or --dt.")
    check_size(
        name,
        dataset.total_steps,
        size=8.0 * dataset.total_steps * gym.spaces.flatdim(dataset.observation_space),
    )
    own, notes = _own_env(name, dataset), []
    try:
        spaces = (
            observation_columns(dataset.observation_space, name),
            action_columns(dataset.action_space, name),
        )
    except InputError as error:
        spaces, notes = None, [f"{error} So no twin can be made of it."]
    flat_observation, flat_action = (_flat, _flat) if spaces is None else (space.flatten for space in spaces)

    episodes: list[tuple[np.ndarray, ...]] = []
    recorded, timed = set(), 0
    for episode in (episode for episode in dataset.iterate_episodes() if len(episode.rewards)):
        infos = episode.infos or {}
        if dataset.env_spec is None and {"in_domain", "discount"} <= infos.keys():
            raise InputError(
                f"{name} comes from a don_gym env whose spec was not saved, so its actions in [-1, 1] "
                "cannot become physical inputs. Use don_gym.collect on that env."
            )
        if not episodes:
            analyse(dataset.env_spec).check_recorded(name, state_recorded="state" in infos)
        recorded.add("state" in infos)
        timed += "dt" in infos
        seen, action = flat_observation(episode.observations), flat_action(episode.actions)
        state = _flat(infos["state"]) if "state" in infos else seen
        if own is not None:
            action = np.asarray(own.unwrapped.to_input(episode.actions), float)
        elif spaces is not None:
            action = np.clip(action, *spaces[1].limits)
        if len(state) != len(action) + 1 or len(recorded) > 1:
            raise InputError(
                f"{name}, episode {episode.id}: the state is not recorded at the reset and every step."
            )
        outcome = (
            episode.rewards,
            episode.terminations,
            episode.truncations,
            np.full(len(action), len(episodes)),
        )
        episodes.append(
            (state[:-1], action, _steps(name, episode, request.dt), state[1:], seen[1:], *outcome)
        )
    if not episodes:
        raise InputError(f"{name} has no steps.")

    columns = [np.concatenate(column) for column in zip(*episodes, strict=True)]
    whole = np.all(
        [np.isfinite(column).reshape(len(column), -1).all(axis=1) for column in columns[:5]], axis=0
    )
    x, u, dt, reached, seen, reward, terminated, truncated, run = (column[whole] for column in columns)
    physical = recorded == {True}
    core = own.unwrapped if own is not None else None
    state_names = () if spaces is None or physical else spaces[0].names
    data = Transitions(
        x,
        u,
        dt,
        reached,
        run=run + np.cumsum(~whole)[whole],
        limits=core.state_limits if core and physical else None,
        state_names=core.state_names if core and physical else state_names,
        action_names=core.action_names if core else spaces[1].names if spaces else (),
    )
    if not whole.all():
        notes.append(f"{name}: left out {counted((~whole).sum(), 'step')} with values that are not finite.")
    if timed and request.dt is not None:
        notes.append(f"{name}: used the recorded info['dt'] in {counted(timed, 'episode')}, and not --dt.")
    if core and not physical:
        notes.append(f"{name}: info['state'] is not recorded, so the observations serve as the state.")
    picked = _picked(name, data, request.spelled(()))
    if spaces is None or not (np.array_equal(picked.state, x) and np.array_equal(picked.action, u)):
        return replace(picked, notes=tuple(notes))
    starts = np.array([episode[0][0] for episode in episodes])
    return replace(
        picked,
        notes=tuple(notes),
        reward=reward if np.isfinite(reward).all() else None,
        terminated=terminated,
        truncated=truncated,
        starts=starts[np.isfinite(starts).all(axis=1)],
        observation=seen if physical and not core else None,
        original=_original(dataset, own, data, physical),
    )


def _original(dataset: Any, own: Any, data: Transitions, physical: bool) -> Original | None:
    if own is not None:
        step = Step(data.state[0].tolist(), data.action[0].tolist(), data.dt.mean(), [], 0.0)
        return Recorder(own).original([step]) if physical else None
    # The collector also truncates the episode that it stops in, so only the spec knows the time limit.
    steps = analyse(dataset.env_spec).time_limit if dataset.env_spec else math.inf
    return Original.of(
        dataset.env_spec.id if dataset.env_spec else dataset.id,
        dataset.action_space,
        dataset.observation_space,
        dt=(data.dt.min(), data.dt.max()),
        horizon=float(f"{steps * data.dt.mean():.12g}"),
        actions=data.action,
    )


def _picked(name: str, data: Transitions, request: Request) -> Transitions:
    """The columns asked for, all by default. Disturbances are picked from the state."""

    def pick(
        wanted: tuple[str, ...], labels: tuple[str, ...], prefix: str
    ) -> tuple[tuple[str, ...], list[int]]:
        numbered = tuple(f"{prefix}{i}" for i in range(len(labels)))
        renames = labels == numbered and len(wanted) == len(labels) and set(wanted).isdisjoint(labels)
        if not wanted or renames:
            return wanted or labels, list(range(len(labels)))
        return wanted, list(
            resolve(name, wanted, numbered if set(wanted) <= set(numbered) else labels).values()
        )

    moved = list(resolve(name, request.disturbance, data.state_names).values())
    rest = tuple(label for i, label in enumerate(data.state_names) if i not in moved)
    state_names, states = pick(request.state or rest, data.state_names, "x")
    action_names, actions = pick(request.action, data.action_names, "u")
    return replace(
        data,
        state=data.state[:, states],
        next_state=data.next_state[:, states],
        action=data.action[:, actions],
        disturbance=data.state[:, moved],
        limits=None if data.limits is None else data.limits[:, states],
        state_names=state_names,
        action_names=action_names,
        disturbance_names=request.disturbance,
    )
