"""Which inputs act late, and by how much. The rest of a search sees them as they act."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from don_gym.fitting.selection.candidate import MARGIN, NEAR, ROUGH, STATE_COST, Candidate, better, simplest
from don_gym.fitting.selection.growth import FIRST_WIDTH, room_in, scout
from don_gym.fitting.selection.hidden_states import behind_lag
from don_gym.fitting.selection.linear import fitted, is_large, linear_model, linear_orders, one_more_state
from don_gym.fitting.selection.orders import best_order
from don_gym.fitting.selection.regression import dead_times
from don_gym.fitting.selection.search import PROMISING, Search
from don_gym.fitting.training.estimate import Estimate

EVIDENCE, STATE_WORTH = 0.01, 0.04
"""The misfit that a doubtful dead time must save, and that for which a hidden state stands beside it."""
Timed = tuple[Search, list[Candidate]]
Trials = Callable[[np.ndarray], Search]


def timed(search: Search, most: int, hasty: bool = False) -> Timed:
    """The search with the dead times that pay, and its linear models of up to ``most`` hidden states.

    If ``hasty``, and for a large system, the first guess is the only one.
    """
    plain, hasty = linear_model(search), hasty or is_large(search)
    guess, sure = dead_times(search.record, search.moving) if most else (search.delays, search.delays > 0)
    if sure.any():  # Dead times tend to have one cause, so doubtful ones count if they are no longer.
        guess = guess * (guess <= 1.3 * guess[sure].max())
    ceiling = (1.2 * guess + search.record.step) * (guess > 0)
    if not guess.any():
        return search, linear_orders(search, plain, most)
    if sure.any() or hasty:
        first = linear_model(late := search.late(guess, guess.max()))
        # A rough linear model may run free the worse for it, and still follow the rows far more closely.
        evident = sure.any() and search.lead(plain, first) > PROMISING
        if not evident and better(plain, first, -NEAR if sure.any() else _margin(guess)) is plain:
            late, first = search, plain
        ladder = linear_orders(late, first, most)
    else:
        late, ladder = _weighed(search, linear_orders(search, plain, most), guess, ceiling, most)
    if hasty or not late.delays.any():
        return late, ladder
    delays = _refined(
        _trials(search, ceiling), late.delays, simplest(ladder, NEAR / 3), guess * sure, ceiling
    )
    return (late, ladder) if np.array_equal(delays, late.delays) else _anew(search, delays, most)


def _trials(search: Search, ceiling: np.ndarray) -> Trials:
    """Searches of one fold, on the same rows for all dead times up to the ``ceiling`` (m,)."""
    return partial(replace(search, folds=search.folds[:1], work=[]).late, unknown=ceiling.max())


def _anew(search: Search, delays: np.ndarray, most: int) -> Timed:
    late = replace(search, work=[]).late(delays, delays.max())
    return late, linear_orders(late, linear_model(late), most)


def _weighed(
    search: Search, prompt: list[Candidate], guess: np.ndarray, ceiling: np.ndarray, most: int
) -> Timed:
    """Doubtful dead times against the hidden states of the ``prompt`` models, which can mimic them.

    Both the ``guess`` and a model without hidden states may take a slow start for dead time.
    """
    trial, step, best = _trials(search, ceiling), search.record.step, simplest(prompt)
    hidden = int(np.clip(best.hidden, 1, 3))
    rows = np.unique(np.round(np.linspace(0, int(ceiling.max() / step), 12)))
    levels = np.minimum(rows[:, None], np.floor(ceiling / step + 1e-6))
    level = min(levels, key=lambda each: _misfit(trial(step * each), 0))
    tries = step * np.unique([0 * level, np.round(guess / step), level, np.round(level / 2)], axis=0)
    delays = min(tries, key=lambda each: _misfit(trial(each), hidden) + _evidence(search) * each.any())
    # Rough models cannot tell a few rows from a slow start, and hidden states can stand for either.
    if delays.max() <= 3.5 * step * (best.error > ROUGH):
        return search, prompt
    late, ladder = _anew(search, delays, most)
    # Hidden states also make up for a nonlinearity, so held-out rows must speak for them the more clearly.
    early, later = (min(c.score + NEAR / 3 * c.hidden for c in each) for each in (prompt, ladder))
    roomy = all(room_in(search, each[-1].field) >= FIRST_WIDTH for each in (prompt, ladder))
    if abs(later - early) < NEAR / 2 and roomy and not search.sized:
        early, later = _network_score(search, prompt), _network_score(late, ladder)
    return (late, ladder) if later < early - _margin(delays) else (search, prompt)


def _network_score(search: Search, ladder: list[Candidate]) -> float:
    """Of a first network. It shows what a nonlinearity hides from the linear models of the ``ladder``."""
    linear, network = best_order(search.aside(), [ladder], FIRST_WIDTH)
    return min(linear.score, network.score) + STATE_COST * network.hidden


def _margin(delays: np.ndarray) -> float:
    """By which doubtful dead times must lower the score."""
    return MARGIN / 2 * (1 + int(np.count_nonzero(delays)))


def _evidence(search: Search) -> float:
    """On a short log, one of many dead times is bound to fit a little better."""
    return max(EVIDENCE, 8 / search.readings)


def _misfit(search: Search, hidden: int) -> float:
    """The least of a linear model, when each of up to so many ``hidden`` states adds to it."""
    ladder = [linear_model(search)]
    while len(ladder) <= hidden and (len(ladder) < 2 or search.may_go_on(0.2)):
        ladder.append(one_more_state(search, ladder[-1]))
    return min(fitted(search, each.estimates[0], 0)[0] + STATE_WORTH * each.hidden for each in ladder)


def _fitted_twice(search: Search, estimate: Estimate) -> tuple[float, Estimate]:
    """After a change that takes long to get used to."""
    return fitted(search, fitted(search, estimate, 0)[1], 0)


def _refined(
    trial: Trials, delays: np.ndarray, linear: Candidate, least: np.ndarray, most: np.ndarray
) -> np.ndarray:
    """The dead times (m,), within bounds near these, under which a model errs least."""
    search, start = trial(delays), replace(linear, estimates=linear.estimates[:1])
    step = search.record.step
    # What a linear model cannot explain blurs its dead times.
    if room_in(search, start.field) >= FIRST_WIDTH:
        start = better(start, scout(search, start, FIRST_WIDTH), -NEAR)
    best, estimate = fitted(search, start.estimates[0], 0)
    for i in np.flatnonzero(delays)[:4].tolist():
        move = step / 2 if least[i] else step * 2 ** np.round(np.log2(max(1, delays[i] / step / 5)))
        # Part of a doubtful dead time may be a lag, which a model could not make up for later.
        if not least[i] and estimate.field.stages > 1 and delays[i] > 1.5 * move and search.may_go_on(0.2):
            lag = float(max(step, move / 2))
            moved = delays - lag * (np.arange(len(delays)) == i)
            found = _fitted_twice(trial(moved), estimate.with_more(behind_lag(estimate.field, i, 1 / lag)))
            best, estimate = fitted(trial(delays), estimate, 0)
            if found[0] < best - STATE_WORTH:
                (best, estimate), delays, move = found, moved, lag
        for _ in range(7):
            for sign in (-1, 1) if move > step / 3 and search.may_go_on(0.2) else ():
                moved = np.clip(delays + sign * move * (np.arange(len(delays)) == i), least, most)
                if moved[i] == delays[i]:
                    continue
                if (found := fitted(trial(moved), estimate, 0))[0] < best - 5e-3:
                    # The gain may be from the further training alone.
                    best, estimate = fitted(trial(delays), estimate, 0)
                if found[0] < best - 5e-3:
                    (best, estimate), delays = found, moved
                    break
            else:
                move /= 2
    if not least.any():  # Under feedback, a nonlinearity can pass for dead time until a network explains it.
        delays = delays * (best + _evidence(search) < _fitted_twice(trial(0 * delays), estimate)[0])
    return np.where(delays > 0.3 * step, delays, 0.0)
