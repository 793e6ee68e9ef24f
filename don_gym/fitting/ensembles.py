"""The last stage: the chosen kind of model on all the rows, once or as the members of an ensemble."""

from dataclasses import replace

import numpy as np

from don_gym.fitting.pooling import pooled
from don_gym.fitting.preparation import MOST_STATES
from don_gym.fitting.selection.candidate import Candidate
from don_gym.fitting.selection.committee import is_precise, may_pool, seats
from don_gym.fitting.selection.growth import room_in
from don_gym.fitting.selection.linear import regressed
from don_gym.fitting.selection.nonlinear import Choice
from don_gym.fitting.selection.search import Search
from don_gym.fitting.selection.validation import member_spans, middle
from don_gym.fitting.training.estimate import (
    RATE,
    ROUND,
    Estimate,
    cost_per_row,
    improve,
    improve_wide,
    sample,
)
from don_gym.fitting.training.field import Field
from don_gym.fitting.training.objective import one_step_in
from don_gym.fitting.training.problem import Problem
from don_gym.fitting.training.pursuit import aimed
from don_gym.fitting.training.second_order import Prior
from don_gym.fitting.training.step_size import agree, alike
from don_gym.fitting.trials import distances, responses, trial_runs

LAST_WORK = 2e10
"""The multiplications of the last stage, unless three iterations on all the rows need more."""
CLEAN = 1e-3
"""An error of single steps that leaves no room for noise."""


def final_estimates(search: Search, choice: Choice, count: int) -> list[Estimate]:
    """``count`` members. The last training can derail a model, and is then undone."""
    best, voted = choice.best, bool(choice.pool.voters)
    members = best.on_all_rows(count) if best.on_all_rows else _on_all_rows(search, best, voted, count)
    if count > 1 or search.single:
        return members
    if not search.scores(members)[0] < best.score + 0.3:
        members = [best.estimates[np.argmin(search.scores(best.estimates))]]
    return [steadiest(search, best, members[0])]


def steadiest(search: Search, best: Candidate, last: Estimate) -> Estimate:
    """The ``last``, unless under other inputs it runs far further from the good models than a fold's does."""
    if best.field.kind == "linear" or search.first_order(best.field):
        return last
    kinds, folds = list(dict.fromkeys(seats(search, best)))[:4], best.estimates[:2]
    jury, trial = [each for kind in kinds for each in kind.estimates[:2]], trial_runs(search)
    paths = responses(search, [last, *jury], trial)
    own, *others = np.sqrt(distances(paths[: 1 + len(folds)], middle(paths[1:]), trial).mean(axis=1))
    return folds[np.argmin(others)] if own > 2 * max(min(others), best.errors[:, 0].mean()) else last


def _work(search: Search, field: Field) -> float:
    """The multiplications of an iteration on all the rows."""
    record, p, weights = search.record, len(search.moving), int(field.free.sum())
    if not search.single:
        return len(record) * cost_per_row(field, record)
    normal_equations = p * weights**2 / 20 / one_step_in(len(record.runs), p, weights)
    return len(record.runs) * (cost_per_row(field, record) + normal_equations)


def _iterations(search: Search, field: Field) -> int:
    return search.budget(int(np.clip(LAST_WORK / _work(search, field), 3, 24)))


def _enough(search: Search, field: Field) -> float:
    """Noise is nearly all of the cost of many single steps, so the least gain that counts is far smaller."""
    return min(0.01, 0.1 * field.free.sum() / search.readings) if search.single else 0.01


def _outgrown(search: Search, best: Estimate) -> Estimate:
    """Ever wider while Akaike's criterion clearly gains, on single steps of which the search saw only some.

    Noise hides from the held-out ones what more units would gain on them all.
    """
    record, runs, field = search.record, search.record.runs, best.field
    fixed = field.kind != "network" or field.sparse or search.sized or search.iterations
    if fixed or len(runs) < 2 * len(sample(field, record, runs, True)):
        return best

    def criterion(estimate: Estimate) -> float:
        level, weights = Problem.of_steps(estimate.field, record, runs).level, estimate.field.free.sum()
        return search.criterion(replace(estimate, level=level)) + weights / search.readings / 4

    while (width := min(2 * best.field.width, room_in(search, field))) >= 1.25 * best.field.width:
        wider = aimed(best.changed(best.field.widened(width, 1, search.rng)), record, runs, search.rng)
        if (iterations := _iterations(search, wider.field)) < ROUND:
            break
        wider = improve(wider, record, runs, iterations, _enough(search, wider.field))
        if not criterion(wider) < criterion(best):
            break
        best = wider
    return best


def _finer(search: Search, field: Field, x: np.ndarray, u: np.ndarray) -> Field:
    """Weights can make up for an integrator at the log's own step, but not at an env's or a delay line's."""
    step, fine = field.longest, replace(field, stages=4)
    if field.stages == 2 and not agree(fine, field, x, u, step):
        field = fine
    fine, cells = replace(field, longest=step / 2), 2 * search.delays.sum() / step
    lined = field.stages == 4 and 0 < cells <= MOST_STATES - len(field.scale)
    return fine if lined and not agree(fine, field, x, u, step) else field


def _on_all_rows(search: Search, best: Candidate, voted: bool, count: int) -> list[Estimate]:
    """``voted`` says that a pool predicted the held-out rows better than the ``best`` alone."""
    record, rng, runs, (x, u) = search.record, search.rng, search.record.runs, search.points(best)
    folds, field = best.estimates, best.field
    first_order = search.first_order(field)
    if not first_order and (fine := _finer(search, field, x, u)) is not field:
        folds = [replace(each, field=alike([each.field, fine])[0]) for each in folds]
    lead, field = folds[0], folds[0].field
    work, iterations = _work(search, field), _iterations(search, field)

    def on_all(estimate: Estimate, spans: np.ndarray = runs) -> Estimate:
        if not first_order:
            return improve(estimate, record, spans, iterations, _enough(search, field))
        if field.kind == "network":
            steps = int(np.clip(lead.steps, 1000 * (search.iterations is None), 2000))
            return improve_wide(estimate, record, spans, steps, RATE / 3, rng)
        return regressed(search, field, spans)

    def another() -> Estimate:
        fresh = replace(field, shown=field.shown & False).widened(field.width, 1 + len(field.deeper), rng)
        if first_order:
            return improve_wide(lead.changed(fresh), record, runs, lead.steps * 3 // 2, RATE, rng)
        # New random units that imitate the first member give its hidden states the same meaning.
        copy = fresh.imitating(field, x, u)
        estimate = replace(lead.changed(copy), prior=Prior.of(copy, anchored=not search.single))
        spans = sample(field, record, rng.permutation(runs) if search.single else runs, search.single)
        return on_all(improve(estimate, record, spans, search.budget(120 if search.single else 60)))

    precise, hidden = is_precise(best), best.hidden
    if field.kind != "network" and (count > 1 or not hidden or field.kind != "linear" or first_order):
        # With nothing random in them, members can only differ in their data.
        return [on_all(lead, spans) for spans in member_spans(record, count, rng)]
    ample = len(folds) == 1 and not voted and (search.single or precise or work > LAST_WORK / 150)
    if count == 1 and search.single and ample and not first_order and best.error > CLEAN:
        return [_outgrown(search, on_all(lead))]
    if count > 1 or first_order or ample:
        return [on_all(lead), *(another() for _ in range(count - 1))]
    if not may_pool(search, best):
        refitted = [improve(each, record, runs, iterations // 2) for each in folds]
        return [on_all(refitted[np.argmin(search.scores(refitted))])]
    return [pooled(search, best, improve(lead, record, runs, iterations // (2 - precise)))]
