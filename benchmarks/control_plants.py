"""The simulated plants that benchmarks/control.py controls. A model sees only their logs."""

from collections import deque
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd


@dataclass(frozen=True)
class Plant:
    """dx/dt = field(x, gain·u, load), with u ``delay`` steps late. The outputs are the first states.

    Attributes:
        setpoints: the ranges to train on.
        trial: for each third of a trial, the set points and the load.
        steps: in each third.
        logging: the input of each row of the log, from a uniform draw and the outputs.
    """

    field: Callable[..., Any]
    start: tuple[float, ...]
    outputs: tuple[str, ...]
    actions: tuple[str, ...]
    dt: float
    noise: float
    setpoints: dict[str, tuple[float, float]]
    trial: tuple[tuple[tuple[float, ...], float], ...]
    steps: int = 150
    delay: int = 0
    logging: Callable[..., Any] = lambda drawn, y: drawn


class Rig:
    """One run of a plant, whose inputs go from 0 to 100."""

    def __init__(self, plant: Plant, seed: int, gain: float = 1.0) -> None:
        self.plant, self.gain, self.rng = plant, gain, np.random.default_rng(seed)
        self.x, self.late = np.array(plant.start), deque([np.zeros(len(plant.actions))] * plant.delay)

    @property
    def y(self) -> np.ndarray:
        return self.x[: len(self.plant.outputs)]

    def read(self) -> dict[str, float]:
        return dict(zip(self.plant.outputs, self.rng.normal(self.y, self.plant.noise), strict=True))

    def run(self, u: np.ndarray, load: float = 0.0) -> None:
        """One step, by RK4."""
        self.late.append(u)
        x, u, h = self.x, self.gain * self.late.popleft(), self.plant.dt
        slopes = [np.array(self.plant.field(x, u, load))]
        for share in (0.5, 0.5, 1):
            slopes.append(np.array(self.plant.field(x + share * h * slopes[-1], u, load)))
        self.x = x + h / 6 * (np.array([1, 2, 2, 1]) @ slopes)


def log_of(plant: Plant, seed: int, rows: int = 1000) -> pd.DataFrame:
    """Each input gets a new uniform value at 8 % of the rows."""
    rig, m, table = Rig(plant, seed), len(plant.actions), []
    drawn = rig.rng.uniform(0, 100, m)
    for k in range(rows):
        drawn = np.where(rig.rng.uniform(size=m) < 0.08, rig.rng.uniform(0, 100, m), drawn)
        readings = rig.read()
        u = plant.logging(drawn, np.array(list(readings.values())))
        table.append({"time": k * plant.dt, **readings, **dict(zip(plant.actions, u, strict=True))})
        rig.run(u)
    return pd.DataFrame(table)


def _heater(x: Any, u: Any, load: float) -> Any:
    probe, element = x
    return (element - probe) / 30, 0.03 * u[0] - (element - 20 - load) / 40 - 3e-4 * (element - 20) ** 2


def _level(x: Any, u: Any, load: float) -> Any:
    """A pump with a lag fills a vessel, from which a fixed flow is drawn."""
    return 0.002 * (x[1] - 45 - load), (u[0] - x[1]) / 3


def _drum(x: Any, u: Any, load: float) -> Any:
    """A quick path pulls the output down before a slow and stronger one lifts it."""
    y, quick = x
    slow_rate, quick_rate = (0.2 * (u[0] + load) - (y + quick)) / 20, (0.1 * u[0] - quick) / 4
    return slow_rate - quick_rate, quick_rate


def _rooms(x: Any, u: Any, load: float) -> Any:
    """Two zones behind a thin wall, whose heaters each warm both."""
    a, b, first, second = x
    return (
        (0.8 * first + 0.45 * second - (a - 15 - load) - 0.5 * (a - b)) / 300,
        (0.35 * first + 0.9 * second - (b - 15) - 0.5 * (b - a)) / 450,
        (0.25 * u[0] - first) / 60,
        (0.25 * u[1] - second) / 90,
    )


def _tank(x: Any, u: Any, load: float) -> Any:
    """At full flow the level settles at 4, and the trial first asks for 5."""
    return (0.02 * x[1] - (1 + load) * np.sqrt(max(x[0], 0))) / 8, (u[0] - x[1]) / 4


PLANTS = {
    "heater": Plant(
        _heater, (20.0, 20.0), ("T",), ("power",), 4, 0.05, {"T": (35, 65)},
        (((55,), 0), ((55,), -8), ((45,), -8)), delay=5,
    ),
    "integrating": Plant(
        _level, (5.0, 45.0), ("level",), ("pump",), 1, 0.01, {"level": (3, 7)},
        (((6.5,), 0), ((6.5,), 12), ((4,), 12)),
        logging=lambda drawn, y: np.clip(drawn - 12 * (y - 5), 0, 100),
    ),
    "inverse": Plant(
        _drum, (0.0, 0.0), ("y",), ("feed",), 1, 0.02, {"y": (2, 7)},
        (((5,), 0), ((5,), 6), ((3,), 6)), steps=250,
    ),
    "coupled": Plant(
        _rooms, (15.0, 15.0, 0.0, 0.0), ("A", "B"), ("left", "right"), 20, 0.03,
        {"A": (26, 34), "B": (26, 34)},
        (((30, 29), 0), ((30, 29), -1.5), ((29, 30), -1.5)),
    ),
    "unreachable": Plant(
        _tank, (0.5, 35.0), ("level",), ("inflow",), 2, 0.01, {"level": (0.5, 5)},
        (((5,), 0), ((1.5,), 0), ((1.5,), 0.15)),
    ),
}  # fmt: skip
