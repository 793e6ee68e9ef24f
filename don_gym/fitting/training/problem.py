"""The one problem that every fit solves: weighted errors along windows of rows, any of which may be missing.

A window of two rows is a single step. In a longer one, the gain of an extended Kalman filter pulls the state
towards each reading once it has been scored. That estimates hidden states, keeps noise out of the start, and
holds unstable and chaotic systems near their data. The lower the gain, the longer the free runs being scored.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.ndimage import uniform_filter1d

from don_gym.data.record import Record, ages_of
from don_gym.fitting.training.field import Field
from don_gym.fitting.training.filtering import Noise, filtered, settled, starts_of
from don_gym.fitting.training.passes import Pass, roll

FORECAST = 2.0
"""The horizon of a filter that all but lets a forecast run free."""
DEGREES, SPELL = 4.0, 9
"""Of the t distribution of robust errors, and the rows over which their spread is judged."""


def _calm(errors: np.ndarray, seen: np.ndarray) -> np.ndarray:
    """(T, p), the weights that Student's t gives the ``errors`` (T, p) if neighbours share their spread.

    A real log has gusts, knocks and open doors, which least squares would bend a model to explain.
    """
    squares, counts = (uniform_filter1d(each, SPELL, axis=0) for each in (errors**2, 1.0 * seen))
    usual = np.sum(errors**2, axis=0) / np.maximum(seen.sum(axis=0), 1) + 1e-300
    shares = 1 / (DEGREES + np.abs(squares) / np.maximum(counts, 1 / SPELL) / usual)
    return np.nan_to_num(np.sqrt(shares / shares.mean(axis=0)), nan=1.0)


@dataclass(frozen=True, eq=False)
class Problem:
    """The errors of a field over the ``spans`` (k, 2) of a record.

    Attributes:
        weights, gains: (T, p) and (T, p, n), as in ``Pass``; without gains the windows run free.
        level: (p,), the RMSE that the weights are made for.
        hidden: (k, n - p), the states that each span begins with, beside its first readings.
    """

    field: Field
    record: Record
    spans: np.ndarray
    weights: np.ndarray
    gains: np.ndarray
    level: np.ndarray
    hidden: np.ndarray | float = 0.0

    @classmethod
    def of_steps(
        cls, field: Field, record: Record, spans: np.ndarray, floor: np.ndarray | float = 0.0
    ) -> "Problem":
        """Single steps, weighted by the field's error at their length, taken as ``floor`` at least."""
        dt, seen = record.dt[spans[:, 0]], np.isfinite(record.outputs[spans[:, 1] - 1])
        reached = field.simulate(record, spans, record.filled[spans[:, 0]])[1::2]
        squares = np.nan_to_num((reached - record.outputs[spans[:, 1] - 1]) / field.scale) ** 2
        # The model's error grows with the step, and the sensors' noise does not.
        long, sizes = dt > np.median(dt), np.maximum(dt, 0.05 * dt.max()) ** 2
        if long.sum() > 20 and np.ptp(dt) > 0.5 * dt.max():
            growth = (squares[long].mean(axis=0) + 1e-300) / (squares[~long].mean(axis=0) + 1e-300)
            power = np.clip(np.log(growth) / np.log(sizes[long].mean() / sizes[~long].mean()), 0, 1)
            sizes = sizes.mean() * (sizes[:, None] / sizes.mean()) ** power
        else:
            sizes = sizes[:, None]
        variance = np.maximum(np.sum(squares / sizes, axis=0) / np.maximum(seen.sum(axis=0), 1), floor**2)
        level = np.sqrt(np.maximum(variance, max(1e-4 * variance.max(), 1e-20)))
        weights = np.zeros((2 * len(spans), len(level)))
        weights[1::2] = seen / (np.sqrt(sizes) * level * field.scale)
        return cls(field, record, spans, weights, np.empty((0, 0, 0)), level)

    @classmethod
    def of_log(
        cls, field: Field, record: Record, spans: np.ndarray, noise: Noise, caution: float, robust: bool
    ) -> "Problem":
        """Stretches of a log under a filter's gains. Errors that neighbouring rows share count once.

        If ``robust``, rows count the less the larger the errors about them are.
        """
        io = settled(field, record, spans, noise)
        errors, p = np.nan_to_num(io.errors), io.errors.shape[1]
        block = int(np.clip(1 / record.step, 1, max(1, len(errors) // 8)))
        sums = errors[: len(errors) // block * block].reshape(-1, block, p).sum(axis=1)
        variance = np.mean(errors**2, axis=0)
        shared = np.maximum(caution * np.mean(sums**2, axis=0) / block, variance)
        shared = np.maximum(shared, 1e-3 * shared.max() + 1e-6)
        weights, gains = (np.nan_to_num(part) for part in (io.weights / np.sqrt(shared), io.gains))
        weights *= _calm(errors, weights > 0) if robust else 1.0
        level = np.sqrt(variance) / np.maximum(
            np.median(io.weights, axis=0), io.weights.mean(axis=0) + 1e-300
        )
        hidden = io.states[ages_of(spans) == 0, p:]
        return cls(field, record, spans, weights, gains, np.nan_to_num(level, nan=1.0), hidden)

    @classmethod
    def of_forecasts(
        cls, field: Field, record: Record, spans: np.ndarray, noise: Noise, history: int
    ) -> "Problem":
        """Runs as a user makes them: a filter of this ``noise`` reads a ``history``, and the rest is scored.

        There a low gain keeps an unstable field within reach.
        """
        ahead = (ages_of(spans) >= history)[:, None]
        free = Noise.over(FORECAST, noise.sensor, len(field.scale), record.step)
        read, pulled = (filtered(field, record, spans, each).gains for each in (noise, free))
        # A reading of weight 0 would not correct the state either.
        weights = np.where(ahead, np.ones(len(noise.sensor)), 1e-9)
        gains = np.nan_to_num(np.where(ahead[..., None], pulled, read))
        plain = cls(field, record, spans, weights, gains, noise.sensor)
        errors = roll(field.plan, record, spans, plain.starts, plain.blank()).errors
        variance = np.sum(errors**2, axis=0) / ahead.sum()
        level = np.sqrt(np.maximum(variance, 1e-3 * variance.mean() + 1e-12))
        return replace(plain, weights=weights / level * np.sqrt(np.clip(record.step, 0.02, 1)), level=level)

    @cached_property
    def starts(self) -> np.ndarray:
        return starts_of(self.record, self.spans, len(self.field.scale), self.hidden)

    def blank(self) -> Pass:
        """With room for the errors and the states."""
        states = np.empty((len(self.weights), len(self.field.scale)))
        return Pass(self.weights, np.empty(self.weights.shape), self.gains, states)
