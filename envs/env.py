"""The one env class: true or learned dynamics, a task and a clock."""

from typing import Any

import cloudpickle
import gymnasium as gym
import numpy as np

from don_gym.envs.rendering import RENDER_MODES, Screen, render_metadata
from don_gym.envs.setup import make_setup
from don_gym.envs.signals.schedules import refuse_as_options
from don_gym.envs.spaces import Spaces
from don_gym.envs.stepping.batch import Batch
from don_gym.envs.stepping.layout import REACHED, STEP


class Env(gym.Env[Any, Any]):
    """A continuous-time control problem whose step length can change at every step.

    ``DeepONet<Task>-v0`` runs a built-in task on a learned model, and ``True<Task>-v0`` on the true
    equations; the modules of ``don_gym.envs.tasks`` specify the tasks. ``DeepONet-v0`` takes your own.
    With no task it is the twin of the env that the model's data came from: it has that env's spaces, starts
    and time limit, and the reward and termination that the model learned.

    Other than in a twin, an action is float32 in [-1, 1], is clipped to that, and maps linearly to the
    input's range. It is held over the step. The reward is the integral of exp(-ρs)·rate along the trajectory
    inside the step, and a step ends at the moment of termination. One seed gives a true env and its surrogate
    the same starts and the same dts.

    Args:
        model: a model file, a shipped model's name or a ``Surrogate``; or a ``System`` of known equations.
        task: a ``don_gym.Task``, for ``DeepONet-v0``.
        dt: seconds; a (low, high) pair, drawn uniformly each step; or a function of (rng, t).
        agent_dt: one more action entry, the last, picks dt linearly within the pair.
        observe_dt: the coming step's dt is appended to the observation.
        horizon: the episode's length in seconds. The last step is shortened, and is ``truncated``.
        discount_rate: ρ, per second.
        switch_cost: subtracted from the reward at every decision.
        scheme: "direct", "rk2", "rk2_pc", "euler", "rk4", or a ``Tableau``. The next input is not known
            here, so "rk2_pc" equals "rk2".
        uncertainty_penalty: for an ensemble, this times the step's uncertainty is subtracted from the reward.
        uncertainty_limit: for an ensemble, a step of more uncertainty than this truncates the episode.
        sample_member: for an ensemble, each episode follows one random member instead of their mean.
        noise: add the process and sensor noise that the fit measured.
        disturbance, setpoint: by name, a number or (times, values) from each episode's start, in place of
            stretches of the model's log and of random set points.
        render_mode: "rgb_array" or "human".

    Info, on reset too:
        t, dt: the time since the reset, and the length of the step just taken (0 on reset).
        discount: exp(-ρ·dt).
        state: the physical state, float64, without sensor noise. Angles are not wrapped.
        disturbance, setpoint: their current values, where the env has any.
        in_domain: whether the step stayed where the model had data; always true for known equations.
        uncertainty: for an ensemble only; see ``Surrogate.uncertainty``.
    """

    metadata: dict[str, Any] = {"render_modes": RENDER_MODES, "render_fps": 20}  # noqa: RUF012

    def __init__(self, render_mode: str | None = None, **arguments: Any) -> None:
        self.setup = make_setup(**arguments)
        self._spaces = Spaces(self.setup)
        self.action_space, self.observation_space = self._spaces.action, self._spaces.observation
        self.render_mode, self.metadata = render_mode, render_metadata(self.setup, render_mode)
        self.state_names, self.action_names = self.setup.model.state_names, self.setup.model.action_names
        self.disturbance_names = getattr(self.setup.model, "disturbance_names", ())
        self.state_limits = self.setup.rules.state_limits
        self._batch = Batch(self.setup, 1)
        self._disturbance = np.zeros(len(self.disturbance_names))
        self._seeded_by: np.random.Generator | None = None
        self._attach()

    def _attach(self) -> None:
        self._screen = Screen(self.setup)
        self._ensemble = self.setup.is_ensemble
        self._plain_shape = self.action_space.shape if self._spaces.original is None else (-1,)
        self._out = out = self._batch.outcome()
        self._observation, self._flags = out.observation[0, 0], out.flags[0, :, 0].view(bool)
        numbers = out.numbers[0, :, 0]
        self._numbers, self._state, _ = np.split(numbers, [REACHED, REACHED + self._batch.states])
        self._signals = [(name, numbers[rows]) for name, rows in self._batch.signals.items()]

    def __getstate__(self) -> bytes:
        # Through cloudpickle, since tasks and dt functions are often lambdas. A window is not copied.
        return cloudpickle.dumps(vars(self) | {"_screen": None})

    def __setstate__(self, state: bytes) -> None:
        vars(self).update(cloudpickle.loads(state))
        self._attach()

    @property
    def last_input(self) -> np.ndarray:
        """The physical input of the last step: the actions, and then the disturbances at its start."""
        return np.append(self._batch.input[0], self._disturbance)

    def to_input(self, action: Any) -> np.ndarray:
        """The physical inputs (..., m) that actions stand for."""
        original = self._spaces.original
        return self.setup.rules.to_input(original.to_unit(action) if original else np.asarray(action, float))

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Any, dict[str, Any]]:
        """Start an episode. The options "state" and "input" give the physical state, and the input so far."""
        key, options = seed, options or {}
        refuse_as_options(options)
        if seed is None and self._seeded_by is not self.np_random:  # a first reset, or a new generator
            key = int(self.np_random.integers(2**63))
        self._batch.reset(self._out, [key], options.get("state"), previous=options.get("input"))
        super().reset(seed=None if seed is None else int(seed))
        self._seeded_by = self.np_random
        observation, _, _, _, info = self._report()
        return observation, info

    def step(self, action: Any, dt: float | None = None) -> tuple[Any, float, bool, bool, dict[str, Any]]:
        """Hold ``action`` for one step. ``env.unwrapped.step(action, dt=h)`` sets that step's length."""
        if getattr(action, "shape", None) != self._plain_shape:
            action = self._spaces.unit_actions(action)
        if self.disturbance_names:
            self._disturbance = self._batch.context[0, : len(self.disturbance_names)].copy()
        self._batch.step(self._out, action, dt, STEP)
        return self._report()

    def _report(self) -> tuple[Any, float, bool, bool, dict[str, Any]]:
        reward, t, dt, discount, uncertainty = self._numbers.tolist()
        terminated, truncated, in_domain = self._flags.tolist()
        info = {"t": t, "dt": dt, "discount": discount, "state": self._state.copy(), "in_domain": in_domain}
        for name, values in self._signals:
            info[name] = values.copy()
        if self._ensemble:
            info["uncertainty"] = uncertainty
        if self.render_mode == "human":
            self._screen.show(self._screen.draw(self._batch, 0), dt)
        return self._spaces.shown(self._observation.copy()), reward, terminated, truncated, info

    def render(self) -> Any:
        """The current frame (height, width, 3) under "rgb_array"; "human" draws at every step by itself."""
        return self._screen.draw(self._batch, 0) if self.render_mode == "rgb_array" else None

    def close(self) -> None:
        """Close the window, if one is open."""
        self._screen.close()
