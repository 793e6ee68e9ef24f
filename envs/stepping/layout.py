"""How the kernel's arrays are laid out. Python reads this without importing Numba."""

from typing import NamedTuple

import numpy as np

STEP, NEXT_STEP, SAME_STEP, RESET, RESET_TO_STATE = range(5)
"""What a call does: step, with no autoreset or with one of two kinds; or reset the envs marked ENDED."""

LIVE, ENDED, CLOCK, COMING, ORDERED, STEPS, MEMBER, CURSORS = range(8)
"""The first rows of ``envs``: 1 except in the padding; 1 once an episode is over; the time; the coming dt,
before the horizon shortens it; the caller's dt, or 0; the steps taken; 0 for an ensemble's mean, or 1 + the
member to follow; and for each of the two schedules, the current row and the time spent in it."""
STATE = CURSORS + 4
"""From here: the state, the last input, the context, the sensors' current errors, and last the action."""

EPISODES, EPISODE, SIGNALS = range(3)
"""The rows of ``streams``: the random stream of an env's episodes, that of its current episode's start and
dts, and that of all else, so that noise and set points leave a seed's starts and dts as they are."""

DISTURBANCES, SETPOINTS = range(2)
"""The two schedules."""
DURATION, FIRST_ROW, VALUES = range(3)
"""The columns of ``CompiledTask.schedules``. FIRST_ROW lists the rows at which an episode may start."""

REWARD, TIME, DT, DISCOUNT, UNCERTAINTY, REACHED = range(6)
"""The rows of ``Outcome.numbers``. From REACHED: the state, the disturbances and the set points."""
TERMINATED, TRUNCATED, IN_DOMAIN = range(3)
"""The rows of ``Outcome.flags``."""

BOARD_JOB, BOARD_DONE, BOARD_SHARES = range(3)
"""The rows of ``board``, each on cache lines of its own: the call's outcome and mode; the tiles done; and
for each thread's share the next tile, the first, the last + 1, and how many to take at a time."""

_CLOCK = "low high horizon discount_rate switch_cost max_steps usual panel end_grid"
_TASK = "terminal_reward uncertainty_penalty uncertainty_limit"
_COUNTS = "agent_dt observe_dt sample_member actions disturbances setpoints previous sensors"
_ROWS = "disturbance_rows setpoint_rows spare inputs results"
TASK_SPEC = np.dtype(
    [(name, "f8") for name in f"{_CLOCK} {_TASK}".split()]
    + [(name, "i8") for name in f"{_COUNTS} {_ROWS}".split()]
)
"""``disturbance_rows`` and ``setpoint_rows`` are the schedules' lengths, 0 for one that is held. In the
float64 memory, the task's programs find the state, the input and the disturbances where the dynamics do. The
rest of the context starts at the row ``spare``, beyond the reach of the dynamics, and n rows for random
numbers follow it. ``inputs`` counts the rows from the state to there, and observations go to ``results``."""


class CompiledTask(NamedTuple):
    """A ``Setup``'s rules, clock and signals, as arrays."""

    spec: np.ndarray
    reward: np.ndarray
    potential: np.ndarray
    observe: np.ndarray
    terminated: np.ndarray
    starts: np.ndarray
    limits: np.ndarray
    """(3, n + m + observed values): the lows and the highs of the state, the input and the observation. The
    third row holds each state's sensor noise and each input's move weight."""
    domain: np.ndarray
    quadrature: np.ndarray
    schedules: np.ndarray
    """The disturbances' rows, and then the set points'."""
    noise: np.ndarray
    """``Noise.process``, or no terms."""


class Outcome(NamedTuple):
    """What a call reports. Under SAME_STEP a second block holds the ends of the episodes that were reset."""

    observation: np.ndarray
    """(blocks, envs, observed values) float32."""
    numbers: np.ndarray
    """(blocks, rows, envs)."""
    flags: np.ndarray
    """(blocks, 3, envs) uint8."""
