"""Hidden states that are the outputs' rates of change, as speeds are where only positions are read.

Those outputs then need no weights, and friction or drag is a function of one state, not of a mix of them all.
"""

from dataclasses import replace

import numpy as np

from don_gym.fitting.selection.candidate import MARGIN, Candidate, simplest
from don_gym.fitting.selection.regression import least_squares
from don_gym.fitting.selection.search import Search
from don_gym.fitting.selection.structure import Hint
from don_gym.fitting.training.estimate import Estimate
from don_gym.fitting.training.field import Field

DIRECT, NEWS = 0.25, 0.2
"""The most of a rate's spread that inputs may cause at once, and the least that only hidden states show."""


def with_speeds(search: Search, start: Candidate, others: list[Candidate]) -> Candidate | None:
    """The linear ``start`` in such states, or one of the ``others`` that has more, unless that is worse."""
    sources = [start, *(each for each in others if each.hidden > start.hidden)]
    if not (tied := [each for source in sources if (each := _tied(search, source))]):
        return None
    best = simplest(tied)
    # What the form is worth shows only in a nonlinear model.
    return None if simplest([start, replace(best, score=best.score - 2 * MARGIN)]) is start else best


def _tied(search: Search, linear: Candidate) -> Candidate | None:
    """A ``linear`` model in such states, if inputs reach any of its outputs only through hidden ones."""
    field, p = linear.field, len(search.moving)
    if not linear.hidden or field.stages == 1:
        return None
    outputs = _driven_slowly(field, *search.points(linear), p)
    if not outputs:
        return None

    def changed(estimate: Estimate) -> Estimate:
        return _in_speeds(estimate, *search.points(replace(linear, estimates=[estimate])), outputs)

    return search.trained(linear, changed, 18)


def _left(columns: np.ndarray, known: np.ndarray) -> np.ndarray:
    """What ``known`` columns and a constant do not explain."""
    design = np.c_[known, np.ones(len(known))]
    return np.asarray(columns - design @ least_squares(design, columns))


def _driven_slowly(field: Field, x: np.ndarray, u: np.ndarray, p: int) -> list[int]:
    basis, f = field.basis(x, u), len(field.shown)
    inputs, rates, found = slice(f - 1 - u.shape[1], f - 1), basis @ field.out[:p].T, list[int]()
    sizes = rates.std(axis=0) + 1e-12
    direct = _left(basis[:, inputs] @ field.out[:p, inputs].T, x).std(axis=0) / sizes
    own = rates - basis[:, inputs] @ field.out[:p, inputs].T
    for i in np.argsort(direct).tolist():
        news = _left(own[:, i], np.c_[x[:, :p], own[:, found]]).std() / sizes[i]
        if direct[i] < DIRECT and news > NEWS and field.wired[i, -1] and p + len(found) < x.shape[1]:
            found.append(i)
    return sorted(found)


def _in_speeds(estimate: Estimate, x: np.ndarray, u: np.ndarray, outputs: list[int]) -> Estimate:
    field, noise, n = estimate.field, estimate.noise, x.shape[1]
    assert noise is not None
    p, plain, rates = len(noise.sensor), field.shape.plain, field.basis(x, u) @ field.out.T
    design = np.c_[x[:, plain], np.ones(len(x))]
    speeds = design @ least_squares(design, rates[:, outputs])
    sizes = np.sqrt(np.mean(speeds**2, axis=0)) + 1e-9
    rest = _left(x[:, p:], np.c_[x[:, [i for i in plain if i < p]], speeds])
    rest = np.linalg.svd(rest, full_matrices=False)[0][:, : n - p - len(outputs)] * np.sqrt(len(x))
    new, change = np.c_[x[:, :p], speeds / sizes, rest], np.eye(n)
    change[p:] = 0.0
    change[p:, plain] = least_squares(design, new[:, p:])[:-1].T
    field = field.fitted_to(field.basis(new, u), rates @ change.T)
    for k, i in enumerate(outputs):
        field = Hint(0.0, i, p + k, (sizes[k], 0.0)).applied(field, new, u)
    return replace(estimate.changed(field), noise=noise._replace(process=change**2 @ noise.process))
