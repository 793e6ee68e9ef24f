"""Makes one network of many fits to a log.

Such fits agree on the log and stray in different directions off it, so together they predict better than any.
"""

from dataclasses import replace
from functools import partial
from itertools import cycle, islice
from typing import Literal, NamedTuple

import numpy as np

from don_gym.data.record import rows_of
from don_gym.fitting.parallel import side_by_side
from don_gym.fitting.selection.candidate import DISTURBED, NEAR, Candidate
from don_gym.fitting.selection.committee import is_precise, seats
from don_gym.fitting.selection.search import USUAL, Search
from don_gym.fitting.selection.validation import middle
from don_gym.fitting.training.estimate import ROUND, Estimate, improve, iteration_cost
from don_gym.fitting.training.field import Field, mean_field
from don_gym.fitting.training.problem import Problem
from don_gym.fitting.training.pursuit import aimed
from don_gym.fitting.training.step_size import alike
from don_gym.fitting.trials import MADE_UP_ROWS, distances, made_up, responses, trial_runs

MOST_UNITS, STUDENTS, WORK = 128, 2, 5e9
STRAY = 4.0
"""A fit has no say if its squared distance from the others' middle is so many times the usual one."""
Way = Literal["as it is", "trained on", "anew"]
ROUNDS = {"as it is": 0, "trained on": 1, "anew": 5}


class Fit(NamedTuple):
    """An estimate, and the ``kind`` of model that it is."""

    estimate: Estimate
    kind: Candidate


class Seat(NamedTuple):
    """A fit to be made of a ``kind``: its estimate on a ``fold``, and how that gets to all the rows."""

    kind: Candidate
    fold: int
    way: Way


def pooled(search: Search, best: Candidate, lead: Estimate) -> Estimate:
    """Of ``lead``, which is the ``best`` on all the rows, and of as many other fits as the work allows."""
    hidden, plan = best.hidden, _planned(search, best)
    others = side_by_side(partial(_another, search, lead.field), plan, search.rng)
    committee = [Fit(lead, best), *(Fit(fit, seat.kind) for fit, seat in zip(others, plan, strict=True))]
    scores = np.array(search.scores([fit.estimate for fit in committee]))
    # On a precise log, the fit that follows it best has not just fitted more of its disturbances.
    worst = scores.min() + NEAR / 2 if is_precise(best) else np.median(scores) + NEAR
    voters = [committee[i] for i in np.flatnonzero(scores <= worst)]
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
    """The fits beside the lead that the work allows. Each kind goes on from its folds in turn, then anew.

    On a disturbed log, the folds' fits do as well as they are: on all the rows they would come to err alike.
    """
    kinds, plan, work, units = seats(search, best), list[Seat](), 0.0, best.field.width
    folds, disturbed = len(search.folds), best.error > DISTURBED
    allowed = WORK / (1 + (folds == 1))
    for i, kind in enumerate(kinds[1:] * (search.iterations is None), 1):
        field, earlier = kind.field, kinds[:i].count(kind)
        if units + field.width > MOST_UNITS and not best.hidden:
            break
        trains = work <= allowed * (1 + (len(plan) < 4)) and not (disturbed and folds > 2)
        way: Way
        if earlier < folds and (trains or disturbed):
            way = "trained on" if trains else "as it is"
        elif earlier >= folds and trains and field.kind == "network" and not field.sparse:
            way = "anew"
        else:
            continue
        plan.append(Seat(kind, (kinds.index(kind) + earlier) % folds, way))
        work += ROUND * ROUNDS[way] * iteration_cost(field, search.record, search.record.runs)
        units += field.width
    return plan


def _another(search: Search, like: Field, seat: Seat, rng: np.random.Generator) -> Estimate:
    """Weights make up for their integrator, so it gets one as fine as that of the field that it will join."""
    record, fit = search.record, seat.kind.estimates[seat.fold]
    field = alike([fit.field, like])[0] if min(fit.field.stages, like.stages) > 1 else fit.field
    if seat.way == "as it is":
        return fit
    if seat.way == "trained on":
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
    made, history = made_up(search, 10, 3 * MADE_UP_ROWS // 2), search.history
    ahead = rows_of(made.runs + np.array([history - 1, 0]))
    unread = np.isnan(made.outputs[ahead])
    made.outputs[ahead] = np.where(unread, middle(responses(search, committee, made)), made.outputs[ahead])

    def taught(student: Estimate, rng: np.random.Generator) -> Estimate:
        student, field = replace(student, caution=1.5), student.field
        if field.kind == "network":
            wider = search.at_horizon(student.changed(field.widened(field.width + 4, 1, rng)), USUAL)
            student = replace(aimed(wider, made, made.runs, rng), noise=student.noise)
        iterations = int(np.clip(WORK / 2 / iteration_cost(student.field, made, made.runs), 12, 24))
        return improve(student, made, made.runs, search.budget(iterations), 0.003, history=history)

    count = 1 + int(WORK / (18 * iteration_cost(starts[0].field, made, made.runs)))
    usual = _misfit(search, starts[0])
    count = min(count, STUDENTS if usual < np.log(DISTURBED) else 1)
    students = side_by_side(taught, list(islice(cycle(starts), count)), search.rng)
    # One may have learned to count from the start of a history, and lose a controller's filter later on.
    return [student for student in students if _misfit(search, student) < usual + NEAR]


def _misfit(search: Search, fit: Estimate) -> float:
    """Under its own filter, along whole runs."""
    assert fit.estimator is not None
    level = Problem.of_log(fit.field, search.record, search.record.runs, fit.estimator, 0, False).level
    return search.misfit(replace(fit, level=level))
