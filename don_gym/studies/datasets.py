"""The experiments' training data: the paper's boxes, sizes and steps."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from don_gym.data.sampling import sample_steps, uniform
from don_gym.data.short_circuits import sample_faults
from don_gym.data.transitions import Transitions
from don_gym.systems import CARTPOLE, LORENZ, PENDULUM, PREDATOR_PREY, System

STEPS_PER_FAULT = 50
_BOXES: dict[str, tuple[System, list[tuple[float, float]], list[tuple[float, float]]]] = {
    "pendulum": (PENDULUM, [(-np.pi, np.pi), (-8, 8)], [(-2, 2)]),
    "predator_prey": (PREDATOR_PREY, [(0, 5), (0, 5)], [(0, 5)]),
    "cartpole": (CARTPOLE, [(-2 * np.pi, 2 * np.pi), (-np.pi, np.pi), (-2, 2), (-1, 1)], [(-5, 5)]),
    "lorenz": (LORENZ, [(-17, 20), (-23, 28), (0, 50)], []),
}


@dataclass(frozen=True)
class Dataset:
    """Which steps to draw.

    Attributes:
        system: a key of the boxes, "generator", or "swayed" for the pendulum under torques that vary.
        max_step: the steps' lengths are uniform up to this, in seconds.
        sensors: of the swayed pendulum, whose steps are the same for any number.
    """

    system: str
    samples: int
    max_step: float = 0.25
    sensors: int = 1

    def draw(self, seed: int) -> Transitions:
        """Fresh data, from a stream that no fit and no test shares."""
        rng = np.random.default_rng([seed, self.samples])
        if self.system == "generator":
            return sample_faults(self.samples // STEPS_PER_FAULT, STEPS_PER_FAULT, self.max_step, rng)
        if self.system == "swayed":
            return _swayed(self.samples, self.max_step, self.sensors, rng)
        system, states, inputs = _BOXES[self.system]
        state, action = uniform(states, self.samples, rng), uniform(inputs, self.samples, rng)
        return sample_steps(system, state, action, self.max_step, rng)


def _torque(wave: Any, time: Any) -> Any:
    level, amplitude, frequency, phase = wave
    return level + amplitude * np.sin(frequency * time + phase)


def _swayed_field(x: Any, wave: Any) -> Any:
    theta, omega, time = x
    return (*PENDULUM.field((theta, omega), [_torque(wave, time)]), 1.0)


def _swayed(samples: int, max_step: float, sensors: int, rng: np.random.Generator) -> Transitions:
    """Steps under random sinusoids. One sensor is at the start, and the others anywhere in their share."""
    swayed = System(_swayed_field, ("theta", "theta_dot", "t"), ("level", "amplitude", "frequency", "phase"))
    state = uniform([*_BOXES["pendulum"][1], (0, 0)], samples, rng)
    waves = uniform([(-1, 1), (0, 1), (0, 4), (-np.pi, np.pi)], samples, rng)
    steps = sample_steps(swayed, state, waves, max_step, rng)
    fractions = (np.arange(sensors) + rng.uniform(size=(samples, sensors))) / sensors
    offsets = fractions * (np.arange(sensors) > 0) * steps.dt[:, None]
    return Transitions(
        state[:, :2],
        _torque(waves.T[..., None], offsets)[..., None],
        steps.dt,
        steps.next_state[:, :2],
        offsets=offsets,
        state_names=PENDULUM.state_names,
        action_names=PENDULUM.action_names,
    )
