"""The extended Kalman filter that holds a field to a log, and the noise that it assumes."""

from typing import NamedTuple

import numpy as np

from don_gym.data.record import Record, ages_of, cut, rows_of
from don_gym.fitting.training.field import Field
from don_gym.fitting.training.passes import Pass, roll, smoothed

LEAST_VARIANCE = 1e-13
CEILING = 2.0
UNSETTLED = (1e-4, 0.04)
"""The range of ``Noise.unsettled``, unless it is 0."""
LOST = 3.0
"""An error, in spreads of an output, at which a filter has lost track."""


class Noise(NamedTuple):
    """What a filter assumes, in a field's units.

    Attributes:
        process, sensor: (n,) and (p,), the variances per unit of time and per reading.
        horizon: about how long the filter lets the model run free; 0 if the variances are the likeliest.
        unsettled: the variance by which the rates are off while hidden states are still far from known.
            A filter that overlooks this is soon too sure, and its first errors then outweigh a precise log.
    """

    process: np.ndarray
    sensor: np.ndarray
    horizon: float = 0.0
    unsettled: float = 0.0

    @classmethod
    def over(cls, horizon: float, variance: np.ndarray, n: int, step: float) -> "Noise":
        """For errors of about ``variance`` (p,), with rows ``step`` apart.

        All outputs are trusted alike, since a precise one would reveal the others and end the free runs.
        """
        level = float(np.clip(np.mean(variance), LEAST_VARIANCE, 1.0))
        return cls(np.full(n, level * step / max(horizon, step) ** 2), np.full(len(variance), level), horizon)


def filtered(
    field: Field,
    record: Record,
    spans: np.ndarray,
    noise: Noise,
    transitions: bool = False,
    hidden: float | np.ndarray = 0.0,
) -> Pass:
    """One pass of the filter over the ``spans`` (k, 2), from their first readings and ``hidden`` states."""
    rows, p, n = np.sum(spans[:, 1] - spans[:, 0]), record.outputs.shape[1], len(field.scale)
    weights, errors, gains, states = map(np.empty, ((rows, p), (rows, p), (rows, p, n), (rows, n)))
    io = Pass(weights, errors, gains, states, noise.process * field.moving, noise.sensor)
    # A filter would hold even an unstable model to the data, and so hide that it cannot run free.
    ceiling = CEILING * record.step / noise.horizon if noise.horizon > record.step else 1e300
    io = io._replace(ceiling=ceiling, transitions=np.empty((rows * transitions, n, n)))
    io = io._replace(unsettled=noise.unsettled, settling=_settling(n, p))
    if n > p and not noise.process[p:].any():  # Lags follow the readings, and take no share of an error.
        io = io._replace(early=0.0)
    return roll(field.plan, record, spans, starts_of(record, spans, n, hidden), io)


def settled(field: Field, record: Record, spans: np.ndarray, noise: Noise, transitions: bool = False) -> Pass:
    """As ``filtered``, but from the hidden states that a smoother of each span's first rows finds.

    From any others, a nonlinear field's first gains would be wrong, and those rows' errors pass for noise.
    A filter with a horizon has gains too low for that to matter.
    """
    p, n = record.outputs.shape[1], len(field.scale)
    heads = np.column_stack([spans[:, 0], np.minimum(spans[:, 1], spans[:, 0] + int(3 * _settling(n, p)))])
    firsts, hidden = np.flatnonzero(ages_of(heads) == 0), np.zeros((len(spans), n - p))
    for _ in range(2 * (n > p and field.kind != "linear" and not noise.horizon)):
        io = filtered(field, record, heads, noise, True, hidden)
        pulls = smoothed(field.plan, record, heads, io)[1][firsts]
        moves = np.einsum("kij,ki->kj", io.transitions[np.minimum(firsts + 1, len(io.states) - 1)], pulls)
        hidden = hidden + np.clip(np.nan_to_num(moves[:, p:]), -2, 2)
    return filtered(field, record, spans, noise, transitions, hidden)


def tracked(field: Field, record: Record, spans: np.ndarray, noise: Noise) -> tuple[np.ndarray, np.ndarray]:
    """The filter's states (T, n) over the ``spans``, and their rows. Where it loses track, it starts anew."""
    rows, p = rows_of(spans), record.outputs.shape[1]
    for pieces in (spans, stretches(spans, record.step, 3)):
        states = filtered(field, record, pieces, noise).states
        lost = ~(np.abs(states[:, :p] - record.filled[rows]).max(axis=1) < LOST)
        if not lost.any():
            break
    lost &= not lost.all()
    return states[~lost], rows[~lost]


def stretches(spans: np.ndarray, step: float, paces: float) -> np.ndarray:
    """The ``spans`` of a log with rows ``step`` apart, cut to so many ``paces`` of at least 27 rows."""
    return cut(spans, np.maximum(np.diff(spans).ravel() // int(paces * max(27, 1 / step)), 1))


def starts_of(record: Record, spans: np.ndarray, n: int, hidden: float | np.ndarray) -> np.ndarray:
    first = record.filled[spans[:, 0]]
    return np.hstack([first, np.broadcast_to(hidden, (len(spans), n - first.shape[1]))])


def retuned(
    field: Field, record: Record, spans: np.ndarray, noise: Noise, rounds: int, trust: float = 1.0
) -> Noise:
    """``noise``, moved towards the errors that the field makes.

    With ``trust`` above 1, the filter expects so many times less process noise than it meets.
    """
    n = len(field.scale)
    for _ in range(rounds):
        io = settled(field, record, spans, noise, transitions=not noise.horizon)
        readings = np.sum(io.weights > 0, axis=0)
        if noise.horizon:
            level = np.nan_to_num(np.sum(io.errors**2, axis=0) / np.maximum(readings, 1), nan=1e3)
            noise = Noise.over(noise.horizon, noise.sensor * level, n, record.step)
            continue
        ratios = np.clip(smoothed(field.plan, record, spans, io)[0], 0.03, 30)
        # A rough model drives a sensor's variance to nothing, from where factors would not bring it back.
        usual = readings / (np.nansum(io.weights**2, axis=0) + 1e-300)
        step = np.maximum(noise.sensor, usual / 4 * (ratios[n:] > 1))
        sensor = np.clip(noise.sensor + step * (ratios[n:] - 1), LEAST_VARIANCE, 1.0)
        process = np.clip(noise.process * ratios[:n] / trust, LEAST_VARIANCE, 1 / record.step)
        noise = Noise(process, sensor, unsettled=_unsettled(field, spans, io))
    return noise


def _settling(n: int, p: int) -> float:
    """The rows that it takes p outputs to show n states."""
    return 1.0 + -(-n // p)


def _unsettled(field: Field, spans: np.ndarray, io: Pass) -> float:
    """That of a pass, moved towards where the errors early in its ``spans`` are no larger than the rest."""
    if field.kind == "linear" or len(field.scale) == len(io.sensor):
        return 0.0
    age = ages_of(spans) / io.settling
    squares, early, late = np.nan_to_num(io.errors) ** 2, (age >= 1) & (age < 5), age >= 5
    if not late.any():
        return 0.0
    excess = squares[early].mean() / (2 * squares[late].mean() + 1e-300)
    if excess < 1 and io.unsettled <= UNSETTLED[0]:
        return 0.0
    return float(np.clip(max(io.unsettled, UNSETTLED[0]) * max(excess, 0.5) ** 2, *UNSETTLED))


def unexplained(
    field: Field, record: Record, spans: np.ndarray, noise: Noise | None
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The states (N, n) and inputs (N, m) of the steps in the ``spans``, and what their rates lack (N, n).

    That is in any unit. Without ``noise``, the spans are single steps.
    """
    rows = rows_of(spans)
    if noise is None:
        states = field.simulate(record, spans, record.filled[spans[:, 0]])
        pulls = np.roll(record.outputs[rows] - states, -1, axis=0)
    else:
        io = settled(field, record, spans, noise, transitions=True)
        states, pulls = io.states, smoothed(field.plan, record, spans, io)[1]
    at = np.delete(np.arange(len(rows)), np.cumsum(np.diff(spans).ravel()) - 1)
    return (
        (states[at] + states[at + (field.stages > 1)]) / 2,
        record.inputs[rows[at]],
        np.nan_to_num(pulls[at]),
    )
