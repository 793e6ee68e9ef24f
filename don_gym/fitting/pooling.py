"""Makes one network of many fits to a short log.

Such fits agree on the log and stray in different directions off it, so together they predict better than any.
"""

from collections.abc import Iterator
from dataclasses import replace
from itertools import cycle
from typing import NamedTuple

import numpy as np

from don_gym.data.record import evenly, rows_of
from don_gym.fitting.selection.committee import seats
from don_gym.fitting.selection.search import LONG, NEAR, USUAL, Candidate, Search
from don_gym.fitting.selection.validation import middle
from don_gym.fitting.training.estimate import ROUND, Estimate, cost_per_row, improve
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


def pooled(search: Search, best: Candidate, lead: Estimate) -> Estimate:
    """Of ``lead``, which is the ``best`` on all the rows, and of as many other fits as the work allows."""
    hidden, committee, work = best.hidden, [Fit(lead, best)], 0.0
    kinds = seats(search, best)
    for kind in kinds[1:] * (search.iterations is None):
        units = sum(fit.estimate.field.width for fit in committee) + kind.field.width
        if (units > MOST_UNITS and not hidden) or work > WORK * (1 + (len(committee) < 5)):
            break
        earlier = [fit for fit, own in committee if own is kind]
        if (fit := _another(search, kind, earlier, kinds.index(kind), lead.field)) is not None:
            committee, work = [*committee, Fit(fit, kind)], work + fit.work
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


def _another(
    search: Search, kind: Candidate, earlier: list[Estimate], first: int, like: Field
) -> Estimate | None:
    """A fit of this ``kind`` to all the rows, from each fold in turn from the ``first``, and then anew.

    Weights make up for their integrator, so it gets one as fine as that of the field that it will join.
    """
    record, folds = search.record, len(kind.estimates)
    if len(earlier) < folds:
        fit = kind.estimates[(first + len(earlier)) % folds]
        field = alike([fit.field, like])[0] if min(fit.field.stages, like.stages) > 1 else fit.field
        return improve(replace(fit, field=field), record, record.runs, ROUND)
    lead, field, work = earlier[0], earlier[0].field, 0.0
    if field.kind != "network" or field.sparse:
        return None
    assert lead.noise is not None
    # The linear model nearest to the first fit gives the hidden states the same meaning.
    fit = lead.changed(field.straightened(*search.points(kind)).widened(field.width, 1, search.rng))
    fit = aimed(search.at_horizon(fit, 0), record, record.runs, search.rng)
    for horizon, iterations in ((0, 12), (min(lead.noise.horizon, USUAL), 24), (lead.noise.horizon, 6)):
        fit = improve(search.at_horizon(fit, horizon), record, record.runs, iterations, 0.02)
        work += fit.work
    return replace(fit, work=work)


def _students(search: Search, committee: list[Estimate], starts: list[Estimate]) -> Iterator[Estimate]:
    """Networks that go on from the ``starts``, and are fitted to the committee's usual response.

    Hidden states mean something else in each fit, which rules out a mean of their fields. The response counts
    where the fits have parted too, since that is where a student that has learned nothing would run away.
    """
    made, work = made_up(search, 10, MADE_UP_ROWS), 0.0
    made.outputs[rows_of(made.runs + np.array([search.history - 1, 0]))] = middle(
        responses(search, committee, made)
    )
    both = made.followed_by(search.record)
    # Real rows show how hidden states begin, but their noise may drown the rest.
    ways = (made.runs, USUAL), (both.runs, USUAL), (made.runs, LONG)
    for fit, (rows, horizon) in zip(cycle(starts[:2]), ways):
        assert fit.noise is not None
        student = replace(search.at_horizon(fit, horizon), caution=1.5)
        if fit.field.kind == "network":
            student = student.changed(fit.field.widened(fit.field.width + 4, 1, search.rng))
            student = aimed(student, both, made.runs, search.rng)
        affordable = WORK / 2 / (np.diff(rows).sum() * cost_per_row(student.field, both))
        student = improve(student, both, rows, search.budget(int(np.clip(affordable, 12, 24))), 0.003)
        noise = retuned(
            student.field, search.record, evenly(search.record.runs, 3000), fit.noise, 3, fit.trust
        )
        yield replace(student, noise=noise)
        if (work := work + student.work) > WORK:
            break
