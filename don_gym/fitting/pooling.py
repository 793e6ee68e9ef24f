"""Makes one network of many fits to a short log.

Such fits agree on the log and stray in different directions off it, so together they predict better than any.
"""

from dataclasses import replace
from functools import partial
from itertools import cycle
from typing import NamedTuple

import numpy as np

from don_gym.data.record import evenly, rows_of
from don_gym.fitting.parallel import side_by_side
from don_gym.fitting.selection.committee import seats
from don_gym.fitting.selection.search import LONG, NEAR, USUAL, Candidate, Search
from don_gym.fitting.selection.validation import middle
from don_gym.fitting.training.estimate import ROUND, Estimate, improve, iteration_cost
from don_gym.fitting.training.field import Field, mean_field
from don_gym.fitting.training.problem import retuned
from don_gym.fitting.training.pursuit import aimed
from don_gym.fitting.training.step_size import alike
from don_gym.fitting.trials import MADE_UP_ROWS, distances, made_up, responses, trial_runs

MOST_UNITS, WORK = 128, 5e9
STRAY = 4.0
"""A fit has no say if its squared distance from the others' middle is so many times the usual one."""


class Fit(NamedTuple):
    """An estimate, and the ``kind`` of model that it is."""

    estimate: Estimate
    kind: Candidate


class Seat(NamedTuple):
    """A fit to be made of a ``kind``: from its estimate on a ``fold``, or ``anew`` from other units."""

    kind: Candidate
    fold: int
    anew: bool


def pooled(search: Search, best: Candidate, lead: Estimate) -> Estimate:
    """Of ``lead``, which is the ``best`` on all the rows, and of as many other fits as the work allows."""
    hidden, plan = best.hidden, _planned(search, best)
    others = side_by_side(partial(_another, search, lead.field), plan, search.rng)
    committee = [Fit(lead, best), *(Fit(fit, seat.kind) for fit, seat in zip(others, plan, strict=True))]
    scores = np.array(search.scores([fit.estimate for fit in committee]))
    voters = [committee[i] for i in np.flatnonzero(scores <= np.median(scores) + NEAR)]
    # Nothing in the log warns of a fit that runs away under other inputs, but the other fits do.
    trial = trial_runs(search)
    paths = responses(search, [fit.estimate for fit in voters], trial)
    aim = middle(paths)
    gaps = distances(paths, aim, trial)
    # On a run where all the fits disagree, it says less that one of them does.
    usual = np.median(gaps, axis=0) + np.median(gaps) + 1e-300
    gaps = np.mean(gaps / usual, axis=1)
    voters = [voters[i] for i in np.argsort(gaps) if gaps[i] <= STRAY * np.median(gaps)]
    # What the verdict says of the best model must hold for the one that is handed over.
    starts = [fit for fit, kind in voters if kind.form == best.form] or [lead]
    fits = [fit.estimate for fit in voters]
    if hidden:
        tries = [starts[0], *(_students(search, fits, starts) if len(fits) > 2 else ())]
    else:
        fields = [fit.field for fit in (starts[0], *(fit for fit in fits if fit is not starts[0]))]
        counts = {len(fields), -(-3 * len(fields) // 4), -(-len(fields) // 2)}
        tries = [lead.changed(mean_field(alike(fields[:count]))) for count in sorted(counts)]
    gaps = distances(responses(search, tries, trial), aim, trial)
    return tries[np.mean(gaps / usual, axis=1).argmin()]


def _planned(search: Search, best: Candidate) -> list[Seat]:
    """The fits beside the lead that the work allows. Each kind goes on from its folds in turn, then anew."""
    kinds, plan, work, units = seats(search, best), list[Seat](), 0.0, best.field.width
    for i, kind in enumerate(kinds[1:] * (search.iterations is None), 1):
        field, earlier, folds = kind.field, kinds[:i].count(kind), len(kind.estimates)
        if (units + field.width > MOST_UNITS and not best.hidden) or work > WORK * (1 + (len(plan) < 4)):
            break
        if not (anew := earlier >= folds) or (field.kind == "network" and not field.sparse):
            plan.append(Seat(kind, (kinds.index(kind) + earlier) % folds, anew))
            work += ROUND * (5 if anew else 1) * iteration_cost(field, search.record, search.record.runs)
            units += field.width
    return plan


def _another(search: Search, like: Field, seat: Seat, rng: np.random.Generator) -> Estimate:
    """Weights make up for their integrator, so it gets one as fine as that of the field that it will join."""
    record, fit = search.record, seat.kind.estimates[seat.fold]
    field = alike([fit.field, like])[0] if min(fit.field.stages, like.stages) > 1 else fit.field
    if not seat.anew:
        return improve(replace(fit, field=field), record, record.runs, ROUND)
    assert fit.noise is not None
    # The linear model nearest to a fold's fit gives the hidden states the same meaning.
    last, points = fit.noise.horizon, search.points(replace(seat.kind, estimates=[fit]))
    fit = fit.changed(field.straightened(*points).widened(field.width, 1, rng))
    fit = aimed(search.at_horizon(fit, 0), record, record.runs, rng)
    for horizon, iterations in ((0, 12), (min(last, USUAL), 24), (last, 6)):
        fit = improve(search.at_horizon(fit, horizon), record, record.runs, iterations, 0.02)
    return fit


def _students(search: Search, committee: list[Estimate], starts: list[Estimate]) -> list[Estimate]:
    """Networks that go on from the ``starts``, and are fitted to the committee's usual response.

    Hidden states mean something else in each fit, which rules out a mean of their fields. The response counts
    where the fits have parted too, since that is where a student that has learned nothing would run away.
    """
    made = made_up(search, 10, MADE_UP_ROWS)
    made.outputs[rows_of(made.runs + np.array([search.history - 1, 0]))] = middle(
        responses(search, committee, made)
    )
    both = made.followed_by(search.record)

    def taught(job: tuple[Estimate, tuple[np.ndarray, float]], rng: np.random.Generator) -> Estimate:
        fit, (rows, horizon) = job
        assert fit.noise is not None
        student = replace(search.at_horizon(fit, horizon), caution=1.5)
        if fit.field.kind == "network":
            student = student.changed(fit.field.widened(fit.field.width + 4, 1, rng))
            student = aimed(student, both, made.runs, rng)
        affordable = WORK / 2 / iteration_cost(student.field, both, rows)
        student = improve(student, both, rows, search.budget(int(np.clip(affordable, 12, 24))), 0.003)
        spans = evenly(search.record.runs, 3000)
        return replace(student, noise=retuned(student.field, search.record, spans, fit.noise, 3, fit.trust))

    # Real rows show how hidden states begin, but their noise may drown the rest.
    ways = [(made.runs, USUAL), (both.runs, USUAL), (made.runs, LONG)]
    count = 1 + int(WORK / (18 * iteration_cost(starts[0].field, both, made.runs)))
    return side_by_side(taught, list(zip(cycle(starts[:2]), ways[:count])), search.rng)
