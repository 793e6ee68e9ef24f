"""The steps by which one network is begun, tuned and grown, for as long as its held-out error falls."""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from don_gym.fitting.selection.candidate import DISTURBED, EXACT, NEAR, Candidate, better
from don_gym.fitting.selection.linear import linear_model
from don_gym.fitting.selection.reflection import reflected
from don_gym.fitting.selection.search import ITERATIONS, MANY_STEPS, Change, Search
from don_gym.fitting.selection.structure import simplified
from don_gym.fitting.training.estimate import MOST_WEIGHTS, Estimate, is_wide
from don_gym.fitting.training.field import Field

FIRST_WIDTH = 8
"""The units of a first network, unless its system has more states."""
FEW_PACES = 500
"""A log of fewer covers too little to settle a second layer, and gets one that is twice as wide."""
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
    robust: bool = True


PLAIN, GATED = Style(), Style(gated=True, robust=False)


def room_in(search: Search, field: Field) -> int:
    """The most units in one layer that the second-order optimiser can afford."""
    f, most = len(field.shown), MOST_WEIGHTS * (1 if search.single else 0.7)
    bent = field.wired[:, -1].sum() * field.terms
    return int((most - field.wired[:, :-1].sum() * field.terms) // ((1 + field.gated) * f + bent))


def _widened(search: Search, width: int, depth: int, estimate: Estimate) -> Estimate:
    return estimate.changed(estimate.field.widened(width, depth, search.rng))


def _times(name: str, factor: float) -> Change:
    return lambda estimate: replace(estimate, **{name: getattr(estimate, name) * factor})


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

    def changed(estimate: Estimate) -> Estimate:
        shape = replace(estimate.field.shape, mirror=mirror or estimate.field.shape.mirror)
        field = replace(estimate.field, shape=shape, gated=search.single or style.gated, kinked=style.kinked)
        caution = estimate.caution if search.single else style.caution
        estimate = replace(estimate, field=field, caution=caution, trust=style.trust, robust=style.robust)
        return _widened(search, width, depth, estimate)

    return search.begun(linear, changed, ITERATIONS, rival)


def tuned(search: Search, best: Candidate) -> Candidate:
    """With a weaker prior, longer free runs or gates, if a log's held-out rows prefer those.

    More freedom would only fit a disturbed log's disturbances.
    """
    if search.single or best.error > DISTURBED:
        return search.at_best_horizon(best)
    caution = best.estimates[0].caution
    weaker = [_times("caution", 1 / 5)] * (1 if caution < 0.5 else 2 * (caution < 2))
    best = search.at_best_horizon(search.climbed(best, weaker))
    if best.field.gated or is_wide(replace(best.field, gated=True)) or not search.may_go_on(0.8):
        return best
    return better(
        best, search.trained(best, lambda e: e.changed(replace(e.field, gated=True, kinked=0.0)), 30)
    )


def grown(search: Search, best: Candidate, rival: float = np.inf) -> Candidate:
    """Twice as wide, for as long as that pays and the second-order optimiser can afford it.

    It gives up once two more such gains, or the one that has room, would not reach the score of a ``rival``.
    """
    while best.error > 10 * EXACT and search.may_go_on(0.35 if search.single else 0.9):
        width = min(2 * best.field.width, room_in(search, best.field))
        if not 1.25 <= width / best.field.width <= search.readings / 2 / best.field.free.sum():
            break
        wider = search.trained(best, partial(_widened, search, width, 1), ITERATIONS if search.single else 30)
        before, best = best, better(best, wider, search.margin)
        gain, left = before.score - best.score, 1 + (room_in(search, best.field) >= 4 * width)
        if gain < (2 * search.margin if best.error > 1e-3 else 0.5) or best.score - left * gain > rival:
            break
    return polished(search, best)


def polished(search: Search, best: Candidate) -> Candidate:
    """Exact data reward many more iterations than it takes to choose a size."""
    for _ in range(4 * (search.iterations is None and best.error < (0.01 if search.single else 0.003))):
        before, best = best, better(best, search.trained(best), 0)
        if best.score > before.score - 0.15 or best.error < EXACT / 1000 or not search.may_go_on(0.7):
            break
    return best


def sparse_from(search: Search, last: Candidate, units: int) -> Candidate:
    """With so many more ``units`` at a time, for as long as they explain anything."""

    def changed(estimate: Estimate) -> Estimate:
        field = replace(estimate.field, sparse=True, gated=True)
        return _widened(search, field.width + units, 1, replace(estimate, field=field))

    found = list[Candidate]()
    while len(found) < (9 if search.single else 5):
        before, last = last, search.trained(last, changed, 18)
        found.append(last)
        closer = search.misfit(last.estimates[0]) < search.misfit(before.estimates[0]) - 0.25
        if not (
            (len(found) < 2 or closer or last.score < before.score - search.margin) and search.may_go_on()
        ):
            break
    return min(found, key=lambda c: c.score)


def wide_from(
    search: Search, linear: Candidate, width: int = 0, depth: int = 0, rival: float = np.inf
) -> Candidate:
    """A network for the first-order optimiser, trained three times as long for as long as that pays.

    It gives up early if it lags the score of a ``rival``.
    """
    n = len(linear.field.scale)
    size = 2 ** round(np.log2(np.clip(0.8 * search.rows**0.5, 4 * n, 16 * n)))
    layers = 3 if search.single else 1 if search.record.dt.sum() < FEW_PACES else 2
    width = width or int(np.clip(size, 64 if search.single else 32, 256)) * (2 if layers == 1 else 1)
    depth = depth or layers
    if search.single and (linear.field.longest < search.record.dt.max() or search.record.step > 0.2):
        linear = linear_model(replace(search, iterations=0))

    def changed(estimate: Estimate) -> Estimate:
        if search.narrow and not search.sized:
            estimate = replace(estimate, shrinkage=3.0)
        return _widened(search, width, depth, estimate.changed(replace(estimate.field, reach=REACH)))

    best = search.trained(linear, changed, 80)
    if best.score > rival + 2 * NEAR:
        return best
    before = best
    for iterations in (200, 600, 1800):
        eager = search.rows >= MANY_STEPS if search.single else best.score < before.score - NEAR / 3
        if iterations > max(search.rows / 25, 600 if eager else 200):
            break
        if iterations == 200:
            before, best = best, reflected(search, best, iterations)
        else:
            before, best = best, better(best, search.trained(best, iterations=iterations), 0)
        if best.score > min(before.score - search.margin * (0.5 if search.single else 3), rival):
            break
    # This comes last, since less shrinkage always looks better while a network still has much to learn.
    # A size that the user gave may meet a short log, whose many folds would make it slow.
    affordable = len(search.folds) == 1 or not search.sized
    if search.iterations is None and affordable and best.score < rival + NEAR / 4:
        ways = 2 * [_times("shrinkage", 3)], 3 * [_times("shrinkage", 1 / 5)]
        best = search.climbed(best, *ways, margin=search.margin / 2, iterations=200)
    return simplified(search, best) if best.score < rival else best
