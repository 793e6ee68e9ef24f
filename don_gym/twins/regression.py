"""Least squares over terms: their weights, the tuning of their forms, and their greedy choice."""

from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from don_gym.twins.formula import Term, values_of

_SLOPES: dict[str, Callable[[np.ndarray, np.ndarray], np.ndarray]] = {
    "norm": lambda forms, value: forms / value,
    "bump": lambda forms, value: -2 * forms * value,
    "edge": lambda forms, value: (
        (1 - value**2)
        * np.vstack([forms[:3] / (np.linalg.norm(forms[:3], axis=0) + 1e-10), -np.ones_like(value)])
    ),
    "tanh": lambda _, value: 1 - value**2,
}
"""The kinds of term whose forms are tuned, and the derivative of their value (1, N) by those forms (k, N)."""
_DECAY = 1.0
"""Weight decay of ``tanh`` units, relative to the mean squared error."""


class Fit(NamedTuple):
    """Terms with their best weights."""

    terms: tuple[Term, ...]
    coefficients: np.ndarray
    """Those of the fixed columns, and then each term's."""
    error: float
    """The sum of squares."""


@dataclass(frozen=True, eq=False)
class Regression:
    """``target`` ≈ ``fixed`` @ c + Σ over points, terms and outputs of mix · term(point) · weight.

    Attributes:
        points: (P, N, D), the columns at each of the places where a row evaluates the terms.
        mix: (P, N, k), how the values at those places add up to the k regressors that each term brings.
        fixed: (N, f), regressors that are always present.
    """

    points: np.ndarray
    mix: np.ndarray
    fixed: np.ndarray
    target: np.ndarray

    def __getitem__(self, rows: np.ndarray) -> "Regression":
        return Regression(self.points[:, rows], self.mix[:, rows], self.fixed[rows], self.target[rows])

    def __len__(self) -> int:
        return len(self.target)

    @property
    def exact(self) -> float:
        """A sum of squares that single-precision observations account for."""
        return 1e-12 * float(self.target @ self.target) + 1e-300

    def regressors(self, terms: Sequence[Term]) -> np.ndarray:
        """(terms, k, N)."""
        parts = (
            values_of(terms, at).T[:, None] * mix.T for at, mix in zip(self.points, self.mix, strict=True)
        )
        return sum(parts, np.zeros(()))

    def design(self, terms: Sequence[Term]) -> np.ndarray:
        """(coefficients, N)."""
        return np.vstack([self.fixed.T, self.regressors(terms).reshape(-1, len(self))])

    def residual(self, fit: Fit) -> np.ndarray:
        """(N,)."""
        return self.target - fit.coefficients @ self.design(fit.terms)

    def weights(self, fit: Fit) -> np.ndarray:
        """(terms, k)."""
        return fit.coefficients[self.fixed.shape[1] :].reshape(len(fit.terms), self.mix.shape[2])

    def solve(self, terms: Sequence[Term]) -> Fit:
        """The best weights of ``terms``."""
        design = self.design(terms)
        networked = any(term.kind == "tanh" for term in terms)
        coefficients = ridge(design, self.target, 1e-7 if networked else 1e-13)
        return Fit(tuple(terms), coefficients, float(np.sum((self.target - coefficients @ design) ** 2)))

    def tune(self, fit: Fit, iterations: int, only_last: bool = False) -> Fit:
        """Levenberg-Marquardt on the offsets and the slopes that the curved terms already have."""
        tuned = [i for i, term in enumerate(fit.terms) if term.kind in _SLOPES][-1 if only_last else 0 :]
        free = {i: _free_entries(fit.terms[i]) for i in tuned}
        damping, spread = 1e-4, self.points[0].std(axis=0)
        # Decay acts on a unit's slopes, in units of each column's spread.
        decay = np.concatenate(
            [np.zeros(len(fit.coefficients))]
            + [spread[free[i][1]] ** 2 * (fit.terms[i].kind == "tanh") for i in tuned]
        )

        def parameters(of: Fit) -> np.ndarray:
            return np.concatenate([of.coefficients, *(of.terms[i].forms[free[i]] for i in tuned)])

        for _ in range(iterations if tuned else 0):
            if fit.error <= self.exact:
                break
            design, weights = self.design(fit.terms), self.weights(fit)
            jacobian = np.vstack([design, *(self._slopes(fit.terms[i], weights[i], free[i]) for i in tuned)])
            penalty, now = _DECAY * fit.error / len(self) * decay, parameters(fit)
            curvature = jacobian @ jacobian.T + np.diag(penalty)
            gradient = jacobian @ (self.target - fit.coefficients @ design) - penalty * now
            cost, before = fit.error + penalty @ now**2, fit
            for _ in range(5):
                moves, terms = _solve(curvature, gradient, damping)[len(design) :], list(fit.terms)
                for i in tuned:
                    forms = terms[i].forms.copy()
                    move, moves = np.split(moves, [len(free[i][0])])
                    forms[free[i]] += move
                    terms[i] = Term(terms[i].kind, forms)
                trial = self.solve(terms)
                if trial.error + penalty @ parameters(trial) ** 2 < cost:
                    fit, damping = trial, max(damping / 8, 1e-11)
                    break
                damping *= 10
            if fit.error > 0.995 * before.error:
                break
        return fit

    def _slopes(self, term: Term, weights: np.ndarray, free: tuple[np.ndarray, ...]) -> np.ndarray:
        """(entries, N), the derivative of the prediction by the ``free`` entries of the term's forms."""
        total = np.zeros(())
        for at, mix in zip(self.points, self.mix, strict=True):
            forms, value = term.forms @ at.T, values_of([term], at).T
            total = total + (_SLOPES[term.kind](forms, value) * (mix @ weights))[free[0]] * at.T[free[1]]
        return total

    def gains(self, fit: Fit, regressors: np.ndarray) -> np.ndarray:
        """(candidates,), by how much each one's regressors (candidates, k, N) would lower the error."""
        design = self.design(fit.terms)
        design /= np.linalg.norm(design, axis=1, keepdims=True) + 1e-300
        levels, directions = np.linalg.eigh(design @ design.T)
        kept = levels > 1e-12
        basis = (directions[:, kept] / np.sqrt(levels[kept])).T @ design
        flat = regressors.reshape(-1, len(self))
        shared = (flat @ basis.T).reshape(*regressors.shape[:2], -1)
        own = regressors @ regressors.swapaxes(1, 2)
        new = own - shared @ shared.swapaxes(1, 2)
        new += (1e-8 * own + 1e-200) * np.eye(regressors.shape[1])
        overlap = (flat @ self.residual(fit)).reshape(*regressors.shape[:2], 1)
        return (overlap * np.linalg.solve(new, overlap)).sum(axis=(1, 2))

    def score(self, fit: Fit) -> float:
        """An information criterion, lower for better, with a price on each term for the search's breadth."""
        tuned = sum(len(_free_entries(term)[0]) for term in fit.terms if term.kind in _SLOPES)
        price = (np.log(len(self)) * self.mix.shape[2] + 6) * len(fit.terms) + 2 * tuned
        return len(self) * np.log(max(fit.error, self.exact)) + price

    def grow(self, fit: Fit, candidates: Sequence[Term], room: Mapping[str, int], most: int = 100) -> Fit:
        """Add the best candidate, at ``most`` times, while that pays, and drop terms that stop paying."""
        if not candidates:
            return fit
        regressors, kinds = self.regressors(candidates), np.array([term.kind for term in candidates])
        curved = np.isin(kinds, list(_SLOPES))
        for _ in range(most):
            if fit.error <= self.exact or 2 * (len(fit.coefficients) + self.mix.shape[2]) > len(self):
                break
            used = Counter(term.kind for term in fit.terms)
            gains = self.gains(fit, regressors) * np.isin(kinds, [k for k in room if used[k] < room[k]])
            # Simpler kinds come first. A tuned term can mimic them, so it must be clearly better.
            trials = [
                self.tune(
                    self.solve([*fit.terms, candidates[int(np.argmax(gains * among))]]), 3, only_last=True
                )
                for among in (~curved, kinds == "norm", kinds == "bump", kinds == "edge")
                if (gains * among).max() > 0.3 * gains.max()
            ]
            best = trials[0] if trials else fit
            for trial in trials[1:]:
                if best.error - trial.error > min(0.02 * (fit.error - best.error), best.error / 2):
                    best = trial
            if self.score(best) >= self.score(fit):
                break
            fit = self.prune(self.tune(best, 3))
        return self.prune(self.tune(fit, 20))

    def prune(self, fit: Fit) -> Fit:
        """Drop the least useful term while the score improves."""
        while fit.terms:
            design, k = self.design(fit.terms), self.mix.shape[2]
            covariance = _solve(design @ design.T, np.eye(len(design)), 1e-13)
            blocks = [slice(at, at + k) for at in range(self.fixed.shape[1], len(design), k)]
            losses = [
                fit.coefficients[b] @ _solve(covariance[b, b], fit.coefficients[b], 1e-13) for b in blocks
            ]
            weakest = int(np.argmin(losses))
            trial = self.solve(fit.terms[:weakest] + fit.terms[weakest + 1 :])
            if self.score(trial) > self.score(fit):
                break
            fit = trial
        return fit


def ridge(design: np.ndarray, target: np.ndarray, damping: float) -> np.ndarray:
    """Least squares for a design (coefficients, N), damped relative to each regressor's size."""
    return _solve(design @ design.T, design @ target, damping)


def _solve(matrix: np.ndarray, right: np.ndarray, damping: float) -> np.ndarray:
    size = np.sqrt(np.abs(np.diag(matrix)))
    size = np.where(size > 0, size, 1)
    scaled = matrix / size / size[:, None] + damping * np.eye(len(size))
    return (np.linalg.solve(scaled, (right.T / size).T).T / size).T


def _free_entries(term: Term) -> tuple[np.ndarray, ...]:
    free = term.forms != 0
    free[:, 0] = free.any(axis=1)
    return np.nonzero(free)
