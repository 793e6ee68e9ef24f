"""How many hidden states a network needs, by a first one from each linear start."""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from itertools import pairwise, starmap

import numpy as np

from don_gym.fitting.selection.candidate import MARGIN, NEAR, ROUGH, STATE_COST, Candidate, better, simplest
from don_gym.fitting.selection.growth import GATED, PLAIN, Style, room_in, scout
from don_gym.fitting.selection.hidden_states import with_pushes
from don_gym.fitting.selection.high_order import of_orders
from don_gym.fitting.selection.linear import idle_lags, one_more_state
from don_gym.fitting.selection.search import Search
from don_gym.fitting.selection.structure import rate_pairs
from don_gym.fitting.training.estimate import Estimate

FADING = 0.01
"""The rate at which a drift fades, per pace."""


def best_order(search: Search, ladders: list[list[Candidate]], width: int) -> tuple[Candidate, Candidate]:
    """A linear model and its first network. What the one needs says only roughly what the other does."""
    tried = dict[Candidate, Candidate]()

    def leader(orders: Iterable[Candidate], margin: float = STATE_COST) -> Candidate:
        # Where a network only does harm, it says nothing about the number of states.
        standing = {better(linear, tried[linear], 0): linear for linear in orders if linear in tried}
        return standing[simplest(standing, margin)]

    for ladder in ladders:
        first = ladder.index(simplest(ladder, 3 * MARGIN))
        tried[ladder[first]] = scout(search, ladder[first], width)
        for way, margin in ((ladder[first:], 0.0), (ladder[first::-1], STATE_COST)):
            for before, linear in pairwise(way):
                if before is not leader(ladder, margin) or not search.may_go_on(0.5):
                    break
                tried[linear] = scout(search, linear, width)
    for linear in _other_starts(search, ladders[0], tried[leader(tried)]):
        for style in Style(kinked=0.5), PLAIN:
            if search.may_go_on(0.5) and room_in(search, linear.field) >= width:
                found = scout(search, linear, width, style=style)
                tried[linear] = better(tried.get(linear, found), found, 0)
            if tried[leader(tried)].error < ROUGH or linear.hidden < 2:
                break
    best = tried[leader(tried)]
    if not search.leaves_only_noise(best) and any(starmap(search.may_lack_states, tried.items())):
        for linear in idle_lags(search, ladders[0], lambda field: room_in(search, field) >= 2 * width):
            tried[linear] = scout(search, linear, width, style=GATED, rival=best.score)
    linear = leader(tried)
    return linear, tried[linear]


def with_drift(search: Search, best: Candidate) -> Candidate:
    """With a slow push on each output, as from a motor that warms up, if that is much better.

    It is too slight to show in a linear model, which the number of hidden states starts from.
    """
    field, sizes = best.field, np.clip(best.errors[:, 1].mean(axis=0), 0.01, 0.3)
    p, sizes = len(sizes), np.pad(sizes, (0, best.hidden))
    for output, rate in rate_pairs(field):
        sizes[rate] = sizes[output if rate >= p else rate]
    sizes *= field.wired[:, -1]
    count = np.count_nonzero(sizes)
    allowed = 0 < count <= min(3, search.history - 1 - best.hidden) and field.terms == 1
    if not (allowed and best.error > 0.003):
        return best

    def pushed(estimate: Estimate) -> Estimate:
        noise = search.at_horizon(estimate, 0).noise
        assert noise is not None
        noise = noise._replace(process=np.append(noise.process, np.full(count, 2 * FADING)))
        return replace(estimate.changed(with_pushes(estimate.field, sizes, FADING)), noise=noise)

    if search.first_order(pushed(best.estimates[0]).field):
        return best
    return search.climbed(best, [pushed], margin=NEAR / 2, iterations=18)


def _other_starts(search: Search, ladder: list[Candidate], best: Candidate) -> Iterator[Candidate]:
    """Linear models that their own held-out errors do not favour, but whose networks may beat the ``best``.

    Where a nonlinearity is most of the free runs' error, only the misfit shows what more states add.
    """
    if len(ladder) < 2 or ladder[0].on_all_rows or not search.may_go_on(0.5):
        return
    hidden, misfits = best.hidden, [search.misfit(*linear.estimates) for linear in ladder]
    # An output that folds the state over, as a speed's size does, needs a hidden copy of what it hides.
    folded = best.error > ROUGH and misfits[-1] < misfits[0] - 0.2
    orders = [hidden] * bool(hidden)
    if folded or (best.error > 0.02 and misfits[-1] < misfits[min(hidden, len(ladder) - 1)] - 0.1):
        unfinished = misfits[-1] < misfits[-2] - MARGIN or (folded and len(ladder) < 4)
        ample = (
            one_more_state(search, ladder[-1]) if unfinished and len(ladder) < search.history else ladder[-1]
        )
        orders = sorted({*orders, ample.hidden})
        yield ample
    yield from of_orders(search, orders, ladder[0])
