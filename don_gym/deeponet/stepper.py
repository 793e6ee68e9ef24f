"""Steps a model through the compiled kernel, under any scheme and any input profile."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from don_gym.compute.flow import Flow, batched
from don_gym.data.sensors import part_of_profile, read_profile, to_profile
from don_gym.deeponet.architecture import Architecture, Scaling
from don_gym.deeponet.folding import compile_model
from don_gym.deeponet.schemes import Method
from don_gym.errors import InputError, finite


@dataclass(frozen=True, eq=False)
class Stepper:
    """The working part of a ``Surrogate``, whose docstrings describe the arguments."""

    architecture: Architecture
    scaling: Scaling
    weights: Mapping[str, np.ndarray]
    limits: np.ndarray

    @cached_property
    def _flow(self) -> Flow:
        return Flow(compile_model(self.architecture, self.scaling, self.weights, np.float64))

    @cached_property
    def _rate(self) -> Flow:
        return Flow(compile_model(self.architecture, self.scaling, self.weights, np.float64, rate=True))

    def _held(self, u: np.ndarray) -> np.ndarray:
        """The branch net's input (N, sensors·m) for held inputs (N, m)."""
        padding = (self.architecture.sensors - 1) * u.shape[1]
        return np.hstack([u, np.zeros((len(u), padding))]) if padding else u

    def vector_field(self, x: ArrayLike, u: ArrayLike | None) -> np.ndarray:
        state, action, dt, shape = batched(x, u, 0.0, self.architecture.states, self.architecture.inputs)
        return self._rate(state, self._held(action), dt)[0].reshape(shape)

    def uncertainty(self, x: ArrayLike, u: ArrayLike | None, h: ArrayLike) -> np.ndarray:
        state, action, dt, shape = batched(x, u, h, self.architecture.states, self.architecture.inputs)
        return self._flow(state, self._held(action), dt)[1].reshape(shape[:-1])

    def step(
        self,
        x: ArrayLike,
        u: ArrayLike | None,
        h: ArrayLike,
        method: Method | None,
        offsets: ArrayLike | None = None,
        next_u: ArrayLike | None = None,
    ) -> np.ndarray:
        a = self.architecture
        if offsets is None:
            state, action, dt, shape = batched(x, u, h, a.states, a.inputs)
            profile = action[:, None]
        else:
            state, profile, dt, shape = self._sensed(x, u, h, offsets, exact=method is not None)
        if offsets is None and method is None:
            state = self._flow(state, self._held(action), dt)[0]
        else:
            correct = next_u is not None and method is not None and method.corrects
            following = batched(state.reshape(shape), next_u, 0.0, a.states, a.inputs)[1] if correct else None
            state = self._in_pieces(state, profile, dt, method, following)
        return np.minimum(np.maximum(state, self.limits[0]), self.limits[1]).reshape(shape)

    def _sensed(
        self, x: ArrayLike, u: ArrayLike | None, h: ArrayLike, offsets: ArrayLike, exact: bool
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray, tuple[int, ...]]:
        """Like ``batched``, for readings. Runge-Kutta stages use them all, whatever the model's sensors."""
        a, readings, times = self.architecture, finite("The input", u), finite("offsets", offsets)
        if times.shape[-1:] in ((), (0,)) or readings.shape[-2:] != (times.shape[-1], a.inputs):
            shapes = f"{readings.shape} and {times.shape}"
            raise InputError(
                f"The input must have shape (..., k, {a.inputs}) and offsets (..., k), not {shapes}."
            )
        count = times.shape[-1]
        flat = readings.reshape(*readings.shape[:-2], count * a.inputs)
        # The offsets go first, since they alone may have the batch's shape.
        state, _, _, shape = batched(x, times, h, a.states, count)
        state, flat, dt, shape = batched(state.reshape(shape), flat, h, a.states, count * a.inputs)
        if not dt.all():
            raise InputError("A step with sensor offsets must have a positive length.")
        fractions = batched(state.reshape(shape), times, 0.0, a.states, count)[1] / dt[:, None]
        profile = to_profile(flat.reshape(len(dt), count, a.inputs), fractions, count if exact else a.sensors)
        return state, profile, dt, shape

    def _in_pieces(
        self,
        x: np.ndarray,
        profile: np.ndarray,
        h: np.ndarray,
        method: Method | None,
        following: np.ndarray | None,
    ) -> np.ndarray:
        pieces = np.maximum(np.ceil(h / self.scaling.max_step - 1e-9), 1)
        most = int(pieces.max(initial=1))
        for i in range(most):
            part = profile if most == 1 else part_of_profile(profile, i / pieces, (i + 1) / pieces)
            if method is None:
                moved, _ = self._flow(x, part.reshape(len(x), part.shape[1] * part.shape[2]), h / pieces)
            else:
                inputs = (
                    read_profile(part, method.nodes[None])
                    if part.shape[1] > 1
                    else part.repeat(len(method.nodes), 1)
                )
                if following is not None:  # the input runs in a line from this step's to the next one's
                    change = following[:, None] - read_profile(profile, np.ones((1, 1)))
                    inputs = inputs + change * ((i + method.nodes) / pieces[:, None])[..., None]
                moved = self._runge_kutta(method, x, inputs, h / pieces)
            x = np.where((i < pieces)[:, None], moved, x)
        return x

    def _runge_kutta(self, method: Method, x: np.ndarray, inputs: np.ndarray, h: np.ndarray) -> np.ndarray:
        return method.step(
            lambda stage, at, ahead: self._rate(at, self._held(inputs[:, stage]), ahead)[0], x, h
        )
