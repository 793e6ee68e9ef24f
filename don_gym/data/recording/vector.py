"""A vector env as one ``Recorder`` for each of its envs."""

from collections.abc import Callable, Iterator
from copy import deepcopy
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.vector import AutoresetMode, SyncVectorEnv, VectorEnv
from gymnasium.vector.utils import batch_space, concatenate, create_empty_array, iterate

from don_gym.data.recording.recorder import Recorder, Step
from don_gym.data.recording.wrappers import Effect, Stack, analyse
from don_gym.errors import InputError

_ATTRIBUTES = (
    "spec",
    "dt",
    "tau",
    "setup",
    "state_names",
    "action_names",
    "disturbance_names",
    "state_limits",
)


def record_vector(
    envs: VectorEnv, steps: int, act: Callable[[Any], Any], seed: int, options: dict[str, Any]
) -> tuple[Recorder, list[Step]]:
    """``steps`` steps in all, env after env so that episodes stay whole, and the first env's recorder.

    ``act`` takes a batch of observations and gives a batch of actions.
    """
    # Where the single envs are at hand, their wrappers can be looked beneath.
    singles = envs.envs if isinstance(envs, SyncVectorEnv | FromStableBaselines) else None
    if singles:
        recorders = [Recorder(env, seed=seed + i, **options) for i, env in enumerate(singles)]
        rounds = _side_by_side(envs, recorders, act)
    else:
        replays = _replays(envs, seed)
        recorders = [Recorder(env, seed=None, **options) for env in replays]
        rounds = _together(envs, recorders, act)
    taken: list[list[Step]] = [[] for _ in recorders]
    for _, (i, step) in zip(range(steps), rounds, strict=False):
        taken[i].append(step)
    return recorders[0], [step for episodes in taken for step in episodes]


class FromStableBaselines(VectorEnv):
    """Stable-Baselines3's ``VecEnv`` under Gymnasium's interface."""

    metadata: dict[str, Any] = {"autoreset_mode": AutoresetMode.SAME_STEP}  # noqa: RUF012

    def __init__(self, envs: Any) -> None:
        self._envs = inner = envs
        while hasattr(inner, "venv"):
            if type(inner).__name__ not in ("VecMonitor", "VecCheckNan", "VecVideoRecorder"):
                raise InputError(f"{type(inner).__name__} hides what its envs do. Collect from its `venv`.")
            inner = inner.venv
        self.num_envs, self.envs = envs.num_envs, getattr(inner, "envs", None)
        self.single_observation_space, self.single_action_space = envs.observation_space, envs.action_space
        self.observation_space = batch_space(envs.observation_space, envs.num_envs)
        self.action_space = batch_space(envs.action_space, envs.num_envs)
        self._inner = inner
        vars(self).update({name: inner.get_attr(name, 0)[0] for name in _ATTRIBUTES if inner.has_attr(name)})

    def _joined(self, infos: list[dict[str, Any]]) -> dict[str, Any]:
        joined: dict[str, Any] = {}
        for i, info in enumerate(infos):
            joined = self._add_info(joined, info, i)
        return joined

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> Any:
        self._envs.seed(seed)
        return self._envs.reset(), self._joined(self._inner.reset_infos)

    def step(self, actions: Any) -> Any:
        observations, rewards, dones, infos = self._envs.step(actions)
        truncated = np.array([info.get("TimeLimit.truncated", False) for info in infos])
        for i in np.flatnonzero(dones):
            last = {"final_obs": infos[i].pop("terminal_observation"), "final_info": infos[i]}
            infos[i] = self._inner.reset_infos[i] | last
        return observations, rewards, dones & ~truncated, dones & truncated, self._joined(infos)


def _batched(space: gym.Space, values: list[Any]) -> Any:
    empty: Any = create_empty_array(space, len(values))
    return concatenate(space, values, empty)


def _side_by_side(envs: VectorEnv, recorders: list[Recorder], act: Any) -> Iterator[tuple[int, Step]]:
    while True:
        for recorder in recorders:
            if recorder.over:
                recorder.reset()
        actions = act(_batched(envs.single_observation_space, [one.observation for one in recorders]))
        for i, action in enumerate(iterate(envs.action_space, actions)):
            yield i, recorders[i].step(action)


class _Replay(gym.Env):
    """Stands for one env of a vector env, and returns what that has just returned."""

    def __init__(self, envs: VectorEnv, attributes: dict[str, Any]) -> None:
        self.observation_space, self.action_space = envs.single_observation_space, envs.single_action_space
        vars(self).update(attributes)
        self.result: Any = None

    def reset(self, **_: Any) -> Any:
        return self.result

    def step(self, action: Any) -> Any:
        return self.result


def _replays(envs: VectorEnv, seed: int) -> list[gym.Env]:
    core: Any = envs.unwrapped
    found = {name: value for name in _ATTRIBUTES if (value := _attribute(core, name)) is not None}
    inner = analyse(core.envs[0] if getattr(core, "envs", None) else found.get("spec"))
    stack, name = Stack(analyse(envs).layers + inner.layers), f"The vector env {type(core).__name__}"
    advice = "Pass a single env or a plain SyncVectorEnv, where collect can look beneath wrappers."
    stack.check_steppable(name)
    stack.check_recorded(name, advice=advice)
    own = "setup" in found
    unseen = [Effect.REWARD_DRIFT, *[Effect.ACTION, Effect.OBSERVATION, Effect.HISTORY] * own]
    for layer in stack.having(*unseen) + [one for one in stack.layers if one.name == "DictInfoToList"]:
        raise InputError(f"{name} is under the {layer.name} wrapper, which hides what it does. {advice}")
    if own:
        model, rules = found["setup"].model, found["setup"].rules
        found |= {
            name: getattr(model, name, ()) for name in ("state_names", "action_names", "disturbance_names")
        }
        found |= {"last_input": None, "state_limits": rules.state_limits}
    limit = min(stack.time_limit, getattr(core, "max_episode_steps", None) or np.inf)
    observations, infos = envs.reset(seed=seed)
    replays: list[Any] = []
    for i, observation in enumerate(iterate(envs.observation_space, observations)):
        replays.append(_Replay(envs, found))
        replays[i].result = deepcopy(observation), _info_of(infos, i)
        if np.isfinite(limit):
            replays[i] = gym.wrappers.TimeLimit(replays[i], int(limit))
    return replays


def _attribute(core: Any, name: str) -> Any:
    """Of the first env. Asking a worker process for one that it lacks would end that process."""
    if not hasattr(core, "call") or not hasattr(core, "env_fns"):
        return getattr(core, name, None)
    return core.get_attr(name)[0] if core.call("has_wrapper_attr", name)[0] else None


def _info_of(infos: dict[str, Any], i: int) -> dict[str, Any]:
    return {
        key: _info_of(value, i) if isinstance(value, dict) else deepcopy(value[i])
        for key, value in infos.items()
        if not key.startswith("_") and (f"_{key}" not in infos or infos[f"_{key}"][i])
    }


def _together(envs: VectorEnv, recorders: list[Recorder], act: Any) -> Iterator[tuple[int, Step]]:
    mode = AutoresetMode(envs.metadata.get("autoreset_mode", AutoresetMode.NEXT_STEP))
    replays: list[Any] = [recorder.env.unwrapped for recorder in recorders]
    infos_before = [replay.result[1] for replay in replays]

    def restart(i: int, observation: Any, info: dict[str, Any]) -> None:
        replays[i].result, infos_before[i] = (observation, info), info
        recorders[i].reset()

    while True:
        actions = act(_batched(envs.single_observation_space, [one.observation for one in recorders]))
        observations, rewards, terminated, truncated, infos = envs.step(actions)
        shown = iterate(envs.observation_space, deepcopy(observations))
        for i, (observation, action) in enumerate(
            zip(shown, iterate(envs.action_space, actions), strict=True)
        ):
            info = _info_of(infos, i)
            if recorders[i].over:  # in next-step mode, this was the reset
                restart(i, observation, info)
                continue
            restarted = mode is AutoresetMode.SAME_STEP and (terminated[i] or truncated[i])
            last, last_info = (info["final_obs"], info["final_info"]) if restarted else (observation, info)
            if hasattr(replays[i], "setup"):
                replays[i].last_input = _input(replays[i].setup, recorders[i], action, infos_before[i])
            replays[i].result, infos_before[i] = (
                (last, rewards[i], terminated[i], truncated[i], last_info),
                info,
            )
            yield i, recorders[i].step(action)
            if restarted:
                restart(i, observation, info)
        over = np.array([recorder.over for recorder in recorders])
        if mode is AutoresetMode.DISABLED and over.any():
            observations, infos = envs.reset(options={"reset_mask": over})
            for i, observation in enumerate(iterate(envs.observation_space, deepcopy(observations))):
                if over[i]:
                    restart(i, observation, _info_of(infos, i))


def _input(setup: Any, recorder: Recorder, action: Any, info: dict[str, Any]) -> np.ndarray:
    """The physical input that one of don_gym's envs made of ``action``, with the disturbances in force."""
    low, high = np.where(np.isfinite(recorder.action_limits), recorder.action_limits, [[-1], [1]])
    unit = (2 * recorder.actions.flatten(action) - low - high) / (high - low)
    return np.append(setup.rules.to_input(unit), info.get("disturbance", []))
