"""The models of a search that are good enough to be pooled with the best, and what their consensus scores."""

from collections import defaultdict
from dataclasses import replace

import numpy as np

from don_gym.fitting.selection.candidate import MARGIN, NEAR, ROUGH, Candidate, better
from don_gym.fitting.selection.search import Search

SEATS = 16
"""The most fits in a pool."""
PRECISE = 0.03
"""The error of long free runs, in spreads, below which fits differ little."""


def seats(search: Search, best: Candidate) -> list[Candidate]:
    """The models that can hardly be told from the ``best``, each the more often the better it is.

    Without hidden states, they are such that their fields can be averaged with its own.
    """
    near = [c for c in search.tried if c.score < best.score + NEAR and not search.first_order(c.field)]
    if not best.hidden:
        near = [c for c in near if c.form[1:] == best.form[1:]]
    styles = defaultdict(list)
    for c in (best, *sorted((c for c in near if c is not best), key=lambda c: c.score)):
        styles[c.field.kind, c.field.shape, c.field.gated, c.field.sparse, c.field.kinked].append(c)
    # Those of one style mostly descend from each other, and err alike.
    near = [c for alikes in styles.values() for c in alikes[:2]]
    # By D'Hondt's rule, so that any number of the first seats is a fair share.
    claims = np.array([[6 * max(c.score, best.score)] for c in near]) + np.log(1 + np.arange(SEATS))
    return [near[i // SEATS] for i in np.argsort(claims, axis=None, kind="stable")[:SEATS]]


def may_pool(search: Search, best: Candidate) -> bool:
    """Whether other fits can be pooled with it."""
    return not (search.single or search.sized or search.first_order(best.field))


def is_precise(best: Candidate) -> bool:
    return bool(best.errors[:, 0].mean() < PRECISE)


def consensus(search: Search, network: Candidate) -> tuple[Candidate, Candidate]:
    """The network that should lead a pool, and the same with the errors of that pool on the held-out rows.

    Only one with hidden states can learn from models of every order, so the best of those is tried too.
    """
    if not may_pool(search, network) or search.iterations:
        return network, network
    pool = _voted(search, network)
    rivals = [c for c in search.tried if c.hidden and c.field.kind == "network" and may_pool(search, c)]
    rival = min(rivals, key=lambda c: c.score, default=None)
    if network.hidden or rival is None or rival.score > network.score + NEAR:
        return network, pool
    # On a rough log the folds cannot rank the orders, and the wider pool holds better on other rows.
    other, margin = _voted(search, rival), -0.1 if network.error > ROUGH else MARGIN / 2
    return (rival, other) if better(pool, other, margin) is other else (network, pool)


def _voted(search: Search, lead: Candidate) -> Candidate:
    return better(lead, search.scored(replace(lead, voters=tuple(seats(search, lead)))), 0)
