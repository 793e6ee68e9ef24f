"""Chooses between the best linear model, a quadratic one and a network, by their held-out errors."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from don_gym.fitting.selection.committee import consensus
from don_gym.fitting.selection.growth import polished, room_in, scout
from don_gym.fitting.selection.high_order import high_order, in_form_of
from don_gym.fitting.selection.linear import lag_for_each, without_creep
from don_gym.fitting.selection.mechanism import corrected, mechanism
from don_gym.fitting.selection.networks import dense_network, sparse_network, suits_sparse
from don_gym.fitting.selection.orders import with_drift
from don_gym.fitting.selection.search import (
    EXACT,
    MARGIN,
    NEAR,
    ROUGH,
    STATE_COST,
    Candidate,
    Search,
    better,
    simplest,
)
from don_gym.fitting.selection.structure import simplified
from don_gym.fitting.training.estimate import MOST_WEIGHTS


class Choice(NamedTuple):
    """The ``best`` model, the ``pool`` whose errors stand for it, and the best ``linear`` one."""

    best: Candidate
    pool: Candidate
    linear: Candidate


def choose(search: Search, ladder: list[Candidate], most_hidden: int, members: int) -> Choice:
    """From a ``ladder`` of linear models, one for each number of hidden states."""
    ladders, start = [ladder], simplest(ladder)
    linear = start
    if search.single or search.width or search.depth or search.iterations == 0 or linear.error < EXACT:
        return _from_linear(search, ladders, linear, members)
    if most_hidden and (lags := lag_for_each(search, ladder[0])) and simplest([start, *lags]) is not start:
        ladders, start = [ladder, lags], simplest(lags)
    high = high_order(search) if most_hidden else None
    # A linear model pays far less for a state than a network does.
    linear = better(start, simplest([*ladder, high or start], STATE_COST / 4))
    # Where most of the error is in modes that the others lack, a network of theirs cannot make up for it.
    if linear.score < start.score - 2 * NEAR:
        ladders, start = [[linear]], linear
    elif linear is high and linear.hidden <= most_hidden:
        ladders = [*ladders, [in_form_of(search, linear.estimates, start)]]
    taught = None
    if student := mechanism(search, linear):
        taught = better(student, corrected(search, student), 2 * MARGIN)
        # If training on the log adds nothing to the equations, neither would a search.
        if taught is student and taught.score < linear.score - NEAR:
            return Choice(taught, taught, linear)
        taught = polished(search, taught)
    if start.on_all_rows and room_in(search, start.field) < 4:
        return Choice(start, start, start)
    best, pool, plain = _from_linear(search, ladders, start, members)
    if linear is not start and better(linear, pool, _margin(linear, pool, members)) is linear:
        best = pool = linear if linear is high else _finished(search, search.at_best_horizon(linear))
    # The equations hold beyond the log, so a draw speaks for them.
    if taught is not None and better(taught, pool, NEAR / 2) is taught:
        best = pool = taught
    return Choice(best, pool, linear if linear is not start else plain)


def _finished(search: Search, best: Candidate) -> Candidate:
    return simplified(search, without_creep(search, best))


def _margin(linear: Candidate, network: Candidate, members: int) -> float:
    """By which a network must win. An ensemble of them knows better where it is ignorant."""
    if members > 1:
        return -0.1
    # A score also counts rows that were fitted, which must not make up for the held-out ones.
    if network.error > linear.error:
        return np.inf
    # A consensus is not the luckiest of many tries.
    if network.voters and network.error > ROUGH:
        return 0.0
    return MARGIN / 2 + (MARGIN / 2 if network.voters else STATE_COST) * max(
        0, network.hidden - linear.hidden
    )


def _from_linear(search: Search, ladders: list[list[Candidate]], linear: Candidate, members: int) -> Choice:
    def alone(best: Candidate) -> Choice:
        best = _finished(search, best)
        return Choice(best, best, linear)

    if linear.error < EXACT or not search.moving.any():
        return alone(linear)
    quadratic = better(linear, _quadratic(search, linear), 2 * MARGIN)
    if quadratic.error < 10 * EXACT:
        return alone(polished(search, quadratic))
    if members == 1 and _explains(search, linear, quadratic):
        return alone(polished(search, quadratic))
    sparse = members == 1 and suits_sparse(search, linear)
    if sparse:
        network = sparse_network(replace(search, work=[]), linear)
    else:
        network = dense_network(search, linear, ladders, members == 1)
    if linear.score < network.score + NEAR:
        linear = search.at_best_horizon(linear)
    if sparse:
        network = better(
            network, dense_network(search, linear, ladders, False, network.score), search.margin / 2
        )
    network = with_drift(search, network)
    network, pool = consensus(search, network) if members == 1 else (network, network)
    # A quadratic field can blow up in finite time, so it must do clearly better.
    best = better(
        better(linear, pool, _margin(linear, pool, members)), quadratic, 4 * MARGIN + 0.5 * (members > 1)
    )
    return Choice(network, pool, linear) if best is pool else alone(best)


def _explains(search: Search, linear: Candidate, quadratic: Candidate) -> bool:
    """Whether products explain most of a log, so well beside a first network that a search adds little."""
    if search.single or quadratic.error >= linear.error / 5:
        return False
    network = scout(search, linear, 8)
    closer = search.misfit(*quadratic.estimates) - search.misfit(*network.estimates)
    return better(network, quadratic, 4 * MARGIN) is quadratic and closer < MARGIN / 2


def _quadratic(search: Search, linear: Candidate) -> Candidate:
    """With the products of all pairs of features, which many laws of physics and chemistry are made of."""
    size, most = linear.field.with_products().free.sum(), min(MOST_WEIGHTS / 2, search.readings / 3)
    if search.width or search.depth or search.iterations == 0 or size > most / (1 if search.single else 3):
        return linear
    found = search.begun(linear, lambda e: e.changed(e.field.with_products()), 6 if search.single else 30)
    return search.trained(found, iterations=24) if search.single and found.error < linear.error / 3 else found
