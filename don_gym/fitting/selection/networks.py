"""Which networks to try from a linear model: of what structure, style and size."""

from dataclasses import replace

import numpy as np

from don_gym.fitting.selection.candidate import MARGIN, NEAR, Candidate, better
from don_gym.fitting.selection.growth import (
    FIRST_WIDTH,
    GATED,
    Style,
    grown,
    polished,
    room_in,
    scout,
    sparse_from,
    tuned,
    wide_from,
)
from don_gym.fitting.selection.orders import best_order
from don_gym.fitting.selection.search import MANY_ROWS, MANY_STEPS, PROMISING, Search
from don_gym.fitting.selection.structure import simplified
from don_gym.fitting.training.estimate import MOST_WEIGHTS

OTHER_STYLES = (Style(0.15, kinked=0.5, robust=False), GATED, Style(4.0, kinked=0.5, trust=1.0))
"""No style suits most systems, and the best is often several times better than the plain one."""
MANY_STATES = 8
UNEXPLAINED = 0.03
"""The error of single steps above which a small network has not found their law."""
SAFER = 1.0
"""By how much held-out steps that lie among the fitted ones may flatter its score."""


def dense_network(
    search: Search, start: Candidate, ladders: list[list[Candidate]], sparse: bool, rival: float = np.inf
) -> Candidate:
    """The best of several styles, perhaps a ``sparse`` one. It ends early if it lags a ``rival`` score."""
    n, room = len(start.field.scale), room_in(search, replace(start.field, gated=search.single))
    if search.sized:
        width = search.width or max(8, min(16, room))
        depth = search.depth or (1 if width <= room else 3)
        if search.first_order(start.field.widened(width, depth, search.rng)):
            return wide_from(search, start, width, depth)
        return polished(search, tuned(search, simplified(search, scout(search, start, width, depth))))
    cramped = room_in(search, start.field) < 1.5 * n and search.readings > 20 * MOST_WEIGHTS
    if search.iterations == 0 or room < n or cramped:
        return wide_from(search, start, rival=rival)
    width = min(room, max(FIRST_WIDTH, n))
    start, best = best_order(search, ladders, width)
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
    enough = UNEXPLAINED if search.may_go_on(0.35) else UNEXPLAINED / 3
    if search.rows >= MANY_STEPS and search.unexplained(best) > enough:
        return _on_many_steps(search, start, best, rival)
    return _or_wide(search, start, grown(search, best), rival)


def _on_many_steps(search: Search, linear: Candidate, best: Candidate, rival: float) -> Candidate:
    """Where a first network leaves much unexplained, or has no work left to grow, a wide one gets further."""
    # Errors that are Gaussian, and that more units do not touch even on the fitted steps, are noise.
    gaussian = np.mean(best.errors[:, 0]) < 1.35 * np.mean(best.errors[:, 2])
    if gaussian and room_in(search, best.field) >= 2 * best.field.width and search.may_go_on(0.35):
        before, best = best, grown(search, best)
        if best is before and search.lead(before, search.tried[-1]) < NEAR / 2:
            return best
    # It learns the easy outputs last, and must not give up over those.
    unevenness = np.log(search.unexplained(best) / best.error)
    wide = wide_from(search, linear, rival=min(best.score, rival) + unevenness)
    # More units of the small network are no help against noise, or against rare events such as impacts.
    rare = np.mean(wide.errors[:, 0]) > 2 * np.mean(wide.errors[:, 2])
    if rare or wide.error >= 0.7 * best.error:
        return better(best, wide, search.margin)
    return better(grown(search, best, wide.score), wide)


def safer_network(search: Search, linear: Candidate, best: Candidate) -> Candidate:
    """On a ``narrow`` search, a wide network in place of a small one that is not far better.

    A small one that has not found the law only follows the runs, and errs many times as much beside them.
    """
    chosen = search.sized or search.first_order(best.field)
    if chosen or not search.narrow or best.error <= UNEXPLAINED:
        return best
    # Of a few states, what a small network explains none of is noise.
    if len(linear.field.scale) < MANY_STATES and better(linear, best) is linear:
        return best
    wide = wide_from(search, linear)
    return wide if wide.score < min(best.score + SAFER, linear.score - search.margin) else best


def suits_sparse(search: Search, linear: Candidate) -> bool:
    """Few states need no such thrift, and many single steps that are far from linear need a deep network."""
    field, deep = linear.field, search.single and search.rows >= MANY_STEPS and linear.error > 0.2
    affordable = field.free.sum() < 0.7 * MOST_WEIGHTS and search.iterations != 0
    return len(field.scale) >= MANY_STATES and affordable and not (deep or search.sized)


def sparse_network(search: Search, linear: Candidate) -> Candidate:
    """A network whose units each read one or two features and bend only some rates."""
    best = sparse_from(search, linear, len(linear.field.scale))
    return search.at_best_horizon(simplified(search, best)) if better(linear, best) is best else best


def _may_be_odd(search: Search, best: Candidate) -> bool:
    """Whether negating the state and the input roughly negates the rates, so that a mirror is worth a try."""
    field, p = best.field, len(search.moving)
    if (
        np.delete(search.origin, search.still.shape.ignore).any()
        or field.shape.mirror
        or field.shape.form != "increment"
    ):
        return False
    x, u = search.points(best)
    own, mirrored = (field.basis(sign * x, sign * u) @ field.out[: p * field.terms].T for sign in (1, -1))
    # A log seldom visits both sides, so its network says less about the other.
    return bool(np.sum((own + mirrored) ** 2) < (0.1 if search.single else 0.4) * np.sum(own**2))


def _in_best_style(
    search: Search, linear: Candidate, best: Candidate, sparse: bool, rival: float
) -> Candidate:
    """From a log's first network, the best of its structure in any style."""
    first = linear
    if best.form[1:] != linear.form[1:]:
        linear = _straightened(search, best, linear.score)
    width, free = best.field.width, search.iterations is None
    thin = sparse_from(search, linear, max(4, len(best.field.scale))) if sparse and free else best
    alike = [c for c in search.tried if c.field.kind == "network" and c.hidden == first.hidden]
    if max(search.lead(first, c) for c in (best, *alike)) < MARGIN:
        return better(best, thin, 0)
    for style in OTHER_STYLES * free:
        if search.may_go_on(0.6) and width <= room_in(search, replace(linear.field, gated=style.gated)):
            best = better(best, scout(search, linear, width, style=style, rival=best.score), 0)
    if search.lead(first, best) < PROMISING:
        best = search.at_best_horizon(best)
    elif best.score < thin.score + 2 * NEAR:
        best = _or_wide(search, linear, grown(search, tuned(search, best)), rival)
    return better(best, thin, 0)


def _straightened(search: Search, best: Candidate, usual: float) -> Candidate:
    """A linear model of a network's structure. The nearest one may score far worse than is ``usual``."""
    x, u = search.points(best)
    nearest = [each.changed(each.field.straightened(x, u)) for each in best.estimates]
    found = search.judged(nearest)
    return found if found.score < usual + NEAR else search.trained(found, iterations=18)


def _or_wide(search: Search, start: Candidate, best: Candidate, rival: float) -> Candidate:
    """A wide network in place of one that has outgrown the second-order optimiser, if that is better."""
    full = room_in(search, best.field) < 1.25 * best.field.width
    unfinished = full and best.error > 0.01 and search.rows >= MANY_ROWS
    return better(best, wide_from(search, start, rival=min(best.score, rival))) if unfinished else best
