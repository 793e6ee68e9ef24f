"""Simpler forms that a fitted field hints at, which are kept only if the held-out error agrees."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from don_gym.data.record import Record, evenly
from don_gym.deeponet.architecture import Architecture
from don_gym.fitting.selection.candidate import EXACT, MARGIN, Candidate
from don_gym.fitting.selection.idle_inputs import without_idle_inputs
from don_gym.fitting.selection.regression import least_squares
from don_gym.fitting.selection.search import Search
from don_gym.fitting.training.estimate import Estimate
from don_gym.fitting.training.field import Field


@dataclass(frozen=True)
class Hint:
    """That the motion ignores ``state``, or with ``rate`` that this other state gives its rate of change.

    That is by a ``line``: a slope and an offset.
    """

    doubt: float
    state: int
    rate: int | None = None
    line: tuple[float, float] = (0.0, 0.0)

    def applied(self, field: Field, x: np.ndarray, u: np.ndarray) -> Field:
        """The closest field of that form at the states (N, n) and the inputs (N, m)."""
        if len(field.columns(self.state if self.rate is None else self.rate)) in (0, field.shape.features):
            return field
        if self.rate is None:
            return field.without(self.state, field.shape.encode(np.median(x, axis=0), u[0]))
        wired, out, f = field.wired.copy(), field.out.copy(), len(field.shown)
        wired[self.state], out[self.state], kept = False, 0.0, [*field.columns(self.rate), f - 1]
        wired[self.state, kept] = True
        out[self.state, kept] = self.line[0], self.line[1] * (not field.shape.mirror)
        return replace(field, wired=wired, out=out)


def _stretches(log: Record, paces: float) -> tuple[np.ndarray, np.ndarray]:
    """The outputs' mean values and mean rates (N, p) over stretches of a log, long enough to damp noise."""
    record = replace(log, outputs=log.filled).pick(evenly(log.runs, 6000))
    y, length = record.filled, max(1, round(paces / record.step))
    first = np.flatnonzero(np.arange(len(record)) + length < record.runs[record.run_of, 1])
    areas = np.cumsum(np.vstack([0 * y[:1], (y[1:] + y[:-1]) / 2 * record.dt[:-1, None]]), axis=0)
    spans = (record.clock[first + length] - record.clock[first])[:, None]
    return (areas[first + length] - areas[first]) / spans, (y[first + length] - y[first]) / spans


def _line(state: int, rate: int, x: np.ndarray, rates: np.ndarray) -> Hint:
    design, target = np.column_stack([x[:, rate], np.ones(len(x))]), rates[:, state]
    line = np.linalg.lstsq(design, target)[0]
    doubt = np.std(target - design @ line) / target.std() if len(x) > 20 and target.std() else np.inf
    return Hint(doubt, state, rate, (line[0], line[1]))


def logged_rates(log: Record, shape: Architecture) -> list[Hint]:
    """Each output whose rate of change a log shows to be another, up to its unit."""
    view, p = _stretches(log, 1.0), log.outputs.shape[1]
    lines = ([_line(i, j, *view) for j in shape.plain if j != i] for i in range(p))
    surest = (min(each, key=lambda hint: hint.doubt) for each in lines if each)
    return [hint for hint in surest if hint.doubt < 0.3]


def hints(field: Field, x: np.ndarray, u: np.ndarray, p: int, limit: float, log: Record | None) -> list[Hint]:
    """Those about the p outputs that change the rates by less than the share ``limit``, surest first.

    A filter may use a rough output's state for something else, so a ``log`` is also asked directly.
    """
    a, rates = field.shape, field.basis(x, u) @ field.out.T
    sizes, found = np.sqrt(np.mean(rates**2, axis=0)).reshape(a.states, -1).max(axis=1) + 1e-300, []
    moving = [i for i in range(p) if np.ptp(x[:, i]) > 0]
    views = [(x, rates)]
    if log is not None:
        views.append(_stretches(log, 0.3))
    for i in moving if field.terms == 1 and a.form == "increment" else ():
        others = [j for j in moving if j != i and j in a.plain]
        if others and field.wired[i, -1]:
            lines = (_line(i, j, *view) for view in views for j in others)
            found.append(min(lines, key=lambda hint: hint.doubt))
    for j in moving if a.form == "increment" else ():
        if len(field.columns(j)) not in (0, a.features):
            shuffled = x.copy()
            shuffled[:, j] = np.roll(x[:, j], len(x) // 3)
            change = np.sqrt(np.mean((field.basis(shuffled, u) @ field.out.T - rates) ** 2, axis=0))
            found.append(Hint(2 * np.max(change.reshape(a.states, -1).max(axis=1) / sizes), j))
    return sorted((hint for hint in found if hint.doubt < limit), key=lambda hint: hint.doubt)


def _pairs(found: list[Hint]) -> list[Hint]:
    """The surest rates, with no state in two of them.

    To a linear model, a lightly damped speed seems to have its position for a rate, and nothing else.
    """
    pairs = list[Hint]()
    for hint in found:
        if hint.rate is not None and not any({hint.state, hint.rate} & {p.state, p.rate} for p in pairs):
            pairs.append(hint)
    return pairs


def _bent(search: Search) -> np.ndarray:
    """(p,), the outputs whose rates in the data depend on a product of two outputs, and so follow no line.

    Such are v·cos θ and the Euler angles of a body that tilts, which a young model cannot show.
    """
    x, rates = _stretches(search.record, 0.0 if search.single else 0.5)
    a, plain = search.still.shape, np.c_[x, np.ones(len(x))]
    features = a.encode(x, np.zeros((len(x), a.inputs)))[:, : a.features - a.inputs]
    left, gains = rates - plain @ least_squares(plain, rates), np.zeros(x.shape[1])
    for column in features.T:
        products = features * column[:, None]
        products -= plain @ least_squares(plain, products)
        gains = np.maximum(gains, np.max((left.T @ products) ** 2 / (np.sum(products**2, 0) + 1e-9), axis=1))
    # In a log of few paces, some product explains much of anything.
    share = 0.2 if search.single else max(0.2, 20 / search.record.dt.sum())
    return np.asarray(gains > np.maximum(share * np.sum(left**2, axis=0), 1e-4 * len(x) * rates.var(axis=0)))


def simplified(search: Search, best: Candidate, rates_only: bool = False) -> Candidate:
    """With each hinted-at structure that costs nothing on held-out data."""
    if search.rows < 100 or best.error > 0.7:
        return best
    best = _with_hints(search, best, rates_only)
    return best if rates_only or search.single else without_idle_inputs(search, best)


def _with_hints(search: Search, best: Candidate, rates_only: bool) -> Candidate:
    x, u = search.points(best)
    limit = min(0.3, (6 if search.single else 20) * best.error + 1e-5)
    found = hints(best.field, x, u, len(search.moving), limit, None if search.single else search.record)
    if any(hint.rate is not None for hint in found):
        bent = _bent(search)
        found = [hint for hint in found if hint.rate is None or not bent[hint.state]]

    def simpler(group: list[Hint], estimate: Estimate) -> Estimate:
        field = estimate.field
        for hint in group:
            field = hint.applied(field, x, u)
        return estimate.changed(field)

    # Where noise may be most of the error, a little more of it is much more of the model's own.
    tolerance = (search.margin if best.error > 0.003 else MARGIN) / 2
    group = _pairs(found) if rates_only else found
    for _ in range(3 * bool(group)):
        trial = search.trained(best, partial(simpler, group), 18)
        # Not by the score, since a false hint may well keep a young network from drifting.
        if trial.error < best.error * np.exp(tolerance + 0.2 * (trial.error < EXACT)):
            return trial
        if len(group) == 1:
            break
        # True hints tend to be far surer than false ones.
        group = group[: 1 + np.diff(np.log([hint.doubt + limit / 100 for hint in group])).argmax()]
    return best


def rate_pairs(field: Field) -> list[tuple[int, int]]:
    """Each state whose rate is wired to one other state alone, and that state."""
    return [
        (int(i), j)
        for i in np.flatnonzero(field.moving & ~field.wired[:, -1])
        for j in field.shape.plain
        if field.wired[i, field.columns(j)[0]]
    ]
