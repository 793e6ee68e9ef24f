"""What makes a model the twin of an env: the original's spaces and starts, its learned reward and ends."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property, reduce
from typing import Any

import numpy as np

from don_gym.compute.program import Program
from don_gym.compute.trace import trace
from don_gym.data.original import Original
from don_gym.deeponet.surrogate import Surrogate
from don_gym.errors import InputError
from don_gym.twins.formula import Formula, columns_of, evaluate, slots, wrapped
from don_gym.twins.reward import POTENTIAL, RATE
from don_gym.twins.termination import MOST_MARGINS, MOST_TERMS

NEVER = -1e3
"""The margin of a twin that has no ends."""


@dataclass(frozen=True, eq=False)
class Twin:
    """The task that ``learn_task`` learned. Its Programs take a model's whole state, hidden entries too.

    Attributes:
        starts: (k, n).
        angles: (3, p); see ``columns_of``.
        rewards: the formula of the reward's rate and potential.
        ends: the formula of the margins, or None.
        shown: a formula for each entry of the observation, where that had to be learned.
        inputs, disturbances: how many the model has, the second being part of the first.
    """

    original: Original
    starts: np.ndarray
    angles: np.ndarray
    rewards: Formula
    terminal_reward: float
    ends: Formula | None
    shown: tuple[Formula, ...]
    inputs: int
    disturbances: int

    @property
    def _states(self) -> int:
        return self.starts.shape[1]

    def _of_step(self, output: int) -> Program:
        def function(x: Any, u: Any) -> Any:
            return self.rewards.symbolic(self.angles, x, u, output)

        return trace(function, self._states, self.inputs, name="The twin's reward")

    @cached_property
    def rate(self) -> Program:
        """The reward per second, of the state and the inputs."""
        return self._of_step(RATE)

    @cached_property
    def potential(self) -> Program | None:
        """Of the state and the inputs. A step also earns its rise."""
        return self._of_step(POTENTIAL) if self.rewards.weights[:, POTENTIAL].any() else None

    def _margin(self, x: Any) -> Any:
        assert self.ends is not None
        margins = (
            self.ends.symbolic(self.angles, x, [0.0] * self.inputs, k) for k in range(len(self.ends.bias))
        )
        return reduce(np.maximum, margins)

    @cached_property
    def margin(self) -> Program | None:
        """Of the state: above zero where an episode ends, roughly in units of the state's spread."""
        return trace(self._margin, self._states, name="The twin's margin") if self.ends else None

    @cached_property
    def terminated(self) -> Program | None:
        """Of the state."""
        return (
            trace(lambda x: self._margin(x) > 0, self._states, name="The twin's ends") if self.ends else None
        )

    @cached_property
    def observe(self) -> Program:
        """The original's observation as columns, of the state and the disturbances."""
        known = self.original.observe

        def function(x: Any, d: Any) -> list[Any]:
            u = [*[0.0] * (self.inputs - self.disturbances), *d]
            if self.shown:
                return [formula.symbolic(self.angles, x, u, 0) for formula in self.shown]
            x = wrapped(self.angles, x)
            return x if known is None else _substitute(known, [*x, *d])

        return trace(function, self._states, self.disturbances, name="The twin's observation")

    def arrays(self) -> dict[str, Any]:
        """For ``step_reward`` and ``end_margin``: a tree of arrays whose shapes no refit changes."""
        size = 1 + 3 * self.angles.shape[1] + self.inputs
        ends = self.ends or Formula((), np.zeros((0, 0)), np.zeros(0))
        return {
            "angles": self.angles,
            "reward": self.rewards.arrays(size, slots(self.inputs), 2),
            "ends": ends.arrays(size, MOST_TERMS, MOST_MARGINS, NEVER),
            "terminal_reward": np.array(self.terminal_reward),
        }

    def reward(self, x: Any, u: Any, x_next: Any, dt: Any, xp: Any = np) -> Any:
        """The rewards (...) of whole steps, with the terminal reward where ``x_next`` ends the episode."""
        arrays = self.arrays()
        ended = end_margin(arrays, x_next, xp) > 0
        return step_reward(arrays, x, u, x_next, dt, xp) + self.terminal_reward * ended

    def pack(self) -> dict[str, Any]:
        """As ``Surrogate.twin``."""
        return {
            "original": self.original.pack(),
            "starts": self.starts.tolist(),
            "angles": self.angles.tolist(),
            "reward": self.rewards.pack(),
            "terminal_reward": self.terminal_reward,
            "ends": self.ends and self.ends.pack(),
            "observe": [formula.pack() for formula in self.shown],
        }


def twin_of(model: Surrogate) -> Twin | None:
    """The model's twin, or None if its data had no rewards."""
    saved, inputs = model.twin, len(model.input_names)
    if not saved:
        return None
    try:
        angles = np.array(saved["angles"], float).reshape(3, len(model.state_names) - model.hidden)
        size = 1 + 3 * angles.shape[1] + inputs
        return Twin(
            original=Original.unpack(saved["original"]),
            starts=np.array(saved["starts"], float).reshape(len(saved["starts"]), len(model.state_names)),
            angles=angles,
            rewards=Formula.unpack(saved["reward"], size),
            terminal_reward=float(saved["terminal_reward"]),
            ends=saved["ends"] and Formula.unpack(saved["ends"], size),
            shown=tuple(Formula.unpack(formula, size) for formula in saved["observe"]),
            inputs=inputs,
            disturbances=len(model.disturbance_names),
        )
    except (KeyError, IndexError, TypeError, ValueError) as error:
        raise InputError(f"The model's twin is damaged: {error!r}.") from None


def step_reward(arrays: Mapping[str, Any], x: Any, u: Any, x_next: Any, dt: Any, xp: Any = np) -> Any:
    """The rewards (...) of steps no longer than the original's, without the terminal reward."""
    before, after = (
        evaluate(arrays["reward"], columns_of(arrays["angles"], at, u, xp), xp) for at in (x, x_next)
    )
    return dt / 2 * (before + after)[..., RATE] + (after - before)[..., POTENTIAL]


def end_margin(arrays: Mapping[str, Any], x: Any, xp: Any = np) -> Any:
    """(...), above zero at the states (..., n) that end an episode."""
    inputs = arrays["ends"]["tanh"][0].shape[1] - 1 - 3 * arrays["angles"].shape[1]
    return evaluate(arrays["ends"], columns_of(arrays["angles"], x, xp.zeros(inputs, x.dtype), xp), xp).max(
        -1
    )


def _substitute(program: Program, values: list[Any]) -> list[Any]:
    """A Program's outputs at the tracer's symbols."""
    for op, operands, constant in program.instructions:
        values.append(constant if op == "constant" else getattr(np, op)(*(values[i] for i in operands)))
    return [values[i] for i in program.outputs]
