"""N envs in arrays, and the checks in front of the kernel. Every stateful env is a view of this."""

import math
from collections.abc import Sequence
from functools import partial
from numbers import Real
from typing import Any

import numpy as np
from gymnasium.error import ResetNeeded
from gymnasium.utils.seeding import np_random

from don_gym.compute.dynamics import LANES, tile
from don_gym.compute.native import Kernel
from don_gym.envs.setup import Setup
from don_gym.envs.stepping import layout
from don_gym.envs.stepping.encoding import encode_dynamics, encode_task
from don_gym.envs.stepping.layout import Outcome
from don_gym.envs.stepping.threads import Workers, make_board
from don_gym.errors import InputError, finite, whole

Step = tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, dict[str, Any]]
_KERNEL = Kernel(
    "don_gym.envs.stepping.kernel:call", "integration", "layout", "rows", "sharing", "signals", unroll=False
)


class Batch:
    """``size`` envs of one ``Setup``, on unit actions and flat observations.

    A call that raises leaves them as they were. An episode is also truncated after ``max_steps`` steps.

    Attributes:
        state, input, context: (N, n), (N, m) and (N, c), views of the envs' own arrays. Disturbances and set
            points that follow no schedule stay as they are written here.
        member: (N,), 0 to follow an ensemble's mean, or 1 + a member.
        signals: for "disturbance" and "setpoint", where they exist, their rows in ``Outcome.numbers``.
    """

    def __init__(self, setup: Setup, size: int, *, threads: int = 1, max_steps: int | None = None) -> None:
        self.setup, self.size, self.started, self._threads = setup, size, False, whole("threads", threads)
        self.states, (self.actions,) = len(setup.model.state_names), setup.action_space().shape
        self.observed, self._tiles = setup.observation_space().shape[0], -(-size // LANES)
        self._padded = (self._tiles | 1) * LANES  # rows a power of two apart would share a few cache sets
        self._dynamics = encode_dynamics(setup)
        limit = math.inf if max_steps is None else whole("max_episode_steps", max_steps)
        self._task, self._lines = encode_task(setup, self._dynamics, limit)
        context, reached = setup.rules.context, layout.REACHED + self.states
        parts = {"disturbance": context.disturbances, "setpoint": context.setpoints}
        self.signals = {
            name: slice(reached + part.start, reached + part.stop)
            for name, part in parts.items()
            if part.stop > part.start
        }
        self._numbers, self._ensemble = reached + context.setpoints.stop, setup.is_ensemble
        self._sizes = [
            self.states,
            len(setup.model.action_names),
            context.size,
            self._task.spec["sensors"][0],
        ]
        rows = layout.STATE + sum(self._sizes) + self.actions
        self._envs = tile(rows * self._padded // LANES).reshape(rows, self._padded)
        self._envs[layout.LIVE, :size] = 1
        self._streams = np.random.default_rng().integers(2**64, size=(3, self._padded), dtype=np.uint64)
        self._generators = [np.random.default_rng() for _ in range(size if setup.clock.function else 0)]
        """What each env hands to its dt function."""
        self._attach()
        self.context[:] = setup.rules.context_limits.mean(axis=0)

    def _attach(self) -> None:
        rows = self._envs[:, : self.size]
        self.ended, self.time, self._coming, self._dt, _, self.member = rows[layout.ENDED : layout.CURSORS]
        parts = np.split(rows[layout.STATE :].T, np.cumsum(self._sizes), axis=1)
        self.state, self.input, self.context, _, self._action = parts
        self._dt_given = True
        count, sample = min(self._threads, self._tiles), self.outcome()
        shared = self._dynamics, self._task, self._envs, self._streams, make_board(self._tiles, count)
        self._arguments, *others = [
            (*shared, *self._dynamics.workspace(self._lines), i) for i in range(count)
        ]
        self._kernel = _KERNEL.specialise(*self._arguments, sample, 0)
        watches = [partial(self._kernel, (*arguments, sample, 0), True) for arguments in others]
        self._workers = Workers(watches) if watches else None

    def _call(self, out: Outcome, mode: int) -> float:
        if self._workers:
            self._workers.wake()
        # A short call keeps the GIL, since getting it back from a busy thread takes milliseconds.
        return self._kernel((*self._arguments, out, mode), self._tiles > 1)

    def close(self) -> None:
        """End any threads."""
        if self._workers:
            self._workers.close()

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | dict.fromkeys(("_arguments", "_kernel", "_workers"))

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._attach()  # copying cuts the views from their arrays

    def outcome(self, blocks: int = 1) -> Outcome:
        """Fresh arrays for a call to fill. Only their first ``size`` envs mean anything."""
        return Outcome(
            np.empty((blocks, self._padded, self.observed), np.float32),
            np.empty((blocks, self._numbers, self._padded)),
            np.empty((blocks, 3, self._padded), np.uint8),
        )

    def reset(
        self,
        out: Outcome,
        seeds: Sequence[int | None] | None = None,
        state: Any = None,
        mask: Any = None,
        *,
        context: Any = None,
        previous: Any = None,
    ) -> None:
        """Start the envs of ``mask``, by default all, at ``state`` (n,) or (N, n) or at the task's starts.

        ``context`` (c,) or (N, c) replaces the usual one, and ``previous`` (m,) or (N, m) the input that is
        taken to have acted so far, which is otherwise the middle of its range.
        """
        if mask is not None and (np.shape(mask) != (self.size,) or not (self.started or np.all(mask))):
            raise InputError(
                f"reset_mask must have shape ({self.size},), and a first reset must be of all envs."
            )
        picked = np.ones(self.size, bool) if mask is None else np.asarray(mask, bool)
        model = self.setup.model
        state = self._checked("The state to start from", state, model.state_names)
        previous = self._checked("The input to start from", previous, model.action_names)
        seeded = {i: seed for i, seed in enumerate(seeds or ()) if seed is not None and picked[i]}
        if any(not isinstance(seed, int | np.integer) or seed < 0 for seed in seeded.values()):
            raise InputError("A seed must be a whole number that is not negative.")
        for i, seed in seeded.items():
            self._streams[layout.EPISODES, i] = int(seed) % 2**64
            if self._generators:
                self._generators[i] = np_random(int(seed))[0]
        if state is not None:
            np.copyto(self.state, state, where=picked[:, None])
        still_ended = self.ended * ~picked
        self.ended[:] = picked
        self._call(out, layout.RESET if state is None else layout.RESET_TO_STATE)
        if context is not None:
            np.copyto(self.context, context, where=picked[:, None])
        if previous is not None:
            np.copyto(self.input, np.clip(previous, *self.setup.rules.action_limits), where=picked[:, None])
            shown = self.context[:, self.setup.rules.context.previous]
            np.copyto(shown, self.input[:, : shown.shape[1]], where=picked[:, None])
        if context is not None or previous is not None:
            self._call(out, layout.RESET)  # no env is marked, so this only observes
        self.ended[:], self.started = still_ended, True
        if self._generators:
            self._ask_clock(out, 0, np.flatnonzero(picked))

    def _checked(self, subject: str, values: Any, names: Sequence[str]) -> np.ndarray | None:
        if values is None:
            return None
        values = finite(subject, values)
        if values.shape not in ((len(names),), (self.size, len(names))):
            raise InputError(
                f"{subject} must have the entries ({', '.join(names)}), not shape {values.shape}."
            )
        return values

    def step(self, out: Outcome, actions: Any, dt: Any, mode: int) -> None:
        """Step every env. ``actions`` has the right shape; ``dt``, one or (N,), overrides the clock."""
        if not self.started:
            raise ResetNeeded("Call reset() before step().")
        try:
            self._action[:] = actions
        except (TypeError, ValueError):
            raise InputError(f"The action must hold numbers, not {actions!r}.") from None
        if dt is not None or self._dt_given or self._generators:
            self._set_dt(dt)
        if not self._call(out, mode):
            bad = np.argmin(np.isfinite(self._action).all(axis=1))
            whose = f" of env {bad}" if self.size > 1 else ""
            raise InputError(
                f"The action{whose} must be finite, but has NaN or infinity: {self._action[bad]}."
            )
        if self._generators:
            horizon = self.setup.clock.horizon
            if mode == layout.SAME_STEP:  # a single env is asked at its episode's end too, before its reset
                ended = out.flags[0, : layout.IN_DOMAIN, : self.size].any(axis=0)
                early = out.numbers[1, layout.TIME, : self.size] < horizon
                self._ask_clock(out, 1, np.flatnonzero(ended & early))
            self._ask_clock(out, 0, np.flatnonzero(self.time < horizon))

    def _set_dt(self, dt: Any) -> None:
        if dt is None and self._generators and not (self._coming > 0).all():
            raise InputError("The dt function must return a positive, finite number of seconds.")
        steps = 0.0 if dt is None else finite("dt", dt)
        if dt is not None and (np.shape(steps) not in ((), (self.size,)) or not np.all(steps > 0)):
            raise InputError(f"dt must be positive: one number of seconds, or one for each env, not {dt!r}.")
        self._dt[:], self._dt_given = steps, dt is not None

    def _ask_clock(self, out: Outcome, block: int, which: np.ndarray) -> None:
        """Let the dt function plan the coming steps. A bad value is refused when its step is taken."""
        clock = self.setup.clock
        assert clock.function is not None
        for i in which:
            time = float(out.numbers[block, layout.TIME, i])
            dt: Any = clock.function(self._generators[i], time)
            sound = np.ndim(dt) == 0 and isinstance(dt, Real | np.ndarray) and 0 < float(dt) < math.inf
            self._coming[i] = dt if sound else 0.0
            if clock.observe_dt:
                out.observation[block, i, -1] = min(self._coming[i], clock.horizon - time)

    def read(self, out: Outcome, block: int = 0) -> Step:
        """What Gymnasium's ``step`` returns, each with one row an env. These are views of ``out``."""
        numbers, flags = out.numbers[block, :, : self.size], out.flags[block, :, : self.size].view(bool)
        info = {
            "t": numbers[layout.TIME],
            "dt": numbers[layout.DT],
            "discount": numbers[layout.DISCOUNT],
            "state": numbers[layout.REACHED : layout.REACHED + self.states].T,
            "in_domain": flags[layout.IN_DOMAIN],
        }
        for name, rows in self.signals.items():
            info[name] = numbers[rows].T
        if self._ensemble:
            info["uncertainty"] = numbers[layout.UNCERTAINTY]
        ends = flags[layout.TERMINATED], flags[layout.TRUNCATED]
        return out.observation[block, : self.size], numbers[layout.REWARD], *ends, info
