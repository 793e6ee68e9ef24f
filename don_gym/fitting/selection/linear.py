"""The linear models that every search starts from: one for each order."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from don_gym.data.record import evenly, rows_of
from don_gym.fitting.selection.candidate import MARGIN, NEAR, Candidate, better, simplest
from don_gym.fitting.selection.hidden_states import slowest_mode, whitened, with_constant, with_lag, with_lags
from don_gym.fitting.selection.regression import least_squares, poles
from don_gym.fitting.selection.search import SHORT, Search
from don_gym.fitting.selection.structure import simplified
from don_gym.fitting.selection.subspace import Subspace, most_lags, subspace
from don_gym.fitting.training.estimate import Estimate, improve
from don_gym.fitting.training.field import Field
from don_gym.fitting.training.filtering import Noise, tracked
from don_gym.fitting.training.second_order import LARGE
from don_gym.fitting.training.step_size import quickest_decay

MOST_AT_ONCE = 10
"""Of the lags that a model gets in one go."""


def regressed(search: Search, field: Field, steps: np.ndarray | Subspace) -> Estimate:
    """The least-squares linear field on single ``steps``: those in some spans, or those of a subspace."""
    record, p, n = search.record, len(search.moving), len(field.scale)
    if n > p and not isinstance(steps, Subspace):
        steps = subspace(record, steps, most_lags(record, steps), 1e-4)
    if isinstance(steps, Subspace):
        rows, (x, reached) = steps.rows, np.pad(steps.states[..., :n], ((0, 0), (0, 0), (0, n)))[..., :n]
    else:
        rows = rows_of(steps - np.array([0, 1]))
        x, reached = record.filled[rows], record.filled[rows + 1]
    dt = record.dt[rows, None]
    tau = (dt / field.longest) ** np.arange(field.terms) @ replace(field, stages=1).trunk.T
    if field.shape.form == "increment":
        tau, reached = tau * dt / record.step, (reached - x) / record.step
    basis = (tau[:, :, None] * field.basis(x, record.inputs[rows])[:, None]).reshape(len(rows), -1)
    if isinstance(steps, Subspace):  # under feedback, the inputs answer to the surprise too
        reached = reached - steps.surprise @ least_squares(np.c_[steps.surprise, basis], reached)[:p]
    left = np.var(reached - basis @ field.fitted_to(basis, reached).out.reshape(n, -1).T, axis=0)
    # Where an input repeats a state, as under feedback, noise would give both huge weights of opposite sign.
    field = field.fitted_to(basis, reached, 1e-9 + left / len(basis) / (LARGE * field.scale) ** 2)
    noise = Noise.over(SHORT, np.mean(reached[:, :p] ** 2, axis=0) * record.step**2, n, record.step)
    return Estimate(field) if search.single else Estimate(field, noise, caution=0.6, robust=True)


def _regression(search: Search, field: Field) -> Candidate:
    return search.judged([regressed(search, field, fold.train) for fold in search.folds])


def _whole_steps(search: Search) -> Candidate:
    steps = search.record.dt[search.record.dt > 0]
    even = np.ptp(steps) < 1e-6 * steps.max()
    # With more terms than the data have lengths of step, the series would be free to swing between those.
    lengths = 1 if even or not search.single else len(np.unique(np.round(20 * steps / np.ptp(steps))))
    out = search.still.out.repeat(min(lengths, 5 if len(steps) > 200 else 3), axis=0)
    return _regression(search, replace(search.still, longest=search.longest, out=out))


def linear_model(search: Search) -> Candidate:
    """Without hidden states."""
    shape, record, longest = search.still.shape, search.record, search.longest
    staged = replace(search.still, longest=longest, stages=4 if search.single or longest > 0.1 else 2)
    if shape.sensors > 1 or shape.form == "paper" or search.first_order(staged):
        return _whole_steps(search)
    found = search.begun(_regression(search, staged), lambda e: e, 24)
    # A step that is long against the system's quickest motion may follow no vector field at all. Nor can a
    # Runge-Kutta step damp a mode that dies within it, which the pace takes for noise.
    coarse = record.step > 0.2 and found.error > 0.1
    stiff = not search.single and poles(record, 1).real.min() < 0.5
    if stiff or (coarse and search.budget(24) == 24):
        # A network would be held back by such a mode more than a linear model shows, so a draw will do.
        draw = stiff and quickest_decay(found.field) * record.step > 1.2
        return better(found, search.begun(_whole_steps(search), lambda e: e, 6), -0.05 if draw else 0.1)
    return found


def fitted(search: Search, estimate: Estimate, horizon: float) -> tuple[float, Estimate]:
    """On rows from all over the log, with the logarithm of the error that is left.

    All rows count alike, as they do in that error.
    """
    spans, estimate = evenly(search.record.runs, 2000), replace(estimate, robust=False)
    estimate = improve(search.at_horizon(estimate, horizon), search.record, spans, search.budget(13), 0.02)
    search.work.append(estimate.work)
    return search.misfit(estimate), estimate


def one_more_state(search: Search, last: Candidate) -> Candidate:
    """The best of three starts: a subspace's states, and the last model's with a slow or a quick lag."""
    old, record = last.estimates[0], search.record
    assert old.noise is not None
    starts = [
        old.with_more(with_lag(old.field, min(rate, 1 / record.step), search.rng)) for rate in (0.5, 3.0)
    ]
    starts.append(replace(regressed(search, starts[0].field, record.runs), noise=starts[0].noise))
    best = min((fitted(search, start, SHORT) for start in starts), key=lambda pair: pair[0])[1]
    horizon = old.noise.horizon
    found = replace(last, estimates=[best] * len(search.folds), hidden=last.hidden + 1)
    white = whitened(best.field, search.points(found)[0], len(search.moving))
    return search.trained(found, lambda e: search.at_horizon(e.changed(white), horizon), 12)


def is_large(search: Search) -> bool:
    return bool(search.still.free.sum() > 80)


def linear_orders(search: Search, first: Candidate, most: int) -> list[Candidate]:
    """From the ``first``, a model for each number of hidden states that may pay."""
    # Rates that are tied save weights, but a rough model of single steps would tie the wrong ones.
    tied = is_large(search) and not (search.single and first.error > 0.15)
    found = [simplified(search, first, rates_only=True) if tied else first]
    while len(found) <= most and len(found) < found.index(simplest(found)) + 3:
        # A model whose last state has gained much may well lack another.
        share = 0.6 if len(found) > 1 and better(found[-2], found[-1], NEAR) is found[-1] else 0.2
        costly = (len(found) > 2 or is_large(search)) and not search.may_go_on(share)
        if costly or search.first_order(with_lag(found[-1].field, 1.0, search.rng)):
            break
        found.append(one_more_state(search, found[-1]))
    return found


def lag_for_each(search: Search, first: Candidate) -> list[Candidate]:
    """The ``first`` with a slow lag behind each output, and then also a quick one behind each input.

    Rooms each have their walls and their radiator. Added one by one, no such state would gain enough.
    """
    (outputs, inputs), found = _signals(search, first.field), [first]
    if len(outputs) * len(inputs) < 2:
        return []
    for columns, rate in ((outputs, 0.3), (inputs, 4.0))[: 1 + (len(inputs) > 1)]:
        affordable = found[-1].hidden + len(columns) <= _most_lags(search)
        if not (affordable and (len(found) == 1 or search.may_go_on(0.3))):
            break
        lagged = [_lagged(search, columns, rate, search.at_horizon(e, SHORT)) for e in found[-1].estimates]
        begun = search.trained(replace(found[-1], estimates=lagged), iterations=13)
        found.append(search.trained(begun, partial(search.at_horizon, horizon=0), 12))
    return found[1:]


def idle_lags(search: Search, ladder: list[Candidate], roomy: Callable[[Field], bool]) -> list[Candidate]:
    """The first of a ``ladder`` with an untrained lag behind each output, and each input if still ``roomy``.

    A state that acts only through products, as a motor's flux does, is of no use to a linear model. Trained
    as one, it would turn into something else before a nonlinear model could read it.
    """
    if len(ladder) < 2 or ladder[0].hidden or ladder[0].field.terms > 1:
        return []
    first, (outputs, inputs) = ladder[0], _signals(search, ladder[0].field)
    for columns in outputs + inputs, outputs:
        if 0 < len(columns) <= _most_lags(search):
            lagged = [_lagged(search, columns, 0.5, each) for each in first.estimates]
            if roomy(lagged[0].field):  # They have no effect yet, so its errors hold.
                return [replace(first, estimates=lagged, hidden=len(columns))]
    return []


def _signals(search: Search, field: Field) -> tuple[list[int], list[int]]:
    """Where the outputs that are no angles, and the inputs, are among the features of any order."""
    outputs = [field.columns(i)[0] for i in field.shape.plain if search.moving[i]]
    return outputs, [i - field.shape.inputs - 1 for i in np.flatnonzero(field.heard).tolist()]


def _most_lags(search: Search) -> int:
    return min(MOST_AT_ONCE, len(search.record) // 100)


def _lagged(search: Search, columns: list[int], rate: float, estimate: Estimate) -> Estimate:
    mixes, rate = np.eye(len(estimate.field.shown))[columns], min(rate, 1 / search.record.step)
    return estimate.with_more(with_lags(estimate.field, mixes, rate))


def without_creep(search: Search, best: Candidate) -> Candidate:
    """A linear model, with a constant in place of a hidden mode that is slower than any run.

    Such a mode stands for what differs between runs, such as a room's temperature. The log says nothing of
    where it leads, so it may well grow, or reverse an input's effect in the end.
    """
    field, record, p = best.field, search.record, len(search.moving)
    if field.kind != "linear" or field.stages == 1 or not p < len(field.shape.plain) == len(field.scale):
        return best
    if not field.wired[:, -1].all():
        return best
    longest = np.max(record.clock[record.runs[:, 1] - 1] - record.clock[record.runs[:, 0]])
    rates = [slowest_mode(each.field)[0] for each in best.estimates]
    if np.median(rates) * longest > 1 or np.isinf(rates).any():
        return best

    def frozen(estimate: Estimate) -> Estimate:
        assert estimate.noise is not None
        states = tracked(estimate.field, record, evenly(record.runs, 4000), estimate.noise)[0]
        return estimate.changed(with_constant(estimate.field, states, p))

    return better(best, search.trained(best, frozen, 24), -4 * MARGIN)
