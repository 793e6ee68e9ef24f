"""Minari data sets, for offline reinforcement learning. Nothing is ever downloaded."""

import json
import os
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import gymnasium as gym
import numpy as np

from don_gym.errors import InputError
from don_gym.logs.columns import Request, check_size, require, resolve
from don_gym.logs.table import Table, counted


def find_dataset(source: str | os.PathLike[str]) -> Path | None:
    """The data folder of a Minari data set, given its folder or its id in the local store."""
    places = [Path(source).expanduser()]
    if not places[0].exists() and re.fullmatch(r"[-\w/]+-v\d+", Path(source).as_posix()):
        store = os.environ.get("MINARI_DATASETS_PATH") or Path.home() / ".minari" / "datasets"
        places.append(Path(store, source))
    folders = (folder for place in places for folder in (place / "data", place))
    return next((folder for folder in folders if (folder / "metadata.json").is_file()), None)


def open_dataset(folder: Path) -> Any:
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
    """The unwrapped env, if it is one of don_gym's. It is made from the registry, not from the file."""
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
    if env.action_space != dataset.action_space:
        raise InputError(f"{name}: a wrapper changed the actions of {spec.id}, so their inputs are unknown.")
    return env.unwrapped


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


def read_episodes(dataset: Any, request: Request) -> Table:
    """One row for each observation. An episode's last row repeats the action before it, unused."""
    name = f"Minari data set {dataset.id}"
    if request.time is not None:
        raise InputError(f"{name} has no time column. Leave out --time: steps come from info['dt'] or --dt.")
    check_size(name, dataset.total_steps)
    env = _own_env(name, dataset)
    states, actions, steps, recorded, timed = [], [], [], set(), 0
    for episode in dataset.iterate_episodes():
        if len(episode.rewards) == 0:
            continue
        infos = episode.infos or {}
        if dataset.env_spec is None and {"in_domain", "discount"} <= infos.keys():
            raise InputError(
                f"{name} comes from a don_gym env whose spec was not saved, so its actions in [-1, 1] "
                "cannot become physical inputs. Use don_gym.collect on that env."
            )
        recorded.add("state" in infos)
        timed += "dt" in infos
        states.append(_flat(infos.get("state", episode.observations)))
        action = _flat(episode.actions)
        if env is not None:
            action = np.asarray(env.to_input(action), float)
        elif isinstance(space := dataset.action_space, gym.spaces.Box):
            action = np.clip(action, space.low.ravel(), space.high.ravel())
        if len(states[-1]) != len(action) + 1 or len(recorded) > 1:
            raise InputError(
                f"{name}, episode {episode.id}: the state is not recorded at the reset and every step."
            )
        actions.append(np.vstack([action, action[-1:]]))
        step = _steps(name, episode, request.dt)
        steps.append(np.append(step, step[-1]))
    if not states:
        raise InputError(f"{name} has no steps.")

    state, action, dt = np.vstack(states), np.vstack(actions), np.concatenate(steps)[:-1]
    physical = env if recorded == {True} else None
    state_names, picked = _pick(
        name, request.state, getattr(physical, "state_names", ()), "x", state.shape[1]
    )
    action_names, inputs = _pick(name, request.action, getattr(env, "action_names", ()), "u", action.shape[1])
    limits = getattr(physical, "state_limits", None)
    notes = []
    if timed and request.dt is not None:
        notes.append(f"{name}: used the recorded info['dt'] in {counted(timed, 'episode')}, and not --dt.")
    if env is not None and physical is None:
        notes.append(f"{name}: info['state'] is not recorded, so the observations serve as the state.")
    state, action = (np.where(np.isfinite(values), values, np.nan) for values in (state, action))
    return Table(
        name,
        time=np.append(0, np.cumsum(dt)),
        written_time=None,
        state=state[:, picked],
        action=action[:, inputs],
        line=np.arange(len(state)),
        time_name=None,
        state_names=state_names,
        action_names=action_names,
        disturbance=np.zeros((len(state), 0)),
        disturbance_names=(),
        dt=dt,
        restarts=tuple(np.cumsum([len(rows) for rows in states])[:-1].tolist()),
        place="index",
        notes=tuple(notes),
        limits=None if limits is None else np.asarray(limits, float)[:, picked],
    )


def _pick(
    name: str, wanted: tuple[str, ...], known: tuple[str, ...], prefix: str, count: int
) -> tuple[tuple[str, ...], list[int]]:
    """Names and columns: all by default, else those asked for. A full list of new names renames them."""
    labels = tuple(known) or tuple(f"{prefix}{i}" for i in range(count))
    if not wanted or (not known and len(wanted) == count and not set(wanted) & set(labels)):
        return wanted or labels, list(range(count))
    return wanted, list(resolve(name, wanted, labels).values())
