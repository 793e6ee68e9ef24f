"""Finds the simplest formula that explains a quantity, and measures it on rows that it never saw."""

from collections.abc import Callable, Mapping

import numpy as np

from don_gym.twins.candidates import Candidates
from don_gym.twins.formula import Term
from don_gym.twins.regression import Fit, Regression

FOLDS = 5
_BLOCK = 5
_MOST_ROWS = 1500
_GOOD, _EXCELLENT = 0.12, 0.01
"""Errors relative to the target's spread."""


def folds(rows: int) -> np.ndarray:
    """(rows,), each row's fold. Neighbours share one, and a row keeps its own when more are appended."""
    return np.arange(rows) // (_BLOCK if rows >= 2 * FOLDS * _BLOCK else 1) % FOLDS


def thinned(rows: np.ndarray, rare: np.ndarray, most: int = _MOST_ROWS) -> np.ndarray:
    """At most about ``most`` of the ``rows`` (a mask), as indices; the ``rare`` ones go last."""
    rng = np.random.default_rng(0)
    kinds = ((np.flatnonzero(rows & rare), most // 3), (np.flatnonzero(rows & ~rare), most))
    return np.sort(np.concatenate([rng.permutation(among)[:count] for among, count in kinds]))


def search(
    problem: Regression, periodic: np.ndarray, room: Mapping[str, int], rows: np.ndarray, rare: np.ndarray
) -> tuple[Term, ...]:
    """The terms for the ``rows`` (a mask) of ``problem``.

    Plain terms come first, then products and angles, distances, goals, and last a network. The richer a
    family, the worse it may extrapolate, so it has to win clearly on rows set aside for that: the better
    the formula already is, the more clearly.
    """
    aside = rows & (folds(len(problem)) == FOLDS - 2)
    if aside.sum() < 4:
        return (
            problem[rows]
            .grow(problem[rows].solve([]), Candidates(problem.points[-1], periodic).plain(), room)
            .terms
        )
    train, check = problem[thinned(rows & ~aside, rare)], problem[thinned(aside, rare)]
    candidates = Candidates(train.points[-1], periodic)

    spread = problem.target[rows & ~rare].std() if (rows & ~rare).any() else 0.0

    def error(fit: Fit) -> float:
        return max(float(np.sum(check.residual(fit) ** 2)), check.exact)

    def within(fit: Fit, share: float) -> bool:
        return error(fit) <= share**2 * len(check) * spread**2

    def winner(trial: Fit, best: Fit) -> Fit:
        needed = 100 if within(best, _EXCELLENT) else 4 if within(best, _GOOD) else 1.5
        return trial if error(trial) < error(best) / needed else best

    listed = candidates.plain()
    best = plain = train.grow(train.solve([]), listed, room)
    for family in _families(train, candidates):
        if best.error <= train.exact:
            break
        listed += family(train.residual(best))
        best = winner(train.grow(plain, listed, room, 10 if within(best, _GOOD) else 40), best)
    if not within(best, _GOOD):
        width = len(candidates.states) + len(candidates.inputs)
        units = candidates.units(min(room["tanh"], len(train) // (4 * width + 8)), np.random.default_rng(0))
        network = trial = train.solve([*best.terms, *units])
        for _ in range(8 if units and width else 0):
            trial = train.tune(trial, 8)
            if error(trial) > 0.9 * error(network):
                break
            network = trial
        best = winner(network, best)
    return best.terms


def _families(train: Regression, candidates: Candidates) -> list[Callable[[np.ndarray], list[Term]]]:
    """Each gives more terms, knowing what is left to explain."""
    # A reward peaks at its goal, so distances are also measured from where the target is highest.
    leading = np.argsort(train.residual(train.solve([])))[-max(len(train) // 50, 1) :]
    goal = candidates.columns[leading].mean(axis=0)
    return [
        lambda residual: [*candidates.angles(), *candidates.products(residual)],
        lambda _: [*candidates.lengths(), *candidates.distances()],
        lambda _: [*candidates.lengths(goal), *candidates.lengths(goal, "bump")],
    ]
