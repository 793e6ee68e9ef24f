"""The short free runs that the first-order optimiser trains on, and random batches of them."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from don_gym.data.record import Record
from don_gym.fitting.training.field import Field, Reflection

BATCH = 256
"""Rows in a batch, and twice as many where a step is one pass of the network."""


@dataclass(frozen=True, eq=False)
class Windows:
    """Free runs from the states ``starts`` (k, n), through the steps at a record's ``rows`` (k, T).

    Each stops at a row that ends its run. ``chances`` (k,) say how often it is drawn, and with a
    ``reflection`` half of a batch is mirror images.
    """

    record: Record
    starts: np.ndarray
    rows: np.ndarray
    chances: np.ndarray
    reflection: Reflection | None

    def __len__(self) -> int:
        return len(self.rows)

    @cached_property
    def step(self) -> float:
        """The mean length of their first steps."""
        return float(self.record.dt[self.rows[:, 0]].mean())

    @cached_property
    def _long_step(self) -> float:
        return float(np.quantile(self.record.dt[self.rows[:, 0]], 0.99))

    @cached_property
    def _cumulative(self) -> np.ndarray:
        return np.asarray(np.cumsum(self.chances) / np.sum(self.chances))

    def pieces(self, field: Field) -> int:
        """Into how many the field's integrator may cut a step. A longer step ends its window."""
        return int(np.clip(np.ceil(self._long_step / field.longest - 1e-4), 1, 4))

    def errors(self, field: Field, rng: np.random.Generator) -> tuple[np.ndarray, int]:
        """The field's errors (N, p) at the ends of some of them, and the most steps that any of those has."""
        r, some = self.record, rng.choice(len(self), min(2000, len(self)), replace=False)
        first = self.rows[some, 0]
        ends = np.minimum(first + self.rows.shape[1] + 1, r.runs[r.run_of[first], 1])
        states = field.simulate(r, np.column_stack([first, ends]), self.starts[some])
        reached = states[np.cumsum(ends - first) - 1, : r.outputs.shape[1]]
        return reached - r.filled[ends - 1], max(ends - first) - 1

    def drawn(self, field: Field, count: int, single: bool, rng: np.random.Generator) -> list[np.ndarray]:
        """``count`` batches of b windows, along a first axis.

        They are the starts (b, n), the inputs (T, b, m), the steps' lengths (T, b), and the targets and their
        weights (T, b, p). Of ``single`` steps, the short ones count as much as the long.
        """
        r, p = self.record, self.record.outputs.shape[1]
        size = max(32, BATCH * (1 + (field.stages == 1)) // self.rows.shape[1])
        picked = np.minimum(np.searchsorted(self._cumulative, rng.random((count, size))), len(self) - 1)
        rows = self.rows[picked].mT
        dt, targets = r.dt[rows], r.outputs[np.minimum(rows + 1, len(r) - 1)]
        live = np.cumprod((dt > 0) & (dt <= self.pieces(field) * field.longest * (1 + 1e-4)), axis=-2)
        weights = live[..., None] * np.isfinite(targets)
        if single and field.shape.form == "increment":
            mean_dt = dt.cumsum(axis=-2) / np.arange(1, dt.shape[-2] + 1)[:, None]
            weights = weights * (self.step / np.maximum(mean_dt, 0.3 * self.step))[..., None]
        x, u, targets = self.starts[picked], r.inputs[rows], np.nan_to_num(targets)
        if self.reflection is not None:
            for part, columns in ((x, slice(p)), (u, slice(p, None)), (targets, slice(p))):
                part[..., ::2, :] = self.reflection.of(part[..., ::2, :], columns)
        return [x, u, dt * live, targets, weights]
