"""The parts of a tracking task: set points, soft limits on outputs, and how long a set point lasts."""

from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from don_gym.errors import InputError, positive, unknown
from don_gym.systems.system import System

if TYPE_CHECKING:
    from don_gym.deeponet.surrogate import Surrogate

HOLD_IN_RESPONSES = 4
"""A set point lasts this many of the plant's response times, on average..."""
HOLD_IN_STEPS = 50, 1000
"""...but no fewer and no more usual steps than these."""
HOLDS_IN_EPISODE = 4
LIMIT_COST = 100.0
"""How many times as much as an error a violation of the same size costs."""


def wrap(angle: Any, xp: Any = np, period: Any = 2 * np.pi) -> Any:
    """The same angle within half a turn of zero."""
    return angle - period * xp.floor(angle * (1 / period) + 0.5)


def periods_of(model: "Surrogate | System") -> np.ndarray:
    """(n,), a full turn of each angle, and 0 for any other state."""
    if not isinstance(model, System):
        return model.periods
    return 2 * np.pi * np.isin(np.arange(len(model.state_names)), model.angles)


def output_names(model: "Surrogate | System") -> tuple[str, ...]:
    """The states that are measured."""
    return tuple(model.state_names[: len(model.state_names) - getattr(model, "hidden", 0)])


def named_ranges(
    model: "Surrogate | System", ranges: Mapping[str, Any] | None, kind: str, open_ended: bool = False
) -> tuple[tuple[int, ...], np.ndarray]:
    """The named outputs' indices, and their ranges (2, k). If ``open_ended``, None stands for no bound."""
    names, indices, table = output_names(model), [], []
    if ranges is not None and not isinstance(ranges, Mapping):
        raise InputError(f"Give each {kind} by its output's name, as in {{{names[0]!r}: (low, high)}}.")
    for name, given in (ranges or {}).items():
        if name not in names:
            raise unknown("output", name, names)
        try:
            low, high = (given, given) if np.ndim(given) == 0 and not open_ended else given
            if open_ended:
                low, high = -np.inf if low is None else low, np.inf if high is None else high
            pair = np.array([float(low), float(high)])
        except (TypeError, ValueError):
            pair = np.full(2, np.nan)
        if not (pair[0] <= pair[1] and (open_ended or np.isfinite(pair).all())):
            form = "with None for no bound" if open_ended else "or one finite number"
            raise InputError(f"The {kind} of {name} must be a (low, high) pair, {form}, not {given!r}.")
        indices.append(names.index(name))
        table.append(pair)
    return tuple(indices), np.reshape(table, (-1, 2)).T


def errors(x: Any, setpoints: Any, tracked: Sequence[int], periods: np.ndarray) -> list[Any]:
    """Each set point less its output; for an angle, the short way round."""
    gaps = [(setpoints[k] - x[i], periods[i]) for k, i in enumerate(tracked)]
    return [wrap(gap, period=period) if period else gap for gap, period in gaps]


def output_scales(model: "Surrogate | System", given: Mapping[str, float] | None) -> np.ndarray:
    """(n,), the unit of each state's error: as given, or else its spread in the data, or else 1."""
    names = output_names(model)
    scales = np.ones(len(names)) if isinstance(model, System) else np.array(model.scaling.spread, float)
    for name, scale in (given or {}).items():
        if name not in names:
            raise unknown("output", name, names)
        scales[names.index(name)] = positive(f"The scale of {name}", scale)
    return scales


def squared_error(
    tracked: Sequence[int], scales: np.ndarray, periods: np.ndarray, step: float
) -> Callable[..., Any]:
    """The reward of tracking: minus the squared errors in units of ``scales``, per ``step`` seconds."""

    def reward(x: Any, u: Any, setpoints: Any) -> Any:
        gaps = errors(x, setpoints, tracked, periods)
        return -sum((gap / scales[i]) ** 2 for gap, i in zip(gaps, tracked, strict=True)) / step

    return reward


def squared_violation(x: Any, limits: np.ndarray, scales: np.ndarray, periods: np.ndarray) -> Any:
    """How far the states lie beyond ``limits`` (2, n), in units of ``scales``, squared and summed."""
    total = 0.0
    for i in np.flatnonzero(np.isfinite(limits).any(axis=0)):
        (low, high), value = limits[:, i], x[i]
        if periods[i] and high - low < periods[i]:
            value = (low + high) / 2 + wrap(value - (low + high) / 2, period=periods[i])
        for bound, sign in ((low, -1), (high, 1)):
            if np.isfinite(bound):
                total = total + np.maximum((value - bound) * (sign / scales[i]), 0.0) ** 2
    return total


def usual_hold(
    model: "Surrogate | System",
    tracked: Sequence[int],
    scales: np.ndarray,
    starts: np.ndarray,
    input_limits: np.ndarray,
    state_limits: np.ndarray,
    step: float,
) -> float:
    """How long a set point should last, in seconds, from step tests on the model.

    The response time is how long a step of half an action's range takes to move the slowest tracked output
    by its scale, or by most of all that it ever does. So it is finite for an integrating plant too.
    """
    (fewest, most), m = HOLD_IN_STEPS, len(model.action_names)
    if not m:
        return fewest * step
    pushes = np.eye(m, input_limits.shape[1]) * np.ptp(input_limits, axis=0) / 4
    u = input_limits.mean(axis=0) + np.stack([pushes, -pushes])[:, :, None]
    x, effects = starts[np.linspace(0, len(starts) - 1, 3).astype(int)], []
    for _ in range(most // HOLD_IN_RESPONSES):
        x = np.clip(np.nan_to_num(model.step(x, u, step), posinf=0, neginf=0), *state_limits)
        effects.append(np.median((np.abs(x[0] - x[1]) / scales)[..., list(tracked)].max(axis=0), axis=0))
        if (0.8 * np.max(effects, axis=0) >= 1).all():
            break
    reached = np.array(effects) >= np.minimum(1, 0.8 * np.max(effects, axis=0))
    return step * float(np.clip(HOLD_IN_RESPONSES * (reached.argmax(axis=0).max() + 1), fewest, most))
