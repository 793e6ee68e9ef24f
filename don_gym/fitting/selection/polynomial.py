"""Sparse polynomials. Many laws of physics and chemistry are such, and then hold far beyond the data.

One that only comes close to the law runs away there, and held-out rows seldom warn of that.
"""

from dataclasses import replace
from functools import partial

import numpy as np

from don_gym.fitting.selection.candidate import DISTURBED, EXACT, MARGIN, NEAR, Candidate, better, simplest
from don_gym.fitting.selection.growth import FIRST_WIDTH, PLAIN, polished, scout
from don_gym.fitting.selection.linear import idle_lags
from don_gym.fitting.selection.search import PROMISING, Search
from don_gym.fitting.training.estimate import MOST_WEIGHTS, Estimate
from don_gym.fitting.training.field import Field
from don_gym.fitting.training.monomials import monomials, with_best_terms

MOST_TERMS, MOST_ROUNDS = 115, 6
"""To weigh all at once, and of choosing and training in turn."""


def best_polynomial(search: Search, linear: Candidate, ladder: list[Candidate]) -> Candidate:
    """From a ``linear`` model. If that gains much, those of a ``ladder`` up to the next order too.

    A law may also need no hidden state at all, or one that no linear model has a use for.
    """
    if search.sized or search.iterations == 0:
        return linear
    # A linear model's hidden states may only stand for a nonlinearity.
    may_suffice = linear.hidden and not ladder[0].hidden and ladder[0].score < linear.score + 2 * NEAR
    found = [_polynomial(search.aside(), ladder[0])] if may_suffice else []
    if found and search.leaves_only_noise(found[0]):
        return found[0]
    found.append(_polynomial(search.aside(), linear))
    if search.may_lack_states(linear, simplest(found)):
        lagged = idle_lags(search, ladder, lambda field: _degree(search, field) > 1)
        found += [_polynomial(search.aside(), each) for each in lagged]
    search = search.aside()
    if linear.hidden and simplest(found).error < linear.error / 2:
        others = (each for each in ladder if 0 < each.hidden <= linear.hidden + 1 and each is not linear)
        found += [_polynomial(search, each) for each in others if search.may_go_on(0.1)]
    return simplest(found)


def is_evident(search: Search, polynomial: Candidate, linear: Candidate) -> bool:
    """Whether few terms leave only noise in a log, and beat a first network, so that no search is needed."""
    exact = search.leaves_only_noise(polynomial, 2) and polynomial.error < linear.error / 5
    if not (exact and _is_short(polynomial) and _stays_on_track(search, polynomial)):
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


def _stays_on_track(search: Search, polynomial: Candidate) -> bool:
    """Whether even its longest free runs are within twice the sensors' noise, as its filter measures that."""
    noise = polynomial.estimates[0].noise
    assert noise is not None
    shares = (polynomial.errors[:, 0] / np.sqrt(noise.sensor))[:, search.moving]
    return polynomial.error < 10 * EXACT or bool(np.log(shares + 1e-30).mean() < np.log(2))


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


def _room(search: Search, field: Field) -> float:
    """For more weights than a linear field has."""
    return float(min(MOST_WEIGHTS / 1.5, search.readings / 3) - field.free.sum())


def _degree(search: Search, field: Field) -> int:
    """The highest of which the data and the optimiser allow all the terms, or 0."""
    room = _room(search, field)
    return sum(len(monomials(field, k)) <= MOST_TERMS and _choice(field, k) <= room for k in (1, 2, 3))


def _polynomial(search: Search, linear: Candidate) -> Candidate:
    """From all the terms up to some degree, and a few above it."""
    best, last, room = linear, linear, _room(search, linear.field)
    if not (degree := _degree(search, linear.field)):
        return linear

    def trusting(estimate: Estimate) -> Estimate:
        return replace(search.at_horizon(estimate, 0), trust=PLAIN.trust)

    for _ in range(MOST_ROUNDS):
        # On exact data, further terms would make up for an integrator that is still too coarse.
        last = polished(search, last) if _is_short(last) else last
        if last.error < EXACT:
            return last
        before, last = last, search.trained(last, trusting, 12, partial(with_best_terms, degree, room))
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
