"""Learns an env's reward as a rate and a potential.

A step earns dt · (rate(x, u) + rate(x', u)) / 2 + potential(x', u) - potential(x, u). Both parts add up over
time however it is cut. Together they express exactly a reward of the step's first state, of its last, or of
the progress between the two.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from don_gym.twins.formula import Formula, slots
from don_gym.twins.regression import Regression, ridge
from don_gym.twins.search import FOLDS, folds, search, thinned

RATE, POTENTIAL = range(2)
"""The outputs of a reward's formula."""


class LearnedReward(NamedTuple):
    """The formula, what an end adds to it, and its held-out error."""

    formula: Formula
    terminal: float
    held_out: dict[str, Any]


def learn_reward(
    points: np.ndarray,
    dt: np.ndarray,
    reward: np.ndarray,
    terminated: np.ndarray,
    periodic: np.ndarray,
    usual_dt: float,
    earlier: tuple[Formula, Mapping[str, Any]] | None = None,
) -> LearnedReward:
    """Fit the rewards (N,) of steps whose columns at their start and end are ``points`` (2, N, D).

    Args:
        earlier: a formula and its held-out record, from fewer of the same steps. Its terms are kept for as
            long as they do as well on the new ones, until the data have doubled.
    """
    rows, inputs = len(dt), points.shape[2] - 1 - 3 * len(periodic)
    per_step = _is_per_step(points, dt, reward)
    scale = dt / usual_dt if per_step else np.ones(rows)
    mix = np.stack([np.column_stack([dt / 2, np.full(rows, sign)]) for sign in (-1.0, 1.0)])
    problem = Regression(points, mix, np.column_stack([dt, terminated]), reward * scale)
    unseen = folds(rows) == FOLDS - 1
    known = problem[thinned(~unseen, terminated, 4000)]

    terms, searched = None, rows
    if earlier is not None:
        refit = known.tune(known.solve(earlier[0].terms), 2)
        as_good = refit.error / len(known) <= 2 * earlier[1]["fitted_error"] ** 2
        if refit.error <= known.exact or (as_good and rows < 2 * earlier[1]["searched_at"]):
            terms, searched = refit.terms, earlier[1]["searched_at"]
    if terms is None:
        fit = known.tune(known.solve(search(problem, periodic, slots(inputs), ~unseen, terminated)), 2)
        fitted_error = float(np.sqrt(fit.error / len(known)))
    else:
        assert earlier is not None
        fit, fitted_error = refit, earlier[1]["fitted_error"]

    error = relative = None
    if unseen.any():
        error = float(np.sqrt(np.mean((problem[unseen].residual(fit) / scale[unseen]) ** 2)))
        relative = error / float(max(reward.std(), 0.01 * np.abs(reward).mean()) or 1.0)
    whole = problem[thinned(np.ones(rows, bool), terminated, 6000)]
    fit = whole.solve(fit.terms)
    # Coefficients that only fit rounding error would cost time in every step.
    effect = np.abs(fit.coefficients) * np.linalg.norm(whole.design(fit.terms), axis=1)
    fit = fit._replace(coefficients=np.where(effect**2 > whole.exact / 100, fit.coefficients, 0.0))
    formula = Formula(fit.terms, whole.weights(fit), np.array([fit.coefficients[0], 0.0]))
    held_out = {"error": error, "relative_error": relative, "steps": int(unseen.sum()), "per_step": per_step}
    held_out |= {"terms": len(fit.terms), "fitted_error": fitted_error, "searched_at": searched}
    return LearnedReward(formula, float(fit.coefficients[1]), held_out)


def _is_per_step(points: np.ndarray, dt: np.ndarray, reward: np.ndarray) -> bool:
    """Whether short and long steps earn alike, as MuJoCo's do at any frame skip, and not by the second."""
    if np.ptp(dt) < 1e-6 * dt.max():
        return False
    rows = thinned(np.ones(len(dt), bool), np.zeros(len(dt), bool))
    middle = points[:, rows].mean(axis=0)
    middle[:, 1:] -= middle[:, 1:].mean(axis=0)
    features = np.hstack([middle, middle[:, 1:] ** 2]).T[: max(len(rows) // 4, 1)]
    each_second, each_step = (
        np.sum((reward[rows] - ridge(design, reward[rows], 1e-8) @ design) ** 2)
        for design in (features * dt[rows], features)
    )
    return bool(each_step < each_second)
