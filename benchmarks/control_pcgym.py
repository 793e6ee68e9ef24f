"""PC-Gym's reactor and four tanks, with the set points, limits and noise of its paper's scripts.

The reward is the package's own, a weighted squared error, which its NMPC oracle also minimises.
It needs the packages pcgym, do-mpc, casadi and diffrax.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import pcgym
from pcgym.oracle import oracle as Oracle

import don_gym

EPISODES = 5


@dataclass(frozen=True)
class Case:
    """``setpoints`` are, by output, the levels that an episode of 60 steps holds for equal times."""

    model: str
    duration: float
    setpoints: dict[str, list[float]]
    start: list[float]
    actions: tuple[list[float], list[float]]
    observations: tuple[list[float], list[float]]
    weight: float

    @property
    def dt(self) -> float:
        return self.duration / 60

    def parameters(self, normalised: bool = False) -> dict[str, Any]:
        spaces = {"a_space": self.actions, "o_space": self.observations}
        return {
            "model": self.model,
            "N": 60,
            "tsim": self.duration,
            "SP": {
                name: np.repeat(levels, 60 // len(levels)).tolist() for name, levels in self.setpoints.items()
            },
            "x0": np.array(self.start + [levels[0] for levels in self.setpoints.values()]),
            "r_scale": dict.fromkeys(self.setpoints, self.weight),
            "normalise_a": normalised,
            "normalise_o": normalised,
            "noise": True,
            "noise_percentage": 0.001,
        } | {key: {"low": np.float32(low), "high": np.float32(high)} for key, (low, high) in spaces.items()}

    @property
    def names(self) -> tuple[list[str], list[str]]:
        info = pcgym.make_env(self.parameters()).model.info()
        return info["states"], info["inputs"]


CASES = {
    "cstr": Case(
        "cstr", 26, {"Ca": [0.85, 0.9, 0.87]}, [0.8, 330],
        ([295], [302]), ([0.7, 300, 0.8], [1, 350, 0.9]), 1e3,
    ),
    "four_tank": Case(
        "four_tank", 1000, {"h3": [0.5, 0.1], "h4": [0.2, 0.3]}, [0.141, 0.112, 0.072, 0.42],
        ([0.1, 0.1], [10, 10]), ([0] * 6, [0.5] * 6), 4.0,
    ),
}  # fmt: skip


def steps_of(case: Case, seed: int, steps: int = 1000) -> Any:
    """True steps under uniform inputs, each of which lasts five steps on average."""
    np.random.seed(seed)  # noqa: NPY002  (the package draws its noise from the global generator)
    env, rng, (states, inputs), logs = (
        pcgym.make_env(case.parameters()),
        np.random.default_rng(seed),
        case.names,
        [],
    )
    while steps:
        seen, u, rows, over = env.reset()[0], rng.uniform(*case.actions), [], False
        while steps and not over:
            u = np.where(rng.uniform(size=len(u)) < 0.2, rng.uniform(*case.actions), u)
            rows.append([*seen[: len(states)], *u])
            (seen, _, over, _, _), steps = env.step(u), steps - 1
        logs.append(pd.DataFrame([*rows, [*seen[: len(states)], *u]], columns=states + inputs))
    return don_gym.read_log(logs, dt=case.dt, state=states, action=inputs)


def task_of(case: Case) -> don_gym.Task:
    tracked = [case.names[0].index(name) for name in case.setpoints]
    return don_gym.Task(
        lambda x, u, r: -case.weight * sum((x[i] - r[k]) ** 2 for k, i in enumerate(tracked)) / case.dt,
        setpoints={name: (min(levels), max(levels)) for name, levels in case.setpoints.items()},
        action_limits=case.actions,
    )


def _cost(case: Case, act: Callable[[int, np.ndarray], Any], normalised: bool = False) -> float:
    """Minus the mean return of ``act(step, observation)``."""
    np.random.seed(2**31)  # noqa: NPY002
    env, total = pcgym.make_env(case.parameters(normalised)), 0.0
    for _ in range(EPISODES):
        seen, over = env.reset()[0], False
        while not over:
            seen, reward, over, _, _ = env.step(np.asarray(act(env.t, seen), float))
            total -= float(reward)
    return total / EPISODES


def controlled(case: Case, controller: Any, scheduled: bool = False) -> float:
    """The controller sees the noisy state, and the set points that the observation shows, which lag a step.

    SAC also learns their fixed schedule by heart. If ``scheduled``, the controller is told it as a forecast.
    """
    states, schedule = case.names[0], case.parameters()["SP"]

    def act(step: int, seen: np.ndarray) -> list[float]:
        if not step:
            controller.reset()
        goals = dict(zip(case.setpoints, seen[len(states) :], strict=True))
        # A step is rewarded by the set point at its end.
        ahead = {name: levels[step + 1 :] for name, levels in schedule.items()} if scheduled else None
        readings = dict(zip(states, seen, strict=False))
        return list(controller.step(step * case.dt, readings, goals, forecast=ahead).values())

    return _cost(case, act)


class _Period(float):
    """The oracle calls int() on an array of one time divided by its dt, which NumPy no longer allows."""

    __array_ufunc__ = None

    def __radd__(self, time: Any) -> Any:
        return time + float(self)

    def __rtruediv__(self, time: Any) -> float:
        return np.asarray(time).item() / float(self)


def oracle(case: Case) -> float:
    """The package's NMPC, on the true equations and the exact state."""
    nmpc = Oracle(pcgym.make_env, case.parameters(), {"N": 17, "Q": 1e3 * np.eye(len(case.start))})
    nmpc.env.dt = _Period(case.dt)
    inputs = nmpc.mpc()[1]
    return _cost(case, lambda step, seen: inputs[:, step])


def stock_sac(case: Case, seed: int) -> float:
    """Stable-Baselines3's SAC after 50,000 steps, at the paper's learning rate."""
    from stable_baselines3 import SAC

    agent = SAC(
        "MlpPolicy", pcgym.make_env(case.parameters(True)), learning_rate=0.01, seed=seed, device="cpu"
    )
    agent.learn(50_000)
    return _cost(case, lambda step, seen: agent.predict(seen, deterministic=True)[0], normalised=True)
