"""A DeepONet from a few dozen steps, in a second.

``fit`` holds data out to know when to stop, and here none can be spared. The weights get Gaussian priors
instead, whose strengths follow from the data by MacKay's evidence rule (1992). That switches off the states
and the nonlinearity that the data do not call for, so the model extrapolates well. The trunk net is fixed to
the powers of h, which leaves a branch net of one layer, small enough to differentiate by hand.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import LinAlgError, cho_factor, cho_solve
from scipy.linalg.lapack import dpotri
from threadpoolctl import threadpool_limits

from don_gym.data.transitions import Transitions
from don_gym.deeponet.architecture import Architecture
from don_gym.deeponet.surrogate import Surrogate
from don_gym.errors import InputError
from don_gym.fitting.scaling import coverage, scaling_of, usable_steps

ITERATIONS = 80
MOST_STEPS = 4000
"""A network this small gains nothing from more."""
LEAST_NOISE = 1e-4
"""As a share of a typical increment. Closer fits take many iterations, and control does not need them."""
_BEND = 0.3
"""tanh(_BEND·s)² / _BEND² stands in for s² in the trunk net."""


@dataclass(frozen=True, eq=False)
class _Regression:
    """The branch net on given steps. Its flat weights are ``inner`` (f, 3·width), then ``outer`` (n, ...).

    Attributes:
        features: (N, f), the scaled branch input and a one.
        basis: (N, q), h·τ(h) in units of the longest step.
        targets: (N, n), the increments, in units of the longest step and of the model's scale.
    """

    features: np.ndarray
    basis: np.ndarray
    targets: np.ndarray
    width: int

    @property
    def shared(self) -> int:
        """How many weights all the states have in common."""
        return 3 * self.width * self.features.shape[1]

    def split(self, flat: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        inner = flat[: self.shared].reshape(-1, 3 * self.width)
        return inner, flat[self.shared :].reshape(self.targets.shape[1], self.basis.shape[1], -1)

    def _forward(self, flat: np.ndarray) -> tuple[np.ndarray, ...]:
        inner, outer = self.split(flat)
        u, v, gate = np.split(np.tanh(self.features @ inner), 3, axis=1)
        last = np.hstack([v + gate * (u - v), self.features])
        design = (self.basis[:, :, None] * last[:, None]).reshape(len(last), -1)
        return u, v, gate, design, outer

    def residuals(self, flat: np.ndarray) -> np.ndarray:
        *_, design, outer = self._forward(flat)
        return design @ outer.reshape(len(outer), -1).T - self.targets

    def normal_equations(self, flat: np.ndarray, residuals: np.ndarray) -> list[tuple[np.ndarray, ...]]:
        """For each state: the indices of the weights that it depends on, JᵀJ and Jᵀr."""
        u, v, gate, design, outer = self._forward(flat)
        slopes = np.hstack([gate * (1 - u * u), (1 - gate) * (1 - v * v), (u - v) * (1 - gate * gate)])
        own, parts = design.shape[1], list[tuple[np.ndarray, ...]]()
        for i, weights in enumerate(outer):
            back = np.tile(self.basis @ weights[:, : self.width], 3) * slopes
            jacobian = np.hstack([(self.features[:, :, None] * back[:, None]).reshape(len(u), -1), design])
            index = np.r_[: self.shared, self.shared + i * own : self.shared + (i + 1) * own]
            parts.append((index, jacobian.T @ jacobian, residuals[:, i] @ jacobian))
        return parts

    def groups(self) -> np.ndarray:
        """Which weights share a prior: those that read one feature, or that give one state one power of h."""
        f, n, q = self.features.shape[1], self.targets.shape[1], self.basis.shape[1]
        within = np.r_[np.zeros(self.width, int), 1 : f + 1]
        outer = f + (f + 1) * np.arange(n * q)[:, None] + within
        return np.r_[np.repeat(np.arange(f), 3 * self.width), outer.ravel()]


def refit(data: Transitions, angles: tuple[int, ...], steps: tuple[float, float], seed: int) -> Surrogate:
    """Fit to ``data``, whose dts come from the range ``steps``. Its size depends on the system's alone."""
    rng, n, m = np.random.default_rng(seed), len(data.state_names), len(data.action_names)
    width, basis = int(np.clip(3 * (n + m) - 1, 8, 20)), 1 if steps[0] == steps[1] else 3
    a = Architecture(n, m, angles=angles, width=width, depth=1, trunk_width=1, basis=basis)
    described, data = coverage(data, a), usable_steps(data, angles)
    if len(data) > MOST_STEPS:
        data = data[rng.choice(len(data), MOST_STEPS, replace=False)]
    scaling = scaling_of(data, a)._replace(max_step=np.asarray(max(steps[1], data.dt.max() * (1 - 1e-9))))
    s = data.dt / scaling.max_step
    scaled = (a.encode(data.state, data.action) - scaling.center) / scaling.width
    problem = _Regression(
        features=np.column_stack([scaled, np.ones(len(s))]),
        basis=np.column_stack([s, s * s, s * (np.tanh(_BEND * s) / _BEND) ** 2])[:, :basis],
        targets=(data.next_state - data.state) / (scaling.max_step * scaling.scale),
        width=width,
    )
    with threadpool_limits(1, "blas"):  # on matrices this small, threads only wait for each other
        flat = _most_probable(problem, rng)
    recipe = {"loss": "single steps, with priors set by the evidence", "samples": len(data), "seed": seed}
    return Surrogate(a, scaling, _weights(a, *problem.split(flat)), recipe=recipe, **described)


def _most_probable(problem: _Regression, rng: np.random.Generator) -> np.ndarray:
    """Levenberg-Marquardt on the posterior, alternating with updates of the priors and of the noise."""
    groups, (count, n), f = problem.groups(), problem.targets.shape, problem.features.shape[1]
    is_inner = np.arange(len(groups)) < problem.shared
    flat = np.where(is_inner, 0.7 / f**0.5, 0.05) * rng.standard_normal(len(groups))
    power = np.r_[np.zeros(problem.shared), np.indices(problem.split(flat)[1].shape)[1].ravel()]
    prior, sharpness, damping = np.where(is_inner, 2.0 * f, 4.0**power), np.full(n, 1e3), 1.0
    residuals = problem.residuals(flat)

    def cost(flat: np.ndarray, residuals: np.ndarray) -> float:
        return float(sharpness @ np.sum(residuals**2, axis=0) + prior @ flat**2)

    for iteration in range(ITERATIONS):
        parts = problem.normal_equations(flat, residuals)
        hessian, gradient = _assemble(parts, sharpness, prior, flat)
        if iteration >= 8 and iteration % 4 == 0:
            upper = np.triu(dpotri(*cho_factor(hessian, check_finite=False))[0])
            covariance = upper + np.triu(upper, 1).T
            determined = np.bincount(groups, np.clip(1 - prior * np.diag(covariance), 0, 1))
            wanted = ((determined + 1e-3) / (np.bincount(groups, flat**2) + 1e-9))[groups]
            # Each may change only so fast, or a part of the net is switched off before it has found its use.
            prior = np.clip(np.clip(wanted, prior / 4, prior * 4), 0.01, 1e6)
            used = sharpness * [np.sum(gram * covariance[np.ix_(index, index)]) for index, gram, _ in parts]
            noise = np.sum(residuals**2, axis=0) / np.maximum(count - used, 0.1 * count)
            sharpness = np.minimum(1 / (noise + LEAST_NOISE**2), 4 * sharpness)
            hessian, gradient = _assemble(parts, sharpness, prior, flat)
        for _ in range(8):
            try:
                factor = cho_factor(hessian + np.diag(damping * (prior + 10 * is_inner)), check_finite=False)
            except LinAlgError:
                raise InputError("The env's steps cannot be fitted: their values are too extreme.") from None
            trial = flat - cho_solve(factor, gradient, check_finite=False)
            reached = problem.residuals(trial)
            if cost(trial, reached) < cost(flat, residuals):
                flat, residuals, damping = trial, reached, damping / 3
                break
            damping = max(5 * damping, 0.01)
        damping = min(damping, 1e6)
    return flat


def _assemble(
    parts: list[tuple[np.ndarray, ...]], sharpness: np.ndarray, prior: np.ndarray, flat: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The Gauss-Newton Hessian and the gradient of the negative log posterior."""
    hessian, gradient = np.diag(prior), prior * flat
    for weight, (index, gram, pull) in zip(sharpness, parts, strict=True):
        hessian[np.ix_(index, index)] += weight * gram
        gradient[index] += weight * pull
    return hessian, gradient


def _weights(a: Architecture, inner: np.ndarray, outer: np.ndarray) -> dict[str, np.ndarray]:
    """The same network under the names of ``Architecture.weight_shapes``, as an ensemble of one."""
    weights = {name: np.zeros(shape) for name, shape in a.weight_shapes().items()}
    layers = dict(zip(("u", "v", "hidden0"), np.split(inner, 3, axis=1), strict=True))
    for name, layer in (layers | {"out": outer.reshape(a.states * a.basis, -1).T}).items():
        weights[f"branch/{name}/kernel"], weights[f"branch/{name}/bias"] = layer[:-1], layer[-1]
    # The trunk's input is z = 2s - 1, and its outputs are 1, s and about s², for every state.
    for name in ("u/kernel", "u/bias", "hidden0/kernel", "hidden0/bias"):
        weights[f"trunk/{name}"] += _BEND / 2
    last = np.tile(np.array([[0, 0, _BEND**-2], [0, 0.5, 0], [1, 0.5, 0]])[:, : a.basis], a.states)
    weights["trunk/out/kernel"], weights["trunk/out/bias"] = last[:-1], last[-1]
    return {name: np.array(array[None]) for name, array in weights.items()}
