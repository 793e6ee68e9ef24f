"""N envs in arrays, and the checks in front of the kernel. Every stateful env is a view of this."""

import math
from collections.abc import Sequence
from numbers import Real
from typing import Any

import numpy as np
from gymnasium.error import ResetNeeded
from gymnasium.utils.seeding import np_random

from don_gym.compute.dynamics import LANES, Dynamics, from_equations
from don_gym.compute.native import Kernel
from don_gym.compute.program import CODE
from don_gym.deeponet.folding import cheapest_dtype, compile_model
from don_gym.envs.setup import Setup
from don_gym.envs.stepping import kernel
from don_gym.envs.stepping.kernel import CompiledTask, Outcome
from don_gym.errors import InputError, finite
from don_gym.systems.system import System

Step = tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, dict[str, Any]]
TRUE_TOLERANCE = 1e-10
"""The local error allowed to a true env's integrator."""
_KERNEL = Kernel("don_gym.envs.stepping.kernel:call", "integration")


def _compile(setup: Setup) -> tuple[Dynamics, CompiledTask]:
    model, rules, clock = setup.model, setup.rules, setup.clock
    if isinstance(model, System):
        dynamics = from_equations(model.program, np.float32, TRUE_TOLERANCE)
    else:
        stages = setup.method.stages() if setup.method else None
        network = model.architecture, model.scaling, model.weights
        dynamics = compile_model(*network, cheapest_dtype(*network), stages=stages)
    inputs = int(dynamics.spec["states"][0] + dynamics.spec["inputs"][0])
    values = {**vars(setup), **vars(rules), **vars(clock), "usual": rules.dt[1]}
    return dynamics, CompiledTask(
        spec=np.array([tuple(values[name] for name in kernel.TASK_SPEC.names or ())], kernel.TASK_SPEC),
        reward=rules.reward.encode(inputs),
        observe=rules.observe.encode(inputs),
        terminated=rules.terminated.encode(inputs) if rules.terminated else np.zeros(0, CODE),
        starts=np.array(rules.starts, float, order="C"),
        limits=np.array(
            np.hstack([rules.state_limits, rules.action_limits, rules.observation_limits]), order="C"
        ),
        domain=setup.domain(),
        quadrature=setup.quadrature(),
    )


class Batch:
    """``size`` envs of one ``Setup``. A call that raises leaves them as they were."""

    def __init__(self, setup: Setup, size: int) -> None:
        self.setup, self.size, self.started = setup, size, False
        self.states, (self.actions,) = len(setup.model.state_names), setup.action_space().shape
        self.observed, self._padded = setup.observation_space().shape[0], -(-size // LANES) * LANES
        self._envs = np.zeros(
            (kernel.STATE + self.states + len(setup.model.action_names) + self.actions, self._padded)
        )
        self._envs[kernel.LIVE, :size] = 1
        self._streams = np.random.default_rng().integers(2**64, size=(2, self._padded), dtype=np.uint64)
        """For each env, the random stream of its episodes, and that of its current episode."""
        self._generators = [np.random.default_rng() for _ in range(size if setup.clock.function else 0)]
        """What each env hands to its dt function."""
        self._dynamics, self._task = _compile(setup)
        self._attach()

    def _attach(self) -> None:
        task, rows = self._task, self._envs[:, : self.size]
        self.ended, self.time, self._coming, self._dt = rows[kernel.ENDED : kernel.STATE]
        parts = np.split(rows[kernel.STATE :].T, [self.states, len(task.domain[0])], axis=1)
        self.state, self.input, self._action = parts
        self._dt_given = True
        lines = max(len(task.reward), len(task.observe), len(task.terminated), len(self._dynamics.code))
        arguments = (
            self._dynamics,
            task,
            self._envs,
            self._streams,
            *self._dynamics.workspace(lines + self.observed),
        )
        compiled = _KERNEL.specialise(*arguments, self.outcome(), 0)
        self._call = lambda out, mode: compiled((*arguments, out, mode), False)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_call"}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._attach()  # copying cuts the views from their arrays

    def outcome(self, blocks: int = 1) -> Outcome:
        """Fresh arrays for a call to fill. Only their first ``size`` envs mean anything."""
        return Outcome(
            np.empty((blocks, self._padded, self.observed), np.float32),
            np.empty((blocks, kernel.REACHED + self.states, self._padded)),
            np.empty((blocks, 3, self._padded), np.uint8),
        )

    def reset(
        self, out: Outcome, seeds: Sequence[int | None] | None = None, state: Any = None, mask: Any = None
    ) -> None:
        """Start the envs of ``mask``, by default all, at ``state`` (n,) or (N, n) or at the task's starts."""
        if mask is not None and (np.shape(mask) != (self.size,) or not (self.started or np.all(mask))):
            raise InputError(
                f"reset_mask must have shape ({self.size},), and a first reset must be of all envs."
            )
        picked = np.ones(self.size, bool) if mask is None else np.asarray(mask, bool)
        if state is not None:
            state = finite("The state to start from", state)
            if state.shape not in ((self.states,), (self.size, self.states)):
                names = ", ".join(self.setup.model.state_names)
                raise InputError(
                    f"The state to start from must have the entries ({names}), not shape {state.shape}."
                )
        seeded = {i: seed for i, seed in enumerate(seeds or ()) if seed is not None and picked[i]}
        if any(not isinstance(seed, int | np.integer) or seed < 0 for seed in seeded.values()):
            raise InputError("A seed must be a whole number that is not negative.")
        for i, seed in seeded.items():
            self._streams[0, i] = int(seed) % 2**64
            if self._generators:
                self._generators[i] = np_random(int(seed))[0]
        if state is not None:
            np.copyto(self.state, state, where=picked[:, None])
        still_ended = self.ended * ~picked
        self.ended[:] = picked
        self._call(out, kernel.RESET if state is None else kernel.RESET_TO_STATE)
        self.ended[:], self.started = still_ended, True
        if self._generators:
            self._ask_clock(out, np.flatnonzero(picked))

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
            self._ask_clock(out, np.flatnonzero(self.time < self.setup.clock.horizon))

    def _set_dt(self, dt: Any) -> None:
        if dt is None and self._generators and not (self._coming > 0).all():
            raise InputError("The dt function must return a positive, finite number of seconds.")
        steps = 0.0 if dt is None else finite("dt", dt)
        if dt is not None and (np.shape(steps) not in ((), (self.size,)) or not np.all(steps > 0)):
            raise InputError(f"dt must be positive: one number of seconds, or one for each env, not {dt!r}.")
        self._dt[:], self._dt_given = steps, dt is not None

    def _ask_clock(self, out: Outcome, which: np.ndarray) -> None:
        """Let the dt function plan the coming steps. A bad value is refused when its step is taken."""
        clock = self.setup.clock
        assert clock.function is not None
        for i in which:
            dt: Any = clock.function(self._generators[i], float(self.time[i]))
            sound = np.ndim(dt) == 0 and isinstance(dt, Real | np.ndarray) and 0 < float(dt) < math.inf
            self._coming[i] = dt if sound else 0.0
            if clock.observe_dt:
                out.observation[0, i, -1] = min(self._coming[i], clock.horizon - self.time[i])

    def read(self, out: Outcome, block: int = 0) -> Step:
        """What Gymnasium's ``step`` returns, each with one row an env. These are views of ``out``."""
        numbers, flags = out.numbers[block, :, : self.size], out.flags[block, :, : self.size].view(bool)
        info = {
            "t": numbers[kernel.TIME],
            "dt": numbers[kernel.DT],
            "discount": numbers[kernel.DISCOUNT],
            "state": numbers[kernel.REACHED :].T,
            "in_domain": flags[kernel.IN_DOMAIN],
        }
        if self.setup.is_ensemble:
            info["uncertainty"] = numbers[kernel.UNCERTAINTY]
        ends = flags[kernel.TERMINATED], flags[kernel.TRUNCATED]
        return out.observation[block, : self.size], numbers[kernel.REWARD], *ends, info
