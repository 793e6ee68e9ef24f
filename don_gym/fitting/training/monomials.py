"""Fields that are sparse polynomials, and which terms of them the data call for.

Two fixed layers hold a cubic exactly: the first multiplies two features, and the second that by a third.
"""

from dataclasses import replace
from itertools import combinations_with_replacement

import numpy as np

from don_gym.data.record import Record
from don_gym.fitting.training.estimate import Estimate, posed
from don_gym.fitting.training.field import NEXT_TO_NONE, TINY, Field
from don_gym.fitting.training.objective import Objective
from don_gym.fitting.training.pursuit import errors_to_explain, pursued
from don_gym.fitting.training.second_order import Prior

Monomial = tuple[int, ...]
"""The features that it multiplies, in rising order."""
Terms = dict[Monomial, np.ndarray]
"""Those above first degree, each with its weights (n·terms,)."""
MOST_PURSUED = 2000
"""The terms to choose from by their likeness to the errors."""
SIGNIFICANT = 8.0
"""What a weight must save of a cost in which each error counts about 1. Luck gives one in 200 as much."""


def monomials(field: Field, degree: int) -> list[Monomial]:
    """Of the features that it reads, from the second degree up to this one."""
    read = np.flatnonzero(field.read[:-1]).tolist()
    terms = (each for k in range(2, degree + 1) for each in combinations_with_replacement(read, k))
    switches = np.flatnonzero(field.switched).tolist()
    return [each for each in terms if all(each.count(i) < 2 for i in switches)]


def terms_of(field: Field) -> Terms:
    f, first, gate = len(field.shown), field.first.argmax(axis=0), field.gate.argmax(axis=0)
    terms = Terms()
    for unit in np.flatnonzero(field.out[:, f:].any(axis=0)):
        factors = [first[unit], *gate[field.deeper[:, :, unit].argmax(axis=1)], gate[unit]]
        terms[tuple(int(i) for i in factors if i < f - 1)] = field.out[:, f + unit]
    return terms


def with_terms(field: Field, terms: Terms) -> Field:
    """Its linear part and these ``terms``. One layer does for those of second degree."""
    f, cubic = len(field.shown), any(len(term) == 3 for term in terms)
    units = sorted({*terms, *(term[:-1] for term in terms if cubic)})
    first, gate = np.zeros((2, f, len(units)))
    deeper, out = np.zeros((int(cubic), len(units) + 1, len(units))), np.zeros((len(field.out), len(units)))
    for k, unit in enumerate(units):
        first[unit[0], k], gate[unit[-1] if len(unit) > 1 else -1, k] = TINY, 1 / TINY
        out[:, k] = terms.get(unit, 0.0)
        if cubic and unit in terms:
            deeper[0, units.index(unit[:-1]), k] = TINY
    out = np.hstack([field.out[:, :f], out])
    return replace(field, out=out, gate=gate, first=first, deeper=deeper, sparse=True)


def with_best_terms(
    degree: int, room: float, estimate: Estimate, record: Record, spans: np.ndarray, _: np.random.Generator
) -> Estimate:
    """A linear field or a polynomial, with the weights that a Gauss-Newton step on many terms calls for.

    Picked one by one, the terms of a law such as (x - y)³ would each explain too little. So that is only for
    those above the ``degree``; see ``_offered``.
    """
    field, known = estimate.field, terms_of(estimate.field)
    offered = _offered(degree, room, estimate, record, spans)
    seeds = {
        term: NEXT_TO_NONE * (feeds * field.scale).repeat(field.terms) for term, feeds in offered.items()
    }
    full = with_terms(field, {term: known.get(term, 0) + seeds.get(term, 0) for term in known | seeds})
    problem, noise = posed(estimate, record, spans, 3)
    objective, prior = Objective(replace(problem, field=full)), Prior.of(full)
    flat, precision = objective.flat, (3 * prior.spread) ** -2.0
    gram, gradient = objective.linearise(flat)[:2]
    if not np.isfinite(gram.sum() + gradient.sum()):
        return estimate
    optional = np.zeros(full.flat.size, bool)
    full.parts(optional)[0][:, len(field.shown) :] = True
    gram.flat[:: len(flat) + 1] *= 1 + 1e-10
    covariance = np.linalg.inv(gram + np.diag(precision))
    best = _pruned(flat - covariance @ (gradient + precision * flat), covariance, optional[full.free])
    # Far from the optimum, a whole step may do harm.
    tries = (np.where(best == 0, 0, flat + share * (best - flat)) for share in (1, 0.5, 0.1))
    flat = min(tries, key=lambda each: np.sum(objective.residuals(each) ** 2))
    weights = full.flat.copy()  # not by ``objective.at``, which keeps a sparse field's weights off zero
    weights[full.free] = flat * full.unit[full.free]
    return replace(estimate.changed(with_terms(field, terms_of(full.with_flat(weights)))), noise=noise)


def _offered(degree: int, room: float, estimate: Estimate, record: Record, spans: np.ndarray) -> Terms:
    """Masks of the rates that each term may serve: all up to the ``degree``, and higher ones by pursuit.

    Those fill the ``room`` for weights that the others leave.
    """
    field = estimate.field
    offered = dict.fromkeys(monomials(field, degree), field.wired[:, -1])
    every = next((terms for k in (3, 2) if len(terms := monomials(field, k)) <= MOST_PURSUED), [])
    if higher := every[len(offered) :]:
        x, u, left = errors_to_explain(estimate, record, spans)
        features = np.c_[field.shape.encode(x, u), np.ones(len(x))].astype(np.float32)
        first, second, third = np.array([(*each, -1)[:3] for each in higher]).T
        columns = features[:, first] * features[:, second] * features[:, third]
        picks = pursued(field.basis(x, u), columns, left, 3 * len(field.scale))
        room -= field.terms * sum(feeds.sum() for feeds in offered.values())
        weights = field.terms * np.cumsum([feeds.sum() for _, feeds in picks])
        offered |= {higher[pick]: feeds for pick, feeds in picks[: np.sum(weights <= room)]}
    return offered


def _pruned(mean: np.ndarray, covariance: np.ndarray, optional: np.ndarray) -> np.ndarray:
    """The ``mean`` (k,) of a Gaussian, with its least significant ``optional`` entries set to 0 in turn."""
    optional, factor = optional.copy(), np.zeros(covariance.shape)
    variances, dropped = np.diag(covariance), list[int]()
    while optional.any():
        costs = np.divide(
            mean**2, variances, out=np.full(len(mean), np.inf), where=optional & (variances > 0)
        )
        if costs[i := int(costs.argmin())] > SIGNIFICANT:
            break
        k = len(dropped)
        factor[k] = row = (covariance[i] - factor[:k, i] @ factor[:k]) / np.sqrt(variances[i])
        mean, variances, optional[i] = mean - row * mean[i] / row[i], variances - row**2, False
        dropped.append(i)
    mean[dropped] = 0.0
    return mean
