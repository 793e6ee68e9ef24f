"""Training data for generator 1 of the two-area grid, resampled from logs of faults."""

import numpy as np
from scipy.interpolate import CubicSpline

from don_gym.data.transitions import Transitions
from don_gym.systems.two_area import simulate_faults

FAULT_START, LOG_END, LOG_STEP = 0.01, 5.0, 0.005
STATE_NAMES, ACTION_NAMES = ("delta", "omega"), ("i_d", "i_q")


def generator_log(times: np.ndarray, duration: np.ndarray, bus: np.ndarray) -> np.ndarray:
    """Generator 1's δ, ω, Id and Iq, (T, K, 4), under K faults."""
    swings = simulate_faults(times, duration, bus, start=FAULT_START)
    return np.dstack([swings.delta[..., 0], swings.omega[..., 0], swings.currents[:, :, 0]])


def sample_faults(faults: int, steps_each: int, max_step: float, rng: np.random.Generator) -> Transitions:
    """Steps of up to ``max_step`` from the swings that follow faults of 5 to 20 ms, at any of buses 5 to 11.

    One sensor reads the currents at the step's start, and one anywhere in it. No step spans a switching,
    since two readings cannot describe a jump.
    """
    times = np.linspace(0, LOG_END, round(LOG_END / LOG_STEP) + 1)
    durations = rng.uniform(0.005, 0.02, faults)
    logs = generator_log(times, durations, rng.integers(5, 12, faults))
    dt = max_step * (1 - rng.uniform(size=(faults, steps_each)))
    offsets = np.stack([0 * dt, dt * (1 - rng.uniform(size=dt.shape)), dt], axis=-1)
    read = []
    for k, duration in enumerate(durations):
        cleared = times >= FAULT_START + duration
        starts = rng.uniform(times[cleared][0], LOG_END - dt[k])
        read.append(CubicSpline(times[cleared], logs[cleared, k])(starts[:, None] + offsets[k]))
    rows = np.concatenate(read)
    return Transitions(
        rows[:, 0, :2],
        rows[:, :2, 2:],
        dt.ravel(),
        rows[:, 2, :2],
        offsets=offsets.reshape(-1, 3)[:, :2],
        state_names=STATE_NAMES,
        action_names=ACTION_NAMES,
    )
