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
        trial = train.grow(plain, listed, room, 10 if within(best, _GOOD) else 40)
        best = winner(_with_efforts(train, trial, candidates, room), best)
    if not within(best, _GOOD):
        best = winner(_with_network(train, best, candidates, room["tanh"], error), best)
    return best.terms


def _with_efforts(train: Regression, fit: Fit, candidates: Candidates, room: Mapping[str, int]) -> Fit:
    """Try the squares of all the inputs at once: of many, each alone explains too little to be chosen."""
    if fit.error <= train.exact:
        return fit
    present = [one.forms for one in fit.terms if one.kind == "product"]
    absent = [one for one in candidates.efforts() if not any(np.array_equal(one.forms, f) for f in present)]
    if len(present) + len(absent) > room["product"] or 8 * len(absent) > len(train):
        return fit
    return min(fit, train.prune(train.solve([*fit.terms, *absent])), key=train.score)


def _with_network(
    train: Regression, fit: Fit, candidates: Candidates, most: int, error: Callable[[Fit], float]
) -> Fit:
    """``fit`` and ``tanh`` units, tuned until the ``error`` on other rows stops falling."""
    width = len(candidates.states) + len(candidates.inputs)
    count = min(most, len(train) // (4 * width + 8)) if width else 0
    pool = candidates.units(20 * count, np.random.default_rng(0))
    # Units that already explain something start nearer to a good minimum than any random ones would.
    trial, regressors = fit, train.regressors(pool) if count else np.zeros(0)
    for _ in range(count):
        trial = train.solve([*trial.terms, pool[np.argmax(train.gains(trial, regressors))]])
    best, stalls = fit, 0
    for _ in range(12 * bool(count)):
        trial = train.tune(trial, 6)
        stalls = 0 if error(trial) < 0.9 * error(best) else stalls + 1
        best = min(best, trial, key=error)
        if stalls == 3:
            break
    return best


def _families(train: Regression, candidates: Candidates) -> list[Callable[[np.ndarray], list[Term]]]:
    """Each gives more terms, knowing what is left to explain."""
    # A reward peaks at its goal, so distances are also measured from where the target is highest.
    varying = train.residual(train.solve([]))
    leading = np.argsort(varying)[-max(len(train) // 50, 1) :]
    goal = candidates.columns[leading].mean(axis=0)

    def lengths() -> list[Term]:
        return [*candidates.lengths(), *candidates.distances()]

    def goals(_: np.ndarray) -> list[Term]:
        near = candidates.lengths(goal)
        return [*near, *candidates.lengths(goal, "bump"), *candidates.edges(lengths() + near, varying)]

    return [
        lambda residual: [*candidates.angles(), *candidates.products(residual)],
        lambda _: lengths(),
        goals,
    ]
