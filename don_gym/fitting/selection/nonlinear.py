"""Chooses between the best linear model, a polynomial and a network, by their held-out errors."""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from don_gym.fitting.selection.candidate import (
    EXACT,
    MARGIN,
    NEAR,
    ROUGH,
    STATE_COST,
    Candidate,
    better,
    simplest,
)
from don_gym.fitting.selection.committee import consensus
from don_gym.fitting.selection.growth import polished, room_in
from don_gym.fitting.selection.high_order import high_order
from don_gym.fitting.selection.idle_inputs import with_inputs_revised
from don_gym.fitting.selection.linear import lag_for_each, without_creep
from don_gym.fitting.selection.mechanism import corrected, corrected_members, mechanism
from don_gym.fitting.selection.networks import dense_network, safer_network, sparse_network, suits_sparse
from don_gym.fitting.selection.orders import with_drift
from don_gym.fitting.selection.polynomial import best_polynomial, is_better, is_evident
from don_gym.fitting.selection.search import Search
from don_gym.fitting.selection.speeds import with_speeds
from don_gym.fitting.selection.structure import simplified


class Choice(NamedTuple):
    """The ``best`` model, the ``pool`` whose errors stand for it, and the best ``linear`` one."""

    best: Candidate
    pool: Candidate
    linear: Candidate


def choose(search: Search, ladder: list[Candidate], most_hidden: int, members: int) -> Choice:
    """From a ``ladder`` of linear models, one for each number of hidden states."""
    ladders, start = [ladder], simplest(ladder)
    linear = start
    if search.single or search.sized or search.iterations == 0 or linear.error < EXACT:
        return _from_linear(search, ladders, linear, members)
    lags = lag_for_each(search, ladder[0]) if most_hidden else []
    if simplest([start, *lags]) is not start:
        ladders, start = [ladder, lags], simplest(lags)
    high = high_order(search) if most_hidden else None
    # A linear model pays far less for a state than a network does.
    linear = better(start, simplest([*ladder, high or start], STATE_COST / 4))
    # Where most of the error is in modes that the others lack, a network of theirs cannot make up for it.
    if linear.score < start.score - 2 * NEAR:
        ladders, start = [[linear]], linear
    taught, settled = _taught(search, linear, members)
    if taught and settled:
        return Choice(taught, taught, linear)
    if start.on_all_rows and room_in(search, start.field) < 4:
        return Choice(start, start, start)
    if tied := with_speeds(search, start, lags[:1]):
        linear = better(linear, tied, -MARGIN / 4) if linear is start else linear
        ladders, start = [*ladders, [tied]], tied
    best, pool, plain = _from_linear(search, ladders, start, members)
    if linear is not start and better(linear, pool, _margin(search, linear, pool, members)) is linear:
        best = pool = linear if linear is high else _finished(search, search.at_best_horizon(linear))
    # The equations hold beyond the log, so a draw speaks for them.
    if taught is not None and better(taught, pool, NEAR / 2) is taught:
        best = pool = taught
    return Choice(best, pool, linear if linear is not start else plain)


def _taught(search: Search, linear: Candidate, members: int) -> tuple[Candidate | None, bool]:
    """A network that Lagrange's equations taught, if they fit, and whether that settles the choice."""
    if not (student := mechanism(search, linear)):
        return None, False
    taught = better(student, corrected(search, student), 2 * MARGIN)
    # If training on the log adds nothing to the equations, neither would a search.
    if taught is student and taught.score < linear.score - NEAR:
        return taught, True
    taught = polished(search, taught)
    if members > 1 and taught is not student:
        taught = replace(taught, on_all_rows=partial(corrected_members, search, student))
    return taught, False


def _finished(search: Search, best: Candidate) -> Candidate:
    return simplified(search, without_creep(search, best))


def _margin(search: Search, linear: Candidate, network: Candidate, members: int) -> float:
    """By which a network must win. An ensemble of them knows better where it is ignorant."""
    if members > 1:
        return -0.1
    # A score also counts rows that were fitted, which must not make up for the held-out ones.
    if network.error > linear.error:
        return np.inf
    # A consensus is not the luckiest of many tries.
    if network.voters and network.error > ROUGH:
        return 0.0
    further = max(0, network.states - linear.states)
    return search.margin / 2 + further * (MARGIN / 2 if network.voters else STATE_COST)


def _from_linear(search: Search, ladders: list[list[Candidate]], linear: Candidate, members: int) -> Choice:
    def alone(best: Candidate) -> Choice:
        best = _finished(search, best)
        return Choice(best, best, linear)

    if linear.error < EXACT or not search.moving.any():
        return alone(linear)
    polynomial = best_polynomial(search, linear, ladders[0])
    if polynomial.error < 10 * EXACT or (members == 1 and is_evident(search, polynomial, linear)):
        return alone(polished(search, polynomial))
    if members == 1 and suits_sparse(search, linear):
        # A polynomial that gets far without hidden states shows that they only stood for a nonlinearity.
        plain = linear.hidden and not polynomial.hidden and polynomial.error < linear.error / 2
        network = sparse_network(replace(search, work=[]), ladders[0][0] if plain else linear)
        rival = min(network.score, polynomial.score + NEAR)
        network = better(network, dense_network(search, linear, ladders, False, rival), search.margin / 2)
    else:
        network = dense_network(search, linear, ladders, members == 1)
    network = with_drift(search, with_inputs_revised(search, safer_network(search, linear, network)))
    network, pool = consensus(search, network) if members == 1 else (network, network)
    best = better(linear, pool, _margin(search, linear, pool, members))
    # An ensemble of polynomials would agree where it is ignorant.
    best = polynomial if members == 1 and is_better(search, polynomial, linear, best) else best
    return Choice(network, pool, linear) if best is pool else alone(best)
