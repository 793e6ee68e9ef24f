"""From a linear model to a network that grows for as long as its held-out error falls."""

from collections.abc import Iterable
from dataclasses import replace
from functools import partial
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from don_gym.fitting.selection.linear import linear_model, refined_delays
from don_gym.fitting.selection.search import (
    EXACT,
    ITERATIONS,
    MARGIN,
    NEAR,
    STATE_COST,
    Candidate,
    Change,
    Search,
    better,
    simplest,
)
from don_gym.fitting.selection.structure import simplified
from don_gym.fitting.training.estimate import MOST_WEIGHTS, Estimate, is_wide
from don_gym.fitting.training.field import Field

REACH = 2.0
"""Of a wide network's gates. Linear ones would multiply up through its layers, and explode off the data."""


class Style(NamedTuple):
    """A kind of network to try on a log: its training as in ``Estimate``, and its units as in ``Field``.

    The likeliest filter takes a young network's errors for disturbances, and hides them from the optimiser.
    Hence the ``trust``, which does harm where the disturbances are real.
    """

    caution: float = 1.0
    kinked: float = 0.0
    gated: bool = False
    trust: float = 2.3


PLAIN = Style()
OTHER_STYLES = (
    Style(0.15, kinked=0.5),
    Style(trust=1.0),
    Style(gated=True),
    Style(kinked=1.0),
    Style(4.0, kinked=0.5, trust=1.0),
)
"""No style suits most systems, and the best is often several times better than the plain one."""


def _room(search: Search, field: Field) -> int:
    """The most units in one layer that the second-order optimiser can afford."""
    f, most = len(field.shown), MOST_WEIGHTS * (1 if search.single else 0.7)
    bent = field.wired[:, -1].sum() * field.terms
    return int((most - field.wired[:, :-1].sum() * field.terms) // ((1 + field.gated) * f + bent))


def dense_network(
    search: Search, start: Candidate, ladders: list[list[Candidate]], sparse: bool, rival: float = np.inf
) -> Candidate:
    """The best of several styles, perhaps a ``sparse`` one. It ends early if it lags a ``rival`` score."""
    n, room = len(start.field.scale), _room(search, replace(start.field, gated=search.single))
    if search.width or search.depth:
        width = search.width or max(8, min(16, room))
        depth = search.depth or (1 if width <= room else 3)
        if search.first_order(start.field.widened(width, depth, search.rng)):
            return _wide(search, start, width, depth)
        return polished(search, _tuned(search, simplified(search, scout(search, start, width, depth))))
    cramped = _room(search, start.field) < 1.5 * n and search.readings > 20 * MOST_WEIGHTS
    if search.iterations == 0 or room < n or cramped:
        return _wide(search, start, rival=rival)
    width = min(room, max(8, n))
    start, best = _best_order(search, ladders, width)
    # Tuning can make up for a long lag, which is worth a try where it is cheap.
    if best.score > rival + NEAR * (1 + search.may_go_on(0.1)):
        return best
    if search.rows > 60 and search.may_go_on() and _may_be_odd(search, best):
        # A false mirror would cost a log's network much of its lead, so there a draw speaks for it.
        margin = (
            MARGIN / 2 if search.single else np.clip((best.score - start.score) / 4, -2 * MARGIN, MARGIN / 2)
        )
        best = better(best, scout(search, start, width, mirror=True, rival=best.score), margin)
    best = simplified(search, best)
    if not search.single:
        return _in_best_style(search, start, best, sparse, rival)
    # On many single steps that a small network leaves unexplained, the first-order optimiser gets further.
    if search.single and search.rows >= 2000 and best.error > 0.03:
        wide = _wide(search, start, rival=min(best.score, rival))
        # If it gains little, the rest is noise or impacts, and more units of the small network are no help.
        if wide.error >= 0.7 * best.error:
            return better(best, wide)
        # Where rare events make up the error, few are held out, and a small network's slight lead is luck.
        rare = np.mean(wide.errors[:, 0]) > 2 * np.mean(wide.errors[:, 2])
        margin = -4 * MARGIN if rare else MARGIN
        return better(_grown(search, best, wide.score + min(margin, 0)), wide, margin)
    return _or_wide(search, start, _grown(search, best), rival)


def _or_wide(search: Search, start: Candidate, best: Candidate, rival: float) -> Candidate:
    """A wide network in place of one that has outgrown the second-order optimiser, if that is better."""
    full = _room(search, best.field) < 1.25 * best.field.width
    unfinished = full and best.error > 0.01 and search.rows >= 2000
    return better(best, _wide(search, start, rival=min(best.score, rival))) if unfinished else best


def _best_order(search: Search, ladders: list[list[Candidate]], width: int) -> tuple[Candidate, Candidate]:
    """A linear model and its first network. What the one needs says only roughly what the other does."""
    tried = dict[Candidate, Candidate]()

    def leader(orders: Iterable[Candidate], margin: float = STATE_COST) -> Candidate:
        # Where a network only does harm, it says nothing about the number of states.
        standing = {better(linear, tried[linear], 0): linear for linear in orders if linear in tried}
        return standing[simplest(standing, margin)]

    def attempt(linear: Candidate, delays: np.ndarray, refine: bool) -> np.ndarray:
        found = scout(search, _late(search, linear, delays), width)
        # What a linear model cannot explain blurs its dead times.
        finer = refined_delays(search, found) if delays.any() and refine else delays
        if not np.array_equal(finer, delays):
            found = search.trained(_late(search, found, finer), iterations=18)
        tried[linear] = found
        return finer

    for ladder in ladders:
        first = ladder.index(simplest(ladder, 3 * MARGIN))
        delays = attempt(ladder[first], ladder[0].delays, first > 0)
        for way, margin in ((ladder[first:], 0.0), (ladder[first::-1], STATE_COST)):
            for before, linear in pairwise(way):
                if before is not leader(ladder, margin) or not search.may_go_on(0.5):
                    break
                delays = attempt(linear, delays, linear is not ladder[0])
    linear = leader(tried)
    return _late(search, linear, tried[linear].delays), tried[linear]


def _in_best_style(
    search: Search, linear: Candidate, best: Candidate, sparse: bool, rival: float
) -> Candidate:
    """From a log's first network, the best of its structure in any style."""
    if best.form[1:] != linear.form[1:]:
        x, u = search.points(best)
        linear = replace(best, estimates=[e.changed(e.field.straightened(x, u)) for e in best.estimates])
    width, free = best.field.width, search.iterations is None
    thin = _sparse(search, linear, max(4, len(best.field.scale))) if sparse and free else best
    for style in OTHER_STYLES * free:
        if search.may_go_on(0.6) and width <= _room(search, replace(linear.field, gated=style.gated)):
            best = better(best, scout(search, linear, width, style=style, rival=best.score), 0)
    if best.score < thin.score + 2 * NEAR:
        best = _or_wide(search, linear, _grown(search, _tuned(search, best)), rival)
    return (
        better(best, _tuned(search, thin), 0)
        if thin.field.sparse and thin.score < best.score + NEAR / 2
        else best
    )


def suits_sparse(search: Search, linear: Candidate) -> bool:
    """Few states need no such thrift, and many single steps that are far from linear need a deep network."""
    field, deep = linear.field, search.single and search.rows >= 2000 and linear.error > 0.2
    affordable = field.free.sum() < 0.7 * MOST_WEIGHTS and search.iterations != 0
    return len(field.scale) >= 8 and affordable and not (deep or search.width or search.depth)


def sparse_network(search: Search, linear: Candidate) -> Candidate:
    """A network whose units each read one or two features and bend only some rates."""
    best = _sparse(search, linear, len(linear.field.scale))
    return search.at_best_horizon(simplified(search, best)) if better(linear, best) is best else best


def _sparse(search: Search, last: Candidate, units: int) -> Candidate:
    """With so many more ``units`` at a time, for as long as they explain anything."""

    def grown(estimate: Estimate) -> Estimate:
        field = replace(estimate.field, sparse=True, gated=True)
        return _widened(search, field.width + units, 1, replace(estimate, field=field))

    found = list[Candidate]()
    while len(found) < 5:
        before, last = last, search.trained(last, grown, 18)
        found.append(last)
        closer = search.misfit(last.estimates[0]) < search.misfit(before.estimates[0]) - 0.25
        if not ((len(found) < 2 or closer or last.score < before.score - MARGIN) and search.may_go_on()):
            break
    return min(found, key=lambda c: c.score)


def _may_be_odd(search: Search, best: Candidate) -> bool:
    """Whether negating the state and the input roughly negates the rates, so that a mirror is worth a try."""
    field, p = best.field, len(search.moving)
    if not search.symmetric or field.shape.mirror or field.shape.form != "increment":
        return False
    x, u = search.points(best)
    own, mirrored = (field.basis(sign * x, sign * u) @ field.out[: p * field.terms].T for sign in (1, -1))
    # A log seldom visits both sides, so its network says less about the other.
    return bool(np.sum((own + mirrored) ** 2) < (0.1 if search.single else 0.4) * np.sum(own**2))


def _grown(search: Search, best: Candidate, rival: float = np.inf) -> Candidate:
    """Twice as wide, for as long as that pays and the second-order optimiser can afford it.

    It gives up once two more such gains, or the one that has room, would not reach the score of a ``rival``.
    """
    while best.error > 10 * EXACT and search.may_go_on(0.35 if search.single else 0.9):
        width = min(2 * best.field.width, _room(search, best.field))
        if not 1.25 <= width / best.field.width <= search.readings / 2 / best.field.free.sum():
            break
        wider = search.trained(best, partial(_widened, search, width, 1), ITERATIONS if search.single else 30)
        before, best = best, better(best, wider)
        gain, left = before.score - best.score, 1 + (_room(search, best.field) >= 4 * width)
        if gain < (2 * MARGIN if best.error > 1e-3 else 0.5) or best.score - left * gain > rival:
            break
    return polished(search, best)


def _late(search: Search, candidate: Candidate, delays: np.ndarray) -> Candidate:
    return replace(candidate, record=search.record.delayed(delays), delays=delays)


def _widened(search: Search, width: int, depth: int, estimate: Estimate) -> Estimate:
    return estimate.changed(estimate.field.widened(width, depth, search.rng))


def scout(
    search: Search,
    linear: Candidate,
    width: int,
    depth: int = 1,
    mirror: bool = False,
    style: Style = PLAIN,
    rival: float = np.inf,
) -> Candidate:
    """A first network. That of single steps is always gated."""

    def grown(estimate: Estimate) -> Estimate:
        shape = replace(estimate.field.shape, mirror=mirror or estimate.field.shape.mirror)
        field = replace(estimate.field, shape=shape, gated=search.single or style.gated, kinked=style.kinked)
        caution = estimate.caution if search.single else style.caution
        return _widened(
            search, width, depth, replace(estimate, field=field, caution=caution, trust=style.trust)
        )

    return search.begun(linear, grown, ITERATIONS, rival)


def _times(name: str, factor: float) -> Change:
    return lambda estimate: replace(estimate, **{name: getattr(estimate, name) * factor})


def _tuned(search: Search, best: Candidate) -> Candidate:
    """Nobody knows how far a log can be trusted, or what it takes to fit it, so the held-out rows say."""
    if search.single:
        return best

    caution = best.estimates[0].caution
    up = [_times("caution", 3)] * (1 if caution > 2 else 2 * (caution > 0.5))
    down = [_times("caution", 1 / 5)] * (1 if caution < 0.5 else 2 * (caution < 2))
    best = search.at_best_horizon(search.climbed(best, up, down))
    if best.field.gated or is_wide(replace(best.field, gated=True)) or not search.may_go_on(0.8):
        return best
    return better(
        best, search.trained(best, lambda e: e.changed(replace(e.field, gated=True, kinked=0.0)), 30)
    )


def polished(search: Search, best: Candidate) -> Candidate:
    """Exact data reward many more iterations than it takes to choose a size."""
    for _ in range(4 * (search.iterations is None and best.error < (0.01 if search.single else 0.003))):
        before, best = best, better(best, search.trained(best), 0)
        if best.score > before.score - 0.15 or best.error < EXACT / 1000 or not search.may_go_on(0.7):
            break
    return best


def _wide(
    search: Search, linear: Candidate, width: int = 0, depth: int = 0, rival: float = np.inf
) -> Candidate:
    """A network for the first-order optimiser, trained three times as long for as long as that pays.

    It gives up early if it lags the score of a ``rival``.
    """
    n = len(linear.field.scale)
    size = int(np.clip(2 ** round(np.log2(np.clip(0.8 * search.rows**0.5, 4 * n, 16 * n))), 32, 256))
    width, depth = width or (size if search.single else max(32, size // 2)), depth or 2 + search.single
    if search.single and (linear.field.longest < search.record.dt.max() or search.record.step > 0.2):
        linear = linear_model(replace(search, iterations=0))
    best = search.trained(
        linear, lambda e: _widened(search, width, depth, e.changed(replace(e.field, reach=REACH)))
    )
    for iterations in (200, 600, 1800):
        if iterations > max(search.rows / 25, 600 if search.single and search.rows > 2000 else 200):
            break
        before, best = best, better(best, search.trained(best, iterations=iterations), 0)
        if iterations == 200 and best.score < rival + NEAR and search.iterations is None:
            best = search.climbed(
                best, 2 * [_times("decay", 4)], [_times("decay", 1 / 5)], margin=0.02, iterations=200
            )
        if best.score > min(before.score - 0.02, rival):
            break
    return simplified(search, best)
