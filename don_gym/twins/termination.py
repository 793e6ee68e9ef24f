"""Learns where an env's episodes end, as margins: an episode ends when any of them is above zero.

Most envs end at a threshold on one state, which a few ends pin down and which holds however far the other
states go. A curved boundary is a sparse logistic regression. Cross-validation chooses between them.
"""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np

from don_gym.twins.candidates import Candidates
from don_gym.twins.formula import Formula, Term, term, values_of
from don_gym.twins.regression import Regression
from don_gym.twins.search import FOLDS, thinned

_MOST_THRESHOLDS, _MOST_CURVE_TERMS = 6, 12
MOST_MARGINS = _MOST_THRESHOLDS + 1
MOST_TERMS = {
    "product": _MOST_THRESHOLDS + _MOST_CURVE_TERMS,
    "norm": _MOST_THRESHOLDS,
    "angle": _MOST_THRESHOLDS,
}

Margins = list[Formula]


def learn_termination(
    points: np.ndarray,
    ended: np.ndarray,
    starts: np.ndarray,
    periodic: np.ndarray,
    earlier: tuple[Formula, Mapping[str, Any]] | None = None,
) -> tuple[Formula | None, dict[str, Any]]:
    """The margins, or None if no end was seen or none can be foreseen, and their cross-validated errors.

    Args:
        points: (2, N, D), the columns before and after each step, with inputs of zero.
        starts: (k, D), the columns at the starts of episodes.
        earlier: margins and their record, from fewer of the same steps. They stay while they make no more
            mistakes, until the data have doubled.
    """
    after, rows, ends = points[1], len(ended), int(ended.sum())
    record = {"ends": ends, "missed": 0, "false": 0, "steps": rows, "searched_at": rows}
    if not ends:
        return None, record
    if earlier is not None and earlier[1]["steps"] <= rows < 2 * earlier[1]["searched_at"]:
        said = earlier[0](after).max(axis=1) > 0
        if (said == ended)[earlier[1]["steps"] :].all():
            return earlier[0], dict(earlier[1]) | {"ends": ends, "steps": rows}

    kept = _nearest(after, ended)
    candidates = Candidates(after[thinned(np.ones(rows, bool), ended)], periodic)
    thresholds = _Thresholds(candidates, points, starts)
    # Ends take turns among the folds, each with the steps that led up to it.
    fold = (np.cumsum(ended) - ended if ends >= FOLDS else np.arange(rows) // 5) % FOLDS

    def curved(among: np.ndarray, least: float) -> Margins:
        found = thresholds.cover(among, ended, max(5, least * ends))
        left = among & ~_says(found, after)
        return found + _curve(candidates, after[left & kept], ended[left & kept])

    methods: list[Callable[[np.ndarray], Margins]] = [lambda among: thresholds.cover(among, ended, 1)]
    methods += [partial(curved, least=least) for least in (np.inf, 0.15)] if ends >= FOLDS else []
    best, fewest = methods[0], np.inf
    for method in methods:
        said = np.zeros(rows, bool)
        for k in range(FOLDS):
            said[fold == k] = _says(method(fold != k), after[fold == k])
        mistakes = int((said != ended).sum())
        if mistakes < 0.75 * fewest:
            best, fewest = method, mistakes
            record |= {"missed": int((ended & ~said).sum()), "false": int((said & ~ended).sum())}
        if fewest <= 2 + 0.03 * ends:
            break
    if ends >= 2 * FOLDS and fewest > 0.9 * ends:
        return None, record | {"missed": ends, "false": 0}
    return _joined(best(np.ones(rows, bool))), record


class _Thresholds:
    """Quantities of the state, each of which may end an episode by rising above a level."""

    def __init__(self, candidates: Candidates, points: np.ndarray, starts: np.ndarray) -> None:
        size, states = points.shape[2], candidates.states
        sizes = [term("norm", size, {i: 1.0}) for i in states]
        angles = [one for one in candidates.angles() if one.kind == "angle"][::2]
        vectors = [one for one in candidates.lengths() if np.count_nonzero(one.forms) > 1]
        others = [*angles, *vectors, *candidates.distances()[:100]]
        self.terms = [*sizes, *map(candidates.linear, states), *others]
        before, after = (values_of(self.terms, at) for at in (points[0, -1000:], points[1]))
        self.spread = after.std(axis=0) + 1e-300
        self.values = after
        # Among equals, a slow quantity is likelier: limits are mostly set on positions, not on speeds.
        pace = np.minimum(np.median(np.abs(after[-1000:] - before), axis=0) / self.spread, 1)
        self.price = np.tile(0.4 * pace + 2.0 * (np.arange(len(self.terms)) >= 2 * len(states)), (2, 1))
        # A limit on one side suggests its mirror image, if episodes start midway between the two.
        reach = np.abs(points[1][:, states]).max(axis=0)
        centred = np.abs(starts[:, states].mean(axis=0)) < 0.2 * reach
        self.price[0, : len(states)] += np.where(centred, -0.01, 0.5)
        self.price[1, : len(states)] += 0.5

    def cover(self, among: np.ndarray, ended: np.ndarray, least: float) -> Margins:
        """Greedily, thresholds that no other state has passed, while each explains ``least`` more ends."""
        if not self.terms or least > (among & ended).sum() or ended[among].all():
            return []
        going = self.values[among & ~ended]
        safe = np.stack([going.max(axis=0), -going.min(axis=0)])
        reached = np.array([1, -1])[:, None, None] * self.values[among & ended]
        beyond = reached > safe[:, None]
        found: Margins = []
        left = np.ones(reached.shape[1], bool)
        while len(found) < _MOST_THRESHOLDS:
            counts = beyond[:, left].sum(axis=1)
            side, i = np.unravel_index(np.argmax(np.where(counts, counts - self.price, -9)), counts.shape)
            if counts[side, i] < least or counts[side, i] < self.price[side, i]:
                break
            level = (safe[side, i] + reached[side, beyond[side, :, i], i].min()) / 2
            weight = np.array([[1 - 2 * side]]) / self.spread[i]
            found.append(Formula((self.terms[i],), weight, np.array([-level / self.spread[i]])))
            left &= ~beyond[side, :, i]
        return found


def _curve(candidates: Candidates, columns: np.ndarray, ended: np.ndarray) -> Margins:
    """Logistic regression, on terms that are added one by one while they pay."""
    if min(ended.sum(), (~ended).sum()) < 3:
        return []
    everyone = np.ones(len(ended), bool)
    listed = [*candidates.plain(), *Candidates(columns, candidates.periodic).products(ended - ended.mean())]
    listed += [one for one in candidates.angles() if one.kind == "product"]
    values = values_of(listed, columns).T
    mean, spread = values.mean(axis=1), values.std(axis=1) + 1e-300
    table = np.vstack([everyone, (values - mean[:, None]) / spread[:, None]])
    chosen, (weights, loss) = [0], _logistic(table[:1], ended, np.zeros(1))
    while len(chosen) <= _MOST_CURVE_TERMS and loss > 2:
        chance = _sigmoid(weights @ table[chosen])
        root = np.sqrt(chance * (1 - chance) + 1e-3)
        local = Regression(
            columns[None], root[None, :, None], (table[chosen] * root).T, (ended - chance) / root
        )
        gains = local.gains(local.solve([]), (table * root)[:, None])
        gains[chosen] = 0
        trials = {
            int(i): _logistic(table[[*chosen, i]], ended, np.append(weights, 0)) for i in gains.argsort()[-3:]
        }
        added = min(trials, key=lambda i: trials[i][1])
        if trials[added][1] > loss - 2:
            break
        chosen, (weights, loss) = [*chosen, added], trials[added]
    if len(chosen) == 1:
        return []
    picked, unit = np.array(chosen[1:]) - 1, np.std(weights @ table[chosen])
    slopes = weights[1:] / spread[picked] / unit
    bias = weights[0] / unit - slopes @ mean[picked]
    return [Formula(tuple(listed[i] for i in picked), slopes[:, None], np.array([bias]))]


def _logistic(design: np.ndarray, ended: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, float]:
    """Newton's method. A weak prior keeps the weights finite, since the classes are usually separable."""
    prior = 1e-5

    def loss(at: np.ndarray) -> float:
        return float(np.logaddexp(0, (1 - 2 * ended) * (at @ design)).sum() + prior / 2 * at @ at)

    now = loss(weights)
    for _ in range(25):
        chance = _sigmoid(weights @ design)
        curvature = (design * (chance * (1 - chance))) @ design.T + prior * np.eye(len(design))
        move = np.linalg.solve(curvature, design @ (ended - chance) - prior * weights)
        better = next((trial for k in range(8) if loss(trial := weights + move / 2**k) < now), weights)
        weights, now, before = better, loss(better), now
        if before - now < 0.05:
            break
    return weights, now


def _sigmoid(logit: np.ndarray) -> np.ndarray:
    return 0.5 + 0.5 * np.tanh(logit / 2)


def _nearest(after: np.ndarray, ended: np.ndarray) -> np.ndarray:
    """The rows that a curve is fitted to, as a mask: ends, the steps just before them, and some others."""
    kept = np.zeros(len(after), bool)
    kept[thinned(np.ones(len(after), bool), ended)] = True
    return kept | np.append((kept & ended)[1:], False)


def _says(margins: Margins, columns: np.ndarray) -> np.ndarray:
    return np.any([np.zeros(len(columns), bool), *(margin(columns)[:, 0] > 0 for margin in margins)], axis=0)


def _joined(margins: Sequence[Formula]) -> Formula | None:
    """One formula with an output for each margin."""
    if not margins:
        return None
    terms: tuple[Term, ...] = tuple(one for margin in margins for one in margin.terms)
    owner = np.repeat(np.arange(len(margins)), [len(margin.terms) for margin in margins])
    weights = np.vstack([margin.weights for margin in margins]) * (owner[:, None] == np.arange(len(margins)))
    return Formula(terms, weights, np.concatenate([margin.bias for margin in margins]))
