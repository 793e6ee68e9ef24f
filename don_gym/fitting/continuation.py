"""Trains on from a model of the first single steps, without a search."""

from dataclasses import replace

import numpy as np

from don_gym.deeponet.surrogate import Surrogate
from don_gym.fitting.assembly import fields_of
from don_gym.fitting.preparation import Prepared
from don_gym.fitting.selection.candidate import Candidate
from don_gym.fitting.selection.search import FEW_STEPS, Search
from don_gym.fitting.selection.validation import Fold
from don_gym.fitting.training.estimate import RATE, Estimate, improve, improve_wide, is_wide, sample
from don_gym.fitting.training.field import Field


def continuable(start: Surrogate, prepared: Prepared, search: Search, members: int) -> list[Field]:
    """The members of ``start``, unless twice the data choose anew: small ones, or those that few chose."""
    a, still, steps = start.architecture, prepared.still, len(prepared.record.runs)
    shape = prepared.shape
    asked = members, search.width or a.width, search.depth or a.depth
    if not prepared.single or "searched" not in start.recipe or asked != (start.members, a.width, a.depth):
        return []
    if (a.periods, a.angles, a.form, a.sensors) != (shape.periods, shape.angles, shape.form, shape.sensors):
        return []
    if not set(a.ignore) >= set(shape.ignore):
        return []
    stops = still.limits
    fields = fields_of(start, still.shape, prepared.units, stops)
    small, searched = fields and not is_wide(fields[0]), start.recipe["searched"]
    given = search.sized or search.iterations == 0
    if steps >= 2 * searched and (small or (searched < FEW_STEPS and not given)):
        return []
    if small:
        if a.mirror < shape.mirror or a.mirror > prepared.units.symmetric:
            return []
        shape = replace(still.shape, ignore=a.ignore, mirror=a.mirror)
        fields = fields_of(start, shape, prepared.units, stops)
    elif a.mirror != still.shape.mirror:
        return []
    moving = still.moving[:, None]
    return [replace(field, scale=still.scale, wired=field.wired & moving) for field in fields]


def continued(search: Search, fields: list[Field], known: int) -> tuple[Search, Candidate, list[Estimate]]:
    """Train on, with an effort that follows the new steps. Only they can be held out."""
    steps, rng = search.record.runs, search.rng
    fresh = len(steps) - known if known < len(steps) else len(steps)
    held = np.zeros(len(steps), bool)
    held[len(steps) - 1 - rng.choice(fresh, max(1, min(fresh // 10, 500)), replace=False)] = True
    search, estimates = replace(search, folds=[Fold(steps[~held], steps[held])]), []
    for field in fields:
        if is_wide(field) or search.iterations == 0:
            count, newest = int(np.clip(fresh, 600, 1500)), fresh - held.sum()
            estimates.append(
                improve_wide(Estimate(field), search.record, steps[~held], count, RATE / 2, rng, newest)
            )
        else:
            spans = sample(field, search.record, rng.permutation(steps[~held]), True)
            estimates.append(
                improve(Estimate(field), search.record, spans, search.budget(18), 0.03, settle=True)
            )
    best = search.judged(estimates[:1])
    if not is_wide(fields[0]) and search.iterations != 0:
        estimates = [improve(estimate, search.record, steps, search.budget(4)) for estimate in estimates]
    return search, best, estimates
