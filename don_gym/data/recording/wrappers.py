"""What an env's wrappers do to its steps, found before any step is taken."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from enum import Enum, auto
from typing import Any, NamedTuple

import gymnasium as gym
from gymnasium.envs.registration import EnvSpec

from don_gym.errors import InputError


class Effect(Enum):
    """What a wrapper changes."""

    NOTHING = auto()
    TIME_LIMIT = auto()
    AUTORESET = auto()
    VIDEO = auto()
    """Nothing in a step, but every reset is recorded or shown."""
    OBSERVATION = auto()
    """The observation becomes a fixed function of the one beneath."""
    HISTORY = auto()
    """The observation also holds earlier ones, or the count of steps."""
    HIDES_STATE = auto()
    """The observation is late, coarse or a picture, or its scale drifts."""
    ACTION_RANGE = auto()
    """The action's bounds move, and the ends of the new range stand for the ends of the old."""
    ACTION = auto()
    STICKY = auto()
    REPEAT = auto()
    REWARD = auto()
    REWARD_DRIFT = auto()
    TENSORS = auto()
    """Observations and actions are another library's arrays."""
    UNKNOWN = auto()


_WRAPPERS = {
    Effect.NOTHING: "OrderEnforcing PassiveEnvChecker RecordEpisodeStatistics AddWhiteNoise ObstructView "
    "JaxToNumpy DictInfoToList Monitor",
    Effect.TIME_LIMIT: "TimeLimit",
    Effect.AUTORESET: "Autoreset",
    Effect.VIDEO: "RecordVideo HumanRendering RenderCollection",
    Effect.OBSERVATION: "ObservationWrapper VectorObservationWrapper TransformObservation DtypeObservation "
    "FilterObservation FlattenObservation RescaleObservation ReshapeObservation",
    Effect.HISTORY: "FrameStackObservation TimeAwareObservation",
    Effect.HIDES_STATE: "NormalizeObservation DelayObservation DiscretizeObservation AddRenderObservation "
    "GrayscaleObservation ResizeObservation MaxAndSkipObservation AtariPreprocessing",
    Effect.ACTION_RANGE: "RescaleAction ClipAction",
    Effect.ACTION: "ActionWrapper VectorActionWrapper TransformAction DiscretizeAction",
    Effect.STICKY: "StickyAction",
    Effect.REPEAT: "RepeatAction",
    Effect.REWARD: "RewardWrapper VectorRewardWrapper TransformReward ClipReward",
    Effect.REWARD_DRIFT: "NormalizeReward",
    Effect.TENSORS: "ArrayConversion NumpyToTorch JaxToTorch",
}
EFFECTS = {name: effect for effect, names in _WRAPPERS.items() for name in names.split()}
"""By class name, which is all that a saved ``EnvSpec`` has."""
_REPEATS = {
    "RepeatAction": "num_repeats",
    "MaxAndSkipObservation": "skip",
    "AtariPreprocessing": "frame_skip",
}

_UNRECORDED = {
    Effect.STICKY: "the recorded actions are not always those that the env took",
    Effect.REPEAT: "a recorded step is several of the env's, and its length is not recorded",
    Effect.HIDES_STATE: "the recorded observations are no fixed function of the env's state",
    Effect.AUTORESET: "resets may be recorded as steps",
}


class Layer(NamedTuple):
    """One wrapper."""

    name: str
    effect: Effect
    steps: int = 1
    """How many steps beneath make one of its own, or for a time limit, an episode."""
    wrapper: Any = None
    """None if it is known only from a spec."""


@dataclass(frozen=True)
class Stack:
    """An env's wrappers, the outermost first."""

    layers: tuple[Layer, ...]

    def having(self, *effects: Effect) -> list[Layer]:
        """The layers with one of these effects, the outermost first."""
        return [layer for layer in self.layers if layer.effect in effects]

    @property
    def repeats(self) -> int:
        """The most true steps that one step of the wrapped env takes."""
        return _repeats(self.layers)

    @property
    def time_limit(self) -> float:
        """An episode's length in true steps, infinite without a ``TimeLimit``."""
        limits = (
            layer.steps * _repeats(self.layers[i + 1 :])
            for i, layer in enumerate(self.layers)
            if layer.effect is Effect.TIME_LIMIT
        )
        return min(limits, default=math.inf)

    def check_steppable(self, name: str) -> None:
        """Refuse an env whose steps cannot be made into transitions, even by looking beneath its wrappers."""
        for layer in self.having(Effect.TENSORS):
            raise InputError(f"don_gym works with NumPy arrays. Take the {layer.name} wrapper off {name}.")
        for i, layer in enumerate(self.layers):
            if layer.effect is Effect.STICKY and _repeats(self.layers[:i]) > 1:
                raise InputError(
                    f"{name} repeats its steps outside StickyAction, so the action can change in the middle "
                    "of a step. Put StickyAction on the outside."
                )

    def check_recorded(self, name: str, *, state_recorded: bool = False, advice: str = "") -> None:
        """Refuse steps that were recorded from outside the wrappers, if they are not what the env did.

        Args:
            state_recorded: whether the state is known apart from the observations.
        """
        for layer in self.layers:
            repeating = layer.steps > 1 and layer.effect is not Effect.TIME_LIMIT
            effect = Effect.REPEAT if repeating else layer.effect
            if effect in _UNRECORDED and not (state_recorded and effect is Effect.HIDES_STATE):
                raise InputError(
                    f"{name} is under the {layer.name} wrapper, so {_UNRECORDED[effect]}. "
                    + (advice or "don_gym.collect on the env itself can look beneath that wrapper.")
                )


def analyse(env: gym.Env | gym.vector.VectorEnv | EnvSpec | None) -> Stack:
    """The wrappers of an env, those around a vector env, or those that a spec lists."""
    if not isinstance(env, EnvSpec):
        return Stack(tuple(map(_of_wrapper, _wrappers(env))))
    layers = [_layer(spec.name, spec.name, spec.kwargs or {}) for spec in reversed(env.additional_wrappers)]
    if env.max_episode_steps:
        layers.append(Layer("TimeLimit", Effect.TIME_LIMIT, env.max_episode_steps))
    return Stack(tuple(layers))


def _wrappers(env: Any) -> Iterator[Any]:
    while isinstance(env, gym.Wrapper | gym.vector.VectorWrapper):
        yield env
        env = env.env


def _of_wrapper(wrapper: Any) -> Layer:
    known = (
        base.__name__
        for base in type(wrapper).__mro__
        if base.__name__ in EFFECTS and base.__module__.startswith(("gymnasium.", "stable_baselines3."))
    )
    settings = {name.lstrip("_"): value for name, value in vars(wrapper).items()}
    return _layer(type(wrapper).__name__, next(known, ""), settings)._replace(wrapper=wrapper)


def _layer(name: str, kind: str, settings: dict[str, Any]) -> Layer:
    effect = EFFECTS.get(kind, Effect.UNKNOWN)
    count = int(settings.get("max_episode_steps" if kind == "TimeLimit" else _REPEATS.get(kind, ""), 1))
    if settings.get("update_running_mean") is False:
        effect = {Effect.HIDES_STATE: Effect.OBSERVATION, Effect.REWARD_DRIFT: Effect.REWARD}.get(
            effect, effect
        )
    idle = (
        (kind == "DelayObservation" and settings.get("delay") == 0)
        or (kind == "StickyAction" and settings.get("repeat_action_probability") == 0)
        or (kind == "RepeatAction" and count == 1)
        or getattr(settings.get("target_xp"), "__name__", "") in ("numpy", "array_api_compat.numpy")
    )
    return Layer(name, Effect.NOTHING if idle else effect, count)


def _repeats(layers: tuple[Layer, ...]) -> int:
    return math.prod(layer.steps for layer in layers if layer.effect is not Effect.TIME_LIMIT)
