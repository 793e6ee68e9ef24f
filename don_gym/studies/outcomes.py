"""What an experiment promises, and what one seed of it gives."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from don_gym.studies.fits import Lab

MOST_POINTS = 2000
Line = tuple[np.ndarray, np.ndarray]


@dataclass(frozen=True)
class Row:
    """One method's figures: for each column of its table, the mean and the deviation over the starts."""

    mean: Sequence[float]
    std: Sequence[float] | None = None
    parameters: int | None = None
    cpu_seconds: float | None = None


@dataclass(frozen=True)
class Panel:
    """One pair of axes, with the points of each named line."""

    x_label: str
    y_label: str
    lines: Mapping[str, Line]
    log: bool = False

    def thinned(self) -> dict[str, Any]:
        """The panel as it is saved, with no more points than a plot can show."""
        lines = {
            name: [values[:: max(1, len(values) // MOST_POINTS)] for values in line]
            for name, line in self.lines.items()
        }
        return {**vars(self), "lines": lines}


@dataclass(frozen=True)
class Outcome:
    """The named rows of each of an experiment's tables, and its plot as rows of panels."""

    tables: Sequence[Mapping[str, Row]]
    plot: Sequence[Sequence[Panel]]


@dataclass(frozen=True)
class Table:
    """A table's frame.

    Attributes:
        published: the paper's figures, as rows of their own.
        targets: for some rows, the most that each column may be; None where it is free.
    """

    caption: str
    columns: tuple[str, ...]
    published: Mapping[str, tuple[float, ...]] = field(default_factory=dict)
    targets: Mapping[str, tuple[float | None, ...]] = field(default_factory=dict)


@dataclass(frozen=True)
class Experiment:
    """An experiment: its words for the page, the names of the models it fits, and how it is run."""

    title: str
    description: str
    fits: tuple[str, ...]
    tables: tuple[Table, ...]
    run: Callable[[Lab], Outcome]
