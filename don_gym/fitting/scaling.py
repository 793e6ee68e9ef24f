"""What a model takes from its data before any training: units, domain and starts."""

from dataclasses import replace
from typing import Any

import numpy as np

from don_gym.data.record import record_of
from don_gym.data.sensors import to_profile
from don_gym.data.transitions import Transitions
from don_gym.deeponet.architecture import Architecture, Scaling
from don_gym.errors import InputError

MOST_STARTS = 256
_UNSEEN = 1e30
"""The width of a feature that never varied. The data say nothing of its effect, so it gets none."""


def branch_inputs(data: Transitions) -> np.ndarray:
    """The inputs as the branch net takes them, (N, sensors·m)."""
    if data.offsets is None:
        return data.inputs
    return to_profile(data.inputs, data.offsets / data.dt[:, None], data.offsets.shape[1]).reshape(
        len(data), -1
    )


def usable_steps(data: Transitions, angles: tuple[int, ...]) -> Transitions:
    """The steps that show the flow itself: none that ends on a hard stop, and no jump of a wrapped angle."""
    if data.limits is not None:
        # Observations are often float32, and their limits with them.
        low, high = data.limits.astype(np.float32)
        free = ((data.next_state.astype(np.float32) > low) & (data.next_state.astype(np.float32) < high)).all(
            axis=1
        )
        if not free.any():
            raise InputError("Every step ends on one of the limits, so none shows how the system moves.")
        data = data[free]
    reached = data.next_state.copy()
    for i in angles:
        if np.ptp([data.state[:, i], reached[:, i]]) <= 2 * np.pi + 1e-6:
            reached[:, i] -= 2 * np.pi * np.round((reached[:, i] - data.state[:, i]) / (2 * np.pi))
    return replace(data, next_state=reached)


def loss_times(dt: np.ndarray) -> np.ndarray:
    """What each increment is divided by in the loss: its dt, with a floor that keeps noise from exploding."""
    return np.maximum(dt, 0.05 * dt.max())


def scaling_of(data: Transitions, architecture: Architecture) -> Scaling:
    """Units in which the branch net's inputs span about ±1, and its outputs are about 1."""
    a, u = architecture, branch_inputs(data)
    features = a.encode(data.state, u)
    if a.mirror:
        features = np.vstack([features, a.encode(-data.state, -u)])
    center, variance = features.mean(axis=0), features.var(axis=0)
    # A sine and its cosine share a unit: over a narrow arc, one of them hardly varies.
    pairs = variance[: 2 * len(a.periodic)].reshape(2, -1)
    pairs[:] = pairs.mean(axis=0)
    width = np.where(np.sqrt(variance) > 1e-12 * np.abs(center), np.sqrt(3 * variance), _UNSEEN)
    states = np.vstack([data.state, data.next_state])
    tiny = 1e-12 * np.where(states.any(axis=0), np.abs(states).max(axis=0), 1.0)
    spread, max_step = np.maximum(states.std(axis=0), tiny), np.asarray(data.dt.max())
    if a.form == "paper":
        return Scaling(center, width, states.mean(axis=0), spread, spread, max_step)
    rates = (data.next_state - data.state) / loss_times(data.dt)[:, None]
    scale = np.maximum(np.sqrt(np.mean(rates**2, axis=0)), tiny / max_step)
    return Scaling(center, width, np.zeros(a.states), scale, spread, max_step)


def coverage(data: Transitions, architecture: Architecture) -> dict[str, Any]:
    """The fields of a ``Surrogate`` that describe its data: names, domain, limits and starts."""
    a = architecture
    readings = data.inputs.reshape(len(data) * a.sensors, a.inputs)
    columns = [*data.state.T, *readings.T]
    columns = [np.append(column, -column) for column in columns] if a.mirror else columns
    domain = np.array(
        [_arc(column) if i in a.periodic else _range(column) for i, column in enumerate(columns)]
    ).T
    domain[:, a.ignore] = [[-np.inf], [np.inf]]
    unlimited = np.outer([-np.inf, np.inf], np.ones(a.states))
    return {
        "state_names": data.state_names,
        "action_names": data.action_names,
        "disturbance_names": data.disturbance_names,
        "disturbance_log": _disturbance_log(data),
        "units": data.units,
        "domain": domain,
        "limits": unlimited if data.limits is None else data.limits,
        "starts": data.state[np.linspace(0, len(data) - 1, min(len(data), MOST_STARTS)).astype(int)],
    }


def _disturbance_log(data: Transitions) -> dict[str, np.ndarray]:
    if not data.disturbance_names:
        return {}
    record = record_of(data)
    return {"values": record.inputs[:, len(data.action_names) :], "dt": record.dt}


def _range(values: np.ndarray) -> tuple[float, float]:
    return values.min(), values.max()


def _arc(angles: np.ndarray) -> tuple[float, float]:
    """The shortest arc that holds every angle, or no bound where they leave no gap worth the name."""
    around = np.sort(np.mod(angles + np.pi, 2 * np.pi)) - np.pi
    gaps = np.diff(around, append=around[0] + 2 * np.pi)
    widest = int(gaps.argmax())
    if gaps[widest] < 0.2:
        return -np.inf, np.inf
    return around[widest] + gaps[widest] - 2 * np.pi, around[widest]
