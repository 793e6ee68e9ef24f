"""The models of a search that are good enough to be pooled with the best, and what their mean would score."""

from collections import defaultdict

import numpy as np

from don_gym.fitting.selection.search import NEAR, Candidate, Search, better
from don_gym.fitting.training.field import mean_field
from don_gym.fitting.training.step_size import alike

SEATS = 16
"""The most fits in a pool."""


def seats(search: Search, best: Candidate) -> list[Candidate]:
    """The models that can hardly be told from the ``best``, each the more often the better it is.

    Without hidden states, they are such that their fields can be averaged with its own.
    """
    near = [c for c in search.tried if c.score < best.score + NEAR and not search.first_order(c.field)]
    if len(best.field.scale) == len(search.moving):
        near = [c for c in near if c.field.kind != "quadratic" and c.form[1:] == best.form[1:]]
    styles = defaultdict(list)
    for c in (best, *sorted((c for c in near if c is not best), key=lambda c: c.score)):
        styles[c.field.kind, c.field.shape, c.field.gated, c.field.sparse, c.field.kinked].append(c)
    # Those of one style mostly descend from each other, and err alike.
    near = [c for alikes in styles.values() for c in alikes[:2]]
    # By D'Hondt's rule, so that any number of the first seats is a fair share.
    claims = np.array([[6 * max(c.score, best.score)] for c in near]) + np.log(1 + np.arange(SEATS))
    return [near[i // SEATS] for i in np.argsort(claims, axis=None, kind="stable")[:SEATS]]


def averaged(search: Search, best: Candidate) -> Candidate:
    """On each fold, the mean of its rivals: what pooling will make of a short log's network."""
    hidden, given = (
        len(best.field.scale) > len(search.moving),
        search.width or search.depth or search.iterations,
    )
    if search.single or hidden or given or len(search.folds) == 1 or search.first_order(best.field):
        return best
    folds = zip(*(rival.estimates for rival in seats(search, best)), strict=True)
    means = [
        own.changed(mean_field(alike([each.field for each in (own, *others)]))) for own, *others in folds
    ]
    return better(best, search.judged(means, best.record, best.delays), 0)
