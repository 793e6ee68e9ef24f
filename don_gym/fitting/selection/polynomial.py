"""Sparse polynomials. Many laws of physics and chemistry are such, and then hold far beyond the data.

One that only comes close to the law runs away there, and held-out rows seldom warn of that.
"""

from dataclasses import replace
from functools import partial

import numpy as np

from don_gym.fitting.selection.growth import FIRST_WIDTH, PLAIN, polished, scout
from don_gym.fitting.selection.linear import idle_lags
from don_gym.fitting.selection.search import (
    DISTURBED,
    EXACT,
    MARGIN,
    NEAR,
    PROMISING,
    Candidate,
    Search,
    better,
    simplest,
)
from don_gym.fitting.training.estimate import MOST_WEIGHTS, Estimate
from don_gym.fitting.training.field import Field
from don_gym.fitting.training.monomials import monomials, with_best_terms

MOST_TERMS, MOST_ROUNDS = 115, 6
"""To weigh all at once, and of choosing and training in turn."""


def best_polynomial(search: Search, linear: Candidate, ladder: list[Candidate]) -> Candidate:
    """From a ``linear`` model, and from other starts for as long as more than noise is left.

    The ``ladder``'s first comes first, since a linear model's hidden states also make up for a nonlinearity.
    """
    found = list[Candidate]()
    for start in dict.fromkeys([ladder[0], linear, *idle_lags(search, ladder)]):
        found.append(_polynomial(search.aside(), start))
        if _is_short(found[-1]) and search.leaves_only_noise(found[-1]) and not start.hidden:
            return found[-1]
        if search.leaves_only_noise(found[-1]):
            break
    search = search.aside()
    if linear.hidden and simplest(found).error < linear.error / 2:
        others = (each for each in ladder[1:] if each.hidden <= linear.hidden + 1 and each is not linear)
        found += [_polynomial(search, each) for each in others if search.may_go_on(0.1)]
    return simplest(found)


def is_evident(search: Search, polynomial: Candidate, linear: Candidate) -> bool:
    """Whether few terms leave only noise in a log, and beat a first network, so that no search is needed."""
    # Unlike a model's own errors, noise does not add up along a free run.
    noise = 1.5 * np.exp(search.misfit(*polynomial.estimates))
    if search.single or not (_is_short(polynomial) and polynomial.error < min(noise, linear.error / 5)):
        return False
    network = scout(search, linear, FIRST_WIDTH)
    return better(network, polynomial, 4 * MARGIN) is polynomial and _is_closest(search, polynomial)


def is_better(search: Search, polynomial: Candidate, linear: Candidate, rival: Candidate) -> bool:
    """If it is the law, it fits the rows as closely as any network does, and a draw on the others will do."""
    if polynomial.error >= linear.error:
        return False
    if not _is_closest(search, polynomial):
        return polynomial.score < rival.score - NEAR
    draw = polynomial.error < min(DISTURBED, linear.error / 2)
    return polynomial.score < rival.score - (-2.5 if draw else 4) * MARGIN


def _is_closest(search: Search, polynomial: Candidate) -> bool:
    """Among the models that have been tried."""
    others = (search.criterion(*each.estimates) for each in search.tried)
    return search.criterion(*polynomial.estimates) < min(others, default=np.inf) + MARGIN / 4


def _is_short(polynomial: Candidate) -> bool:
    """A law has few terms for each state, and an approximation many."""
    field = polynomial.field
    return int(np.count_nonzero(field.out[:, len(field.shown) :])) <= 4 * len(field.scale)


def _choice(field: Field, degree: int) -> int:
    """How many weights there are to choose from."""
    return int(len(monomials(field, degree)) * field.wired[:, -1].sum() * field.terms)


def _polynomial(search: Search, linear: Candidate) -> Candidate:
    """From all the terms of the highest degree that the data and the optimiser allow, and some above."""
    field, best, last = linear.field, linear, linear
    room = min(MOST_WEIGHTS / 1.5, search.readings / 3) - field.free.sum()
    degrees = [k for k in (1, 2, 3) if len(monomials(field, k)) <= MOST_TERMS and _choice(field, k) <= room]
    if not degrees or search.sized or search.iterations == 0:
        return linear

    def trusting(estimate: Estimate) -> Estimate:
        return replace(search.at_horizon(estimate, 0), trust=PLAIN.trust)

    for _ in range(MOST_ROUNDS):
        # On exact data, further terms would make up for an integrator that is still too coarse.
        last = polished(search, last) if _is_short(last) else last
        if last.error < EXACT:
            return last
        before, last = last, search.trained(last, trusting, 12, partial(with_best_terms, max(degrees), room))
        if search.first_order(last.field):  # which cannot train a polynomial
            break
        best = min(best, before, last, key=lambda each: each.score)
        enough = PROMISING if _is_short(last) else NEAR / (1 + (last.error < linear.error / 3))
        if search.lead(before, last) < enough or not search.may_go_on(0.2 if best is not linear else 0.1):
            break
    if _is_short(best) and best.error < linear.error / 2:
        # The filter takes some rounds to learn how little is left to noise.
        best = better(best, search.trained(best, iterations=18), -MARGIN)
    return best
