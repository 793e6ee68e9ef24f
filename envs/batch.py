"""N envs in arrays, and the checks in front of the kernel. Every stateful form of an env is a view of this."""

import math
from collections.abc import Sequence
from numbers import Real
from typing import Any

import numpy as np
from gymnasium.error import ResetNeeded
from gymnasium.utils.seeding import np_random

from don_gym.compute.dynamics import Dynamics, from_equations
from don_gym.compute.program import CODE
from don_gym.deeponet.folding import compile_model
from don_gym.envs import kernel
from don_gym.envs.kernel import CompiledTask, Envs, Outcome
from don_gym.envs.setup import Setup
from don_gym.errors import InputError, finite
from don_gym.systems.system import System

TRUE_TOLERANCE = 1e-10
"""The local error allowed to a true env's integrator."""


def _compile(setup: Setup) -> tuple[Dynamics, CompiledTask]:
    model, rules, clock = setup.model, setup.rules, setup.clock
    if isinstance(model, System):
        dynamics = from_equations(model.program, np.float32, TRUE_TOLERANCE)
    else:
        stages = setup.method.stages() if setup.method else None
        dynamics = compile_model(model.architecture, model.scaling, model.weights, np.float32, stages=stages)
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
        self.setup, self.size = setup, size
        self.states, (self.actions,) = len(setup.model.state_names), setup.action_space().shape
        self.observed = setup.observation_space().shape[0]
        self.envs = Envs(
            state=np.zeros((size, self.states + len(setup.model.action_names))),
            clock=np.zeros((size, 2)),
            streams=np.random.default_rng().integers(2**64, size=(size, 2), dtype=np.uint64),
            ended=np.zeros(size, bool),
            orders=np.zeros((size, self.actions + 1)),
        )
        self.started = False
        self.generators = [np.random.default_rng() for _ in range(size if setup.clock.function else 0)]
        """What each env hands to its dt function."""
        self._dynamics, self._task = _compile(setup)
        self._prepare()

    def _prepare(self) -> None:
        task = self._task
        lines = max(len(task.reward), len(task.observe), len(task.terminated)) + len(task.observe) + 6
        self._arguments = (
            self._dynamics,
            task,
            self.envs,
            *self._dynamics.workspace(lines + len(self._dynamics.code)),
        )
        self._action, self._dt = self.envs.orders[:, :-1], self.envs.orders[:, -1]
        self._dt_given = True

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._prepare()  # copying loses the views, and the tiles' alignment

    def outcome(self, blocks: int = 1) -> Outcome:
        """Fresh arrays for a call to fill."""
        return Outcome(
            np.empty((blocks, self.size, self.observed), np.float32),
            np.empty((blocks, 5, self.size)),
            np.empty((blocks, 3, self.size), bool),
            np.empty((blocks, self.size, self.states)),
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
            self.envs.streams[i, 0] = int(seed) % 2**64
            if self.generators:
                self.generators[i] = np_random(int(seed))[0]
        if state is not None:
            self.envs.state[picked, : self.states] = np.broadcast_to(state, (self.size, self.states))[picked]
        ended = self.envs.ended & ~picked
        self.envs.ended[:] = picked
        kernel.call(*self._arguments, out, kernel.RESET if state is None else kernel.RESET_TO_STATE)
        self.envs.ended[:], self.started = ended, True
        if self.generators:
            self._ask_clock(out, np.flatnonzero(picked))

    def step(self, out: Outcome, actions: Any, dt: Any, mode: int) -> None:
        """Step every env. ``actions`` has the right shape; ``dt``, one or (N,), overrides the clock."""
        if not self.started:
            raise ResetNeeded("Call reset() before step().")
        try:
            self._action[:] = actions
        except (TypeError, ValueError):
            raise InputError(f"The action must hold numbers, not {actions!r}.") from None
        if dt is not None or self._dt_given or self.generators:
            self._set_dt(dt)
        bad = kernel.call(*self._arguments, out, mode)
        if bad >= 0:
            whose = f" of env {bad}" if self.size > 1 else ""
            raise InputError(
                f"The action{whose} must be finite, but has NaN or infinity: {self._action[bad]}."
            )
        if self.generators:
            self._ask_clock(out, np.flatnonzero(~self.envs.ended))

    def _set_dt(self, dt: Any) -> None:
        self._dt_given = dt is not None
        if dt is None:
            if self.generators and not (self.envs.clock[:, 1] > 0).all():
                raise InputError("The dt function must return a positive, finite number of seconds.")
            self._dt[:] = 0.0
            return
        steps = finite("dt", dt)
        if steps.shape not in ((), (self.size,)) or not (steps > 0).all():
            raise InputError(f"dt must be positive: one number of seconds, or one for each env, not {dt!r}.")
        self._dt[:] = steps

    def _ask_clock(self, out: Outcome, which: np.ndarray) -> None:
        """Let the dt function plan the coming steps. A bad value is refused when its step is taken."""
        clock, times = self.setup.clock, self.envs.clock
        assert clock.function is not None
        for i in which:
            dt = clock.function(self.generators[i], float(times[i, 0]))
            times[i, 1] = (
                dt if isinstance(dt, Real | np.ndarray) and np.ndim(dt) == 0 and 0 < dt < math.inf else 0.0
            )
            if clock.observe_dt:
                out.observation[0, i, -1] = min(times[i, 1], clock.horizon - times[i, 0])

    def info(self, out: Outcome, block: int = 0) -> dict[str, np.ndarray]:
        """The entries of ``info``, each with one row an env."""
        numbers = out.numbers[block]
        info = {
            "t": numbers[kernel.TIME],
            "dt": numbers[kernel.DT],
            "discount": numbers[kernel.DISCOUNT],
            "state": out.state[block],
            "in_domain": out.flags[block, kernel.IN_DOMAIN],
        }
        if self.setup.is_ensemble:
            info["uncertainty"] = numbers[kernel.UNCERTAINTY]
        return info
