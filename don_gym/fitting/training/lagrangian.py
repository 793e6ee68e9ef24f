"""Lagrange's equations for a few rigid bodies, fitted to a log without knowing how they are joined.

With coordinates q, d/dt(M(q)·q̇) - ∂/∂q(q̇ᵀM(q)q̇/2 - V(q)) + friction = B·u. The inertia M and the potential V
are sums of waves in the angles, so this is linear in its weights, and the evidence rule prunes most of them.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import islice, product
from operator import itemgetter

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from don_gym.data.record import Record, rows_of
from don_gym.fitting.training.second_order import Prior, levenberg_marquardt

WINDOW = 1.5
"""The paces over which the equations are averaged, which spares differentiating any reading."""
SLOPES = (4.0, 25.0)
"""Of dry friction's steps, per spread of a speed."""
CAUTIONS = (8.0, 24.0)
"""How many windows count as one, since they overlap and a machine's errors persist. The first that works."""
COUPLINGS = (0.45, -0.45)
"""Between the joints, to start from. Without any, the optimiser may find no way to couple them."""
VARYING, PRUNING, STEPS = 5, 10, 28
"""The steps from which the inertia may vary and weights are pruned, and all of them."""


@dataclass(frozen=True, eq=False)
class Mechanism:
    """k coordinates, of which the ``angles`` are in radians, with the usual ``speeds`` (k,).

    In M's first entry, waves are measured from their ``means`` over the log, so its constant sets the scale.
    The ``weights`` are those of M, and then of V, the friction, and B (k, m).
    """

    angles: list[int]
    speeds: np.ndarray
    means: np.ndarray
    weights: np.ndarray

    @cached_property
    def _orders(self) -> np.ndarray:
        """(waves, k): sums and differences of the angles, and their doubles."""
        each = np.eye(len(self.speeds))[self.angles]
        signs = [row for row in product((0, 1, -1), repeat=len(each)) if row > (0,) * len(each)]
        return np.vstack([np.array(signs) @ each, 2 * each])

    @cached_property
    def _entries(self) -> tuple[np.ndarray, np.ndarray]:
        """Where each of M's weights acts (k, k, E), and with which wave (E,). The constant ones come first.

        The inertia about a joint does not depend on that joint's own angle.
        """
        k, own = len(self.speeds), np.eye(len(self.speeds))
        orders = np.vstack([np.zeros(k), self._orders, self._orders])
        pairs = list(zip(*np.triu_indices(k), strict=True))
        terms = [(i, j, w) for w, order in enumerate(orders) for i, j in pairs if i != j or not order[i]]
        shapes = [np.maximum(np.outer(own[i], own[j]), np.outer(own[j], own[i])) for i, j, _ in terms]
        return np.stack(shapes, axis=-1), np.array(terms)[:, 2]

    def waves(self, q: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """(N, W) with a one first, and their gradients (N, k, W)."""
        phases, orders = q @ self._orders.T, self._orders.T
        cos, sin = np.cos(phases), np.sin(phases)
        slopes = np.concatenate([0 * q[..., None], -sin[:, None] * orders, cos[:, None] * orders], axis=2)
        return np.c_[np.ones(len(q)), cos, sin], slopes

    def inertias(self, q: np.ndarray) -> np.ndarray:
        """(N, k, k, weights of M)."""
        places, waves = self._entries
        return places * (self.waves(q)[0][:, waves] - places[0, 0] * self.means[waves])[:, None, None]

    def inertia(self, q: np.ndarray) -> np.ndarray:
        terms = self.inertias(q)
        return terms @ self.weights[: terms.shape[-1]]

    def forces(self, q: np.ndarray, v: np.ndarray, u: np.ndarray) -> np.ndarray:
        """(N, k, weights), the terms of the equations other than the change of momentum."""
        slopes, own = self.waves(q)[1], np.eye(len(self.speeds))
        energies = np.einsum("ije,ni,nj->ne", self._entries[0], v, v) / 2
        plain = np.delete(q, self.angles, axis=1)
        joints = [v, *(np.tanh(slope * v / self.speeds) for slope in SLOPES), np.ones(v.shape)]
        terms = [
            -energies[:, None] * slopes[..., self._entries[1]],
            slopes[..., 1:],
            np.delete(own, self.angles, axis=1)[:, :, None] * plain[:, None, None],
            *(own * each[:, None] for each in joints),
            -own[:, :, None] * u[:, None, None],
        ]
        return np.concatenate([term.reshape(*v.shape, term.size // v.size) for term in terms], axis=2)

    def accelerations(self, q: np.ndarray, v: np.ndarray, u: np.ndarray) -> np.ndarray:
        growth = (self.inertia(q + 1e-5 * v) - self.inertia(q - 1e-5 * v)) / 2e-5
        push = -self.forces(q, v, u) @ self.weights - np.einsum("nij,nj->ni", growth, v)
        return np.linalg.solve(self.inertia(q), push[..., None])[..., 0]


@dataclass(frozen=True, eq=False)
class _Windows:
    """Means over N windows of the ``terms`` (N, k, weights) of the equations, and of those of M.

    The errors are accelerations, since forces would shrink with the inertia of a joint without a motor.
    """

    terms: np.ndarray
    inertias: np.ndarray
    whitening: np.ndarray

    def _mobility(self, flat: np.ndarray) -> np.ndarray:
        inertia = self.inertias @ flat[: self.inertias.shape[-1]]
        return np.linalg.inv(inertia) if np.linalg.eigvalsh(inertia).min() > 1e-9 else np.nan * inertia

    def errors(self, flat: np.ndarray) -> np.ndarray:
        return np.einsum("nij,nj->ni", self._mobility(flat), self.terms @ flat)

    def residuals(self, flat: np.ndarray) -> np.ndarray:
        return (self.errors(flat) @ self.whitening.T).ravel()

    def linearise(self, flat: np.ndarray) -> tuple[np.ndarray, np.ndarray, None]:
        slopes, errors = self.terms.copy(), self.errors(flat)
        slopes[..., : self.inertias.shape[-1]] -= np.einsum("nijw,nj->niw", self.inertias, errors)
        jacobian = (self.whitening @ self._mobility(flat) @ slopes).reshape(-1, len(flat))
        return np.triu(jacobian.T @ jacobian), (errors @ self.whitening.T).ravel() @ jacobian, None


def fit_mechanism(log: Record, spans: np.ndarray, angles: list[int]) -> Mechanism | None:
    """From a ``log`` of coordinates and then their rates, if a mechanism with a positive inertia fits it."""
    (q, v), u = np.hsplit(log.filled, 2), log.inputs
    blank, k = Mechanism(angles, v.std(axis=0) + 1e-9, np.zeros(1), np.zeros(0)), q.shape[1]
    blank = replace(blank, means=np.append(0, blank.waves(q)[0][:, 1:].mean(axis=0)))
    taper = np.sin(np.linspace(0, np.pi, max(4, round(WINDOW / log.step)) + 2)[1:-1]) ** 2
    rows = rows_of(spans - np.array([0, 1]))
    whole = np.flatnonzero(rows[len(taper) - 1 :] - rows[: 1 - len(taper)] == len(taper) - 1)
    if len(whole) < 20 * len(taper):
        return None

    def averaged(steps: np.ndarray) -> np.ndarray:
        windows = sliding_window_view(steps, len(taper), axis=0)[whole[:: max(1, len(taper) // 3)]]
        return np.asarray(windows @ (taper / taper.sum()))

    ends = [(blank.inertias(q[at]), v[at], blank.forces(q[at], v[at], u[rows])) for at in (rows, rows + 1)]
    before, after = (np.einsum("nijw,nj->niw", inertias, rates) for inertias, rates, _ in ends)
    terms = (ends[0][2] + ends[1][2]) / 2
    terms[..., : after.shape[-1]] += (after - before) / log.dt[rows, None, None]
    terms, inertias = averaged(terms), averaged((ends[0][0] + ends[1][0]) / 2)
    # Near rest, the modes' inertias could be anything, but for an input that drives one joint alone.
    places = np.arange(terms.shape[-1] - k * u.shape[1], terms.shape[-1]).reshape(k, u.shape[1])
    driven = places[:, u.std(axis=0) > 0][:, :1].ravel()
    starts = list(product([np.delete(driven, i) for i in range(len(driven))] or [driven], COUPLINGS))
    windows, around = _Windows(terms, inertias, np.eye(k)), np.random.default_rng(0).uniform(-4, 4, (300, k))
    for caution in CAUTIONS:
        tries = [_weights(windows, unused, coupling, caution) for unused, coupling in starts]
        mechanism = replace(blank, weights=min(tries, key=itemgetter(1))[0])
        if np.linalg.eigvalsh(mechanism.inertia(around)).min() > 0:
            return mechanism
    return None


def _weights(
    windows: _Windows, unused: np.ndarray, coupling: float, caution: float
) -> tuple[np.ndarray, float]:
    """With the ``unused`` ones at zero: first for a constant inertia, and then for any. Also their score."""
    (rows, k, count), own = windows.terms.shape, windows.inertias.shape[-1]
    constant = np.where(np.eye(k), 1.0, coupling)[np.triu_indices(k)]
    sizes = np.sqrt(np.mean(windows.terms**2, axis=(0, 1))) + 1e-9
    sizes[:own] = sizes[0]
    sizes = sizes[0] / sizes
    problem = replace(windows, terms=windows.terms * sizes)
    flat = np.pad(constant, (0, count - len(constant)))
    varying, center = np.arange(len(constant), own), np.eye(count)[0]
    # Only ratios of the weights matter, so the first is the unit.
    most = np.where(center, 1e-6, 30.0)
    most[unused] = 1e-6
    prior = Prior(center, most / 10, np.arange(count), np.full(count, 1e-7), most)
    prior.spread[varying] = 1e-6
    for stage in range(STEPS):
        errors = problem.errors(flat)
        covariance = errors.T @ errors / rows
        covariance += 1e-6 * np.trace(covariance) * np.eye(k)
        problem = replace(problem, whitening=np.linalg.inv(np.linalg.cholesky(caution * covariance)))
        if stage == VARYING:
            diagonal = np.sqrt(np.diag(windows.inertias[0] @ flat[:own]))
            products = np.outer(diagonal, diagonal)[..., None] * windows.inertias.any(axis=0)
            prior.spread[varying] = 0.5 * products.max(axis=(0, 1))[varying]
        for step in islice(levenberg_marquardt(problem, flat, prior.spread**-2.0, 1e-8, center), 1):
            flat = step.flat
            prior = prior.updated(flat, step.curvature, 1.0) if stage >= PRUNING else prior
    return flat * sizes, float(np.linalg.slogdet(covariance)[1] + 2 * caution * prior.settled / rows)
