"""A task made concrete for one model: every default filled in, every formula traced, all plain data."""

import math
from dataclasses import asdict, dataclass, field, fields, replace
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from gymnasium.spaces import Box

from don_gym.compute.program import Program
from don_gym.compute.trace import trace
from don_gym.data.original import Original
from don_gym.data.spaces import Columns
from don_gym.deeponet.surrogate import Surrogate
from don_gym.envs import tracking
from don_gym.envs.ranges import checked_box, start_boxes, state_limits, unbounded, widened
from don_gym.envs.ranges import step_range as step_range
from don_gym.envs.task import Task
from don_gym.errors import InputError, finite, positive
from don_gym.systems.system import System

if TYPE_CHECKING:
    from don_gym.twins import Twin

_NO_BOUND = 1e30  # checkers want finite spaces
_PROGRAMS = "reward", "observe", "terminated", "potential"


class Context(NamedTuple):
    """Where each part lies in the *context*: the vector of all that an agent is told besides the state."""

    disturbances: slice
    setpoints: slice
    previous: slice
    """The physical input of the last step, without the disturbances."""
    size: int

    def __hash__(self) -> int:  # slices have none before Python 3.12
        return hash((self.disturbances.stop, self.setpoints.stop, self.size))

    @classmethod
    def of(cls, disturbances: int, setpoints: int, previous: int) -> "Context":
        """The layout for parts of these sizes."""
        a, b, c = disturbances, disturbances + setpoints, disturbances + setpoints + previous
        return cls(slice(0, a), slice(a, b), slice(b, c), c)


@dataclass(frozen=True, eq=False)
class Rules:
    """What the envs and agents know of a task. Limits are (2, k) arrays: the lows, then the highs.

    Below, x is the state (n,), u the physical input (m,) that the agent sets, and c the context, which may
    be empty.
    """

    reward: Program
    """The rate, of x, u and c. It includes the cost of ``output_limits``, but not that of moving."""
    observe: Program
    """Of x and c."""
    terminated: Program | None
    """Of x."""
    terminal_reward: float
    starts: np.ndarray
    """(k, 2, n): an episode picks one of these boxes, and starts uniformly inside it."""
    action_limits: np.ndarray
    observation_limits: np.ndarray
    state_limits: np.ndarray
    dt: tuple[float, float]
    horizon: float
    output_limits: np.ndarray
    """(2, n), the soft limits."""
    disturbance_limits: np.ndarray = field(default_factory=lambda: np.zeros((2, 0)))
    """(2, d), the range of the data."""
    tracked: tuple[int, ...] = ()
    """The states that have set points."""
    setpoint_limits: np.ndarray = field(default_factory=lambda: np.zeros((2, 0)))
    setpoint_hold: float = 0.0
    """The mean seconds between changes of the set points."""
    move_weights: np.ndarray = field(default_factory=lambda: np.zeros(0))
    """(m,): a step costs Σ weight·(u - previous)². Empty if the context holds no previous input."""
    potential: Program | None = None
    """Of x, u and c: a step also earns what this gains along it."""
    original: Original | None = None
    """For a twin, the env whose spaces it shows."""
    learned: bool = False
    """Whether the reward and the termination were learned from the ``original``'s steps."""

    @property
    def context(self) -> Context:
        """The context's layout."""
        return Context.of(self.disturbance_limits.shape[1], len(self.tracked), len(self.move_weights))

    @property
    def context_limits(self) -> np.ndarray:
        """(2, c), the context's usual range."""
        previous = self.action_limits[:, : len(self.move_weights)]
        return np.hstack([self.disturbance_limits, self.setpoint_limits, previous])

    def to_input(self, action: Any, xp: Any = np) -> Any:
        """The physical inputs (..., m) of actions (..., m or more), which are clipped to ±1."""
        low, high = self.action_limits
        return (high + low) / 2 + (high - low) / 2 * xp.clip(action[..., : len(low)], -1, 1)

    def pack(self) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
        """The rules as a JSON header and named arrays, for a policy's file."""
        arrays = {name: value for name, value in vars(self).items() if isinstance(value, np.ndarray)}
        header = {name: value for name, value in vars(self).items() if name not in arrays}
        header |= {name: header[name] and asdict(header[name]) for name in _PROGRAMS}
        return header | {"original": self.original and self.original.pack()}, arrays

    @classmethod
    def unpack(cls, header: dict[str, Any], arrays: dict[str, np.ndarray]) -> "Rules":
        """The inverse of ``pack``. What a file of format 1 lacks gets its default."""
        saved = {"output_limits": unbounded(arrays["starts"].shape[-1])} | header | arrays
        values: dict[str, Any] = {item.name: saved[item.name] for item in fields(cls) if item.name in saved}
        values |= {name: Program.unpack(values[name]) for name in _PROGRAMS if values.get(name)}
        values |= {name: tuple(values.get(name, ())) for name in ("dt", "tracked")}
        values["original"] = values.get("original") and Original.unpack(values["original"])
        values["horizon"] = values["horizon"] or math.inf
        return cls(**values)


def _twin_of(model: Surrogate | System) -> "Twin | None":
    if not isinstance(model, Surrogate) or not model.twin:
        return None
    from don_gym.twins import twin_of  # only now, since other envs start sooner without it

    return twin_of(model)


def twin_rules(model: Surrogate | System) -> Rules:
    """The rules that ``model`` learned from the env that its data came from."""
    twin = _twin_of(model)
    if twin is None:
        raise InputError(
            "This model has learned no reward, so the env needs task= (a don_gym.Task). A model learns one "
            "from data that hold rewards, as those of don_gym.collect do."
        )
    return replace(
        _as_original(rules_for(Task(lambda x, u: 0.0), model), twin),
        reward=twin.rate,
        potential=twin.potential,
        terminated=twin.terminated,
        terminal_reward=twin.terminal_reward,
        horizon=twin.original.horizon,
        learned=True,
    )


def rules_for(task: Task, model: Surrogate | System) -> Rules:
    """Fit ``task`` to ``model``, or say why they do not fit."""
    n, m, seen = len(model.state_names), len(model.action_names), len(tracking.output_names(model))
    twin, inputs, usual_starts, usual_dt = _twin_of(model), np.zeros((2, m)), None, None
    if isinstance(model, Surrogate):
        inputs, usual_starts = model.domain[:, n:].copy(), model.starts
        usual_dt = model.usual_step / 2, model.usual_step
    if twin:
        inputs[:, :m], usual_starts, usual_dt = twin.original.input_limits, twin.starts, twin.original.dt
    for name in ("dt", "start", *["action_limits"] * bool(m)):
        if isinstance(model, System) and getattr(task, name) is None:
            raise InputError(
                f"Known equations have no data to take defaults from, so the task needs `{name}`."
            )
    starts = start_boxes(task, model, seen, usual_starts)
    limits, dt = state_limits(task, model, seen, starts), step_range(usual_dt if task.dt is None else task.dt)
    if task.action_limits is not None:
        inputs[:, :m] = finite("action_limits", checked_box("action_limits", task.action_limits, m, "inputs"))

    tracked, setpoint_limits = tracking.named_ranges(model, task.setpoints, "set point")
    limited, soft_limits = tracking.named_ranges(model, task.limits, "limit", open_ended=True)
    scales, output_limits, hold = tracking.output_scales(model, task.scales), unbounded(n), 0.0
    output_limits[:, list(limited)] = soft_limits
    if tracked and task.setpoint_hold is not None:
        hold = positive("setpoint_hold", task.setpoint_hold)
    elif tracked:
        hold = tracking.usual_hold(model, tracked, scales, starts.mean(axis=1), inputs, limits, sum(dt) / 2)
    move_cost, widths = positive("move_cost", task.move_cost, or_zero=True), np.ptp(inputs[:, :m], axis=0)
    time_limit = twin.original.horizon if twin and twin.original.horizon < math.inf else 100 * sum(dt)

    unwritten = Program(0, (), ())  # the formulas need the context's layout, which the other fields give
    rules = Rules(
        reward=unwritten,
        observe=unwritten,
        terminated=None,
        terminal_reward=float(finite("terminal_reward", task.terminal_reward)),
        starts=starts,
        action_limits=inputs[:, :m],
        observation_limits=unbounded(0),
        state_limits=limits,
        dt=dt,
        horizon=(tracking.HOLDS_IN_EPISODE * hold or time_limit) if task.horizon is None else task.horizon,
        output_limits=output_limits,
        disturbance_limits=inputs[:, m:],
        tracked=tracked,
        setpoint_limits=setpoint_limits,
        setpoint_hold=hold,
        move_weights=move_cost / np.where(widths > 0, widths, 1) ** 2
        if tracked or move_cost
        else np.zeros(0),
    )
    rules = _observing(_rewarding(rules, task, model, scales), task, seen, tracking.periods_of(model))
    return _in_original_spaces(rules, task, twin, seen) if twin else rules


def _rewarding(rules: Rules, task: Task, model: Surrogate | System, scales: np.ndarray) -> Rules:
    """``rules`` with the task's termination, and its reward less the cost of its limits."""
    n, seen, context, ends = len(scales), len(tracking.output_names(model)), rules.context, task.terminated
    cost = tracking.LIMIT_COST / (model.usual_step if isinstance(model, Surrogate) else rules.dt[1])
    cost = cost if task.limit_cost is None else positive("limit_cost", task.limit_cost, or_zero=True)

    def rate(x: Any, u: Any, c: Any) -> Any:
        setpoints = [c[context.setpoints]] if rules.tracked else []
        value = task.reward(x[:seen], np.concatenate([u, c[context.disturbances]]), *setpoints)
        violation = tracking.squared_violation(x, rules.output_limits, scales, tracking.periods_of(model))
        return value - cost * violation if task.limits else value

    name = "The task's reward(x, u, setpoints)" if rules.tracked else "The task's reward"
    reward = _single(trace(rate, n, len(model.action_names), context.size, name=name), "reward")
    if ends is None:
        return replace(rules, reward=reward)
    terminated = _single(trace(lambda x: ends(x[:seen]), n, name="The task's terminated"), "terminated")
    return replace(rules, reward=reward, terminated=terminated)


def _observing(rules: Rules, task: Task, seen: int, periods: np.ndarray) -> Rules:
    """``rules`` with the task's observation, and then the hidden states, the context and the errors."""
    context, limits, tracked = rules.context, rules.state_limits, list(rules.tracked)

    def usual(x: Any) -> list[Any]:
        radians = [
            x[i] if turn in (0, 2 * np.pi) else x[i] * (2 * np.pi / turn)
            for i, turn in enumerate(periods[:seen])
        ]
        return [[np.cos(value), np.sin(value)] if periods[i] else value for i, value in enumerate(radians)]

    def whole(x: Any, c: Any) -> list[Any]:
        shown = (task.observe or usual)(x[:seen])
        errors = tracking.errors(x, c[context.setpoints], tracked, periods)
        return [*(shown if isinstance(shown, list | tuple) else [shown]), x[seen:], c, *errors]

    observe = trace(whole, len(periods), context.size, name="The task's observe")
    # The bounds are wide, so that a set point beyond the task's range is still shown as it is.
    near = np.vstack([rules.setpoint_limits, rules.starts[:, :, tracked].reshape(2 * len(rules.starts), -1)])
    setpoints, turns = widened(np.stack([near.min(axis=0), near.max(axis=0)])), periods[tracked]
    errors = np.where(turns > 0, np.outer([-0.5, 0.5], turns), setpoints - limits[::-1, tracked])
    previous = rules.context_limits[:, context.previous]
    added = [limits[:, seen:], widened(rules.disturbance_limits), setpoints, previous, errors]
    bounds = unbounded(len(observe.outputs) - sum(part.shape[1] for part in added))
    if task.observation_limits is not None:
        bounds = checked_box(
            "observation_limits", task.observation_limits, bounds.shape[1], "observed values"
        )
    elif task.observe is None:
        bounds = np.hstack([[[-1, -1], [1, 1]] if periods[i] else limits[:, [i]] for i in range(seen)])
    bounds = np.clip(np.hstack([bounds, *added]), -_NO_BOUND, _NO_BOUND)
    return replace(rules, observe=observe, observation_limits=bounds)


def _as_original(rules: Rules, twin: "Twin") -> Rules:
    bounds = np.clip(twin.original.observations.limits, -_NO_BOUND, _NO_BOUND)
    return replace(rules, observe=twin.observe, observation_limits=bounds, original=twin.original)


def _in_original_spaces(rules: Rules, task: Task, twin: "Twin", seen: int) -> Rules:
    """A twin under a task keeps each of the original's two spaces, unless the task changes it."""
    original, context = twin.original, rules.context
    adds = seen < rules.starts.shape[-1] or context.size > context.disturbances.stop
    own_view = adds or task.observe is not None or task.observation_limits is not None
    if own_view and task.action_limits is not None:
        return rules
    if own_view:
        shown = Columns(Box(*rules.observation_limits.astype(np.float32)))
        original = replace(original, observations=shown, observe=None)
    else:
        rules = _as_original(rules, twin)
    if task.action_limits is not None:
        unit = Columns(Box(-1.0, 1.0, rules.action_limits.shape[1:], np.float32), "u")
        original = replace(
            original, actions=unit, action_limits=unit.limits, input_limits=rules.action_limits
        )
    return replace(rules, original=original)


def _single(program: Program, name: str) -> Program:
    if len(program.outputs) != 1:
        raise InputError(f"The task's {name} must return one value, not {len(program.outputs)}.")
    return program
