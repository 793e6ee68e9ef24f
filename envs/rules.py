"""A task made concrete for one model: every default filled in, every formula traced, all plain data."""

from dataclasses import asdict, dataclass, fields
from typing import Any

import numpy as np

from don_gym.compute.program import Program
from don_gym.compute.trace import trace
from don_gym.deeponet.surrogate import Surrogate
from don_gym.envs.task import Box, Task
from don_gym.errors import InputError, finite, positive
from don_gym.systems.system import System

_NO_BOUND = 1e30  # checkers want finite spaces
_DRAWS = 4096


@dataclass(frozen=True, eq=False)
class Rules:
    """What the envs and agents know of a task. Limits are (2, k) arrays: the lows, then the highs."""

    reward: Program
    """Of the state and the input."""
    observe: Program
    """Of the state."""
    terminated: Program | None
    """Of the state."""
    terminal_reward: float
    starts: np.ndarray
    """(k, 2, n): an episode picks one of these boxes, and starts uniformly inside it."""
    action_limits: np.ndarray
    observation_limits: np.ndarray
    state_limits: np.ndarray
    dt: tuple[float, float]
    horizon: float

    def to_input(self, action: Any, xp: Any = np) -> Any:
        """The physical inputs (..., m) of actions (..., m or more), which are clipped to ±1."""
        low, high = self.action_limits
        return (high + low) / 2 + (high - low) / 2 * xp.clip(action[..., : len(low)], -1, 1)

    def pack(self) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
        """The rules as a JSON header and named arrays, for a policy's file."""
        arrays = {name: value for name, value in vars(self).items() if isinstance(value, np.ndarray)}
        return {name: value for name, value in asdict(self).items() if name not in arrays}, arrays

    @classmethod
    def unpack(cls, header: dict[str, Any], arrays: dict[str, np.ndarray]) -> "Rules":
        """The inverse of ``pack``."""
        values: dict[str, Any] = {item.name: (header | arrays)[item.name] for item in fields(cls)}
        for name in ("reward", "observe", "terminated"):
            values[name] = values[name] and Program.unpack(values[name])
        values["dt"] = tuple(values["dt"])
        return cls(**values)


def step_range(dt: Any) -> tuple[float, float]:
    """A number or a pair as a checked (low, high) pair."""
    pair = dt if isinstance(dt, tuple | list) or np.ndim(dt) == 1 else (dt, dt)
    if len(pair) != 2:
        raise InputError(f"dt must be a number, a (low, high) pair or a function of (rng, t), not {dt!r}.")
    low, high = (positive("dt", value) for value in pair)
    if low > high:
        raise InputError(f"dt's pair must be (low, high), not {dt!r}.")
    return low, high


def rules_for(task: Task, model: Surrogate | System) -> Rules:
    """Fit ``task`` to ``model``, or say why they do not fit."""
    n, m = len(model.state_names), len(model.action_names)
    learned = model if isinstance(model, Surrogate) else None
    seen = n - learned.hidden if learned else n
    for name in ("dt", "start", *["action_limits"] * bool(m)):
        if learned is None and getattr(task, name) is None:
            raise InputError(
                f"Known equations have no data to take defaults from, so the task needs `{name}`."
            )
    starts = _starts(task, learned, seen)

    limits = np.outer([-np.inf, np.inf], np.ones(n))
    action_limits, dt = np.zeros((2, 0)), task.dt
    if learned:
        covered = np.stack([np.fmin(learned.domain[0, :n], starts.min((0, 1))), learned.domain[1, :n]])
        covered[1] = np.fmax(covered[1], starts.max((0, 1)))
        limits = covered + np.outer([-10, 10], np.fmax(covered[1] - covered[0], learned.scaling.spread))
        limits[:, learned.angles] = [[-np.inf], [np.inf]]
        action_limits = learned.domain[:, n:]
        dt = (learned.max_step / 2, learned.max_step) if dt is None else dt
    if task.state_limits is not None:
        limits[:, :seen] = _box("state_limits", task.state_limits, seen, "states")
    if learned:
        limits = np.stack([np.fmax(limits[0], learned.limits[0]), np.fmin(limits[1], learned.limits[1])])
    if task.action_limits is not None:
        action_limits = finite("action_limits", _box("action_limits", task.action_limits, m, "inputs"))

    def usual(x: Any) -> list[Any]:
        return [
            entry
            for i in range(seen)
            for entry in ((np.cos(x[i]), np.sin(x[i])) if i in model.angles else (x[i],))
        ]

    chosen, ends = task.observe or usual, task.terminated
    observe = _observation(chosen, seen, n)
    shown = len(observe.outputs) - (n - seen)
    bounds = np.outer([-np.inf, np.inf], np.ones(shown))
    if task.observation_limits is not None:
        bounds = _box("observation_limits", task.observation_limits, shown, "observed values")
    elif task.observe is None:
        bounds = np.hstack([[[-1, -1], [1, 1]] if i in model.angles else limits[:, [i]] for i in range(seen)])
    low, high = step_range(dt)
    return Rules(
        reward=_single(
            trace(lambda x, u: task.reward(x[:seen], u), n, m, name="The task's reward"), "reward"
        ),
        observe=observe,
        terminated=_single(trace(lambda x: ends(x[:seen]), n, name="The task's terminated"), "terminated")
        if ends
        else None,
        terminal_reward=float(finite("terminal_reward", task.terminal_reward)),
        starts=starts,
        action_limits=action_limits,
        observation_limits=np.clip(np.hstack([bounds, limits[:, seen:]]), -_NO_BOUND, _NO_BOUND),
        state_limits=limits,
        dt=(low, high),
        horizon=100 * (low + high) if task.horizon is None else task.horizon,
    )


def _observation(observe: Any, seen: int, states: int) -> Program:
    def with_hidden(x: Any) -> list[Any]:
        shown = observe(x[:seen])
        return [*(shown if isinstance(shown, list | tuple) else [shown]), x[seen:]]

    return trace(with_hidden, states, name="The task's observe")


def _single(program: Program, name: str) -> Program:
    if len(program.outputs) != 1:
        raise InputError(f"The task's {name} must return one value, not {len(program.outputs)}.")
    return program


def _box(name: str, box: Box, size: int, of: str) -> np.ndarray:
    try:
        low, high = (np.asarray(side, float) for side in box)
    except (TypeError, ValueError):
        raise InputError(f"The task's {name} must be a (low, high) pair, not {box!r}.") from None
    for side in (low, high):
        if side.shape not in ((), (size,)):
            raise InputError(
                f"The model has the wrong dimensions for this task: it has {size} {of}, "
                f"but the task's {name} has {side.size}."
            )
    if not (low <= high).all():
        raise InputError(f"The task's {name} must be (low, high) with low at most high, not {box!r}.")
    return np.stack([np.broadcast_to(side, size) for side in (low, high)])


def _starts(task: Task, model: Surrogate | None, seen: int) -> np.ndarray:
    if task.start is None:
        assert model is not None
        return np.stack([model.starts] * 2, axis=1)
    if callable(task.start):
        rng = np.random.default_rng(0)
        drawn = finite("The task's start", [np.ravel(task.start(rng)) for _ in range(_DRAWS)])
        _box("start", (drawn[0], drawn[0]), seen, "states")
        boxes = np.stack([drawn] * 2, axis=1)
    else:
        boxes = finite("The task's start", _box("start", task.start, seen, "states"))[None]
    if model is None or not model.hidden:
        return boxes
    # Hidden states cannot be made up: each start borrows them from a like state in the data.
    points = np.random.default_rng(0).uniform(boxes[:, 0], boxes[:, 1], (_DRAWS, seen))
    distance = np.linalg.norm(
        (points[:, None] - model.starts[:, :seen]) / model.scaling.spread[:seen], axis=-1
    )
    return np.stack([np.hstack([points, model.starts[distance.argmin(axis=1), seen:]])] * 2, axis=1)
