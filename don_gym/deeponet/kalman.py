"""The estimator as a step from memory to memory: an extended Kalman filter on a model and its biases.

A bias is a constant that the model lacks, added to its input or to its output. Estimating one for each output
makes the model agree with a wrong plant at rest (Pannocchia and Rawlings, AIChE Journal 49, 2003).

What runs at every step is plain NumPy with no branch on a value, so that it can be traced and exported.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from don_gym.deeponet.estimator import Step, correction
from don_gym.deeponet.surrogate import Surrogate

Memory = dict[str, Any]
"""Arrays of fixed shapes, which one step hands to the next."""
NUDGE = 1e-3
"""Of finite differences, in scaled units. A smaller one would drown in float32's rounding."""
_WIDEST = 100.0
"""The largest variance, in scaled units. An unstable model would pass any bound without readings."""


class Linearisation(NamedTuple):
    """One step near a point. States are in units of their spread, and actions of half their range."""

    change: Any
    """(n,), of the state, without a bias."""
    by_state: Any
    """(n, n), the derivative of the next state."""
    by_action: Any
    """(n, m)."""
    by_bias: Any
    """(n, q)."""


@dataclass(frozen=True, eq=False)
class BiasedModel:
    """A model with q biases on its actions and w on its outputs. An estimate is its state, and then these.

    Attributes:
        action_limits: (2, m).
        input_biases: (q, m), orthonormal directions, in half ranges.
        output_biases: (w, p), orthonormal directions, in spreads.
    """

    model: Surrogate
    action_limits: np.ndarray
    input_biases: np.ndarray
    output_biases: np.ndarray

    @classmethod
    def unbiased(cls, model: Surrogate, action_limits: np.ndarray) -> "BiasedModel":
        """The model as it is."""
        p = len(model.state_names) - model.hidden
        return cls(model, action_limits, np.zeros((0, action_limits.shape[1])), np.zeros((0, p)))

    @cached_property
    def spread(self) -> np.ndarray:
        """(n,), the unit of each state."""
        return np.asarray(self.model.scaling.spread, float)

    @cached_property
    def middle(self) -> np.ndarray:
        """(m,), of each action's range."""
        return self.action_limits.mean(axis=0)

    @cached_property
    def half(self) -> np.ndarray:
        """(m,), half of each action's range. It is zero for an action that cannot move."""
        return np.diff(self.action_limits, axis=0)[0] / 2

    @cached_property
    def per_half(self) -> np.ndarray:
        """(m,), its inverse, and zero for an action that cannot move."""
        return np.divide(1, self.half, out=np.zeros_like(self.half), where=self.half > 0)

    @cached_property
    def sensing(self) -> np.ndarray:
        """(p, n + q + w), from a scaled estimate to the scaled readings."""
        p, inner = self.output_biases.shape[1], len(self.spread) + len(self.input_biases)
        return np.hstack([np.eye(p, inner), self.output_biases.T])

    @cached_property
    def unit(self) -> np.ndarray:
        """(n + q + w,), of each entry of an estimate."""
        return np.append(self.spread, np.ones(self.sensing.shape[1] - len(self.spread)))

    def split(self, estimate: Any) -> tuple[Any, Any, Any]:
        """The state (n,), the input biases (q,), and what the output biases add to the state (n,)."""
        n, q = len(self.spread), len(self.input_biases)
        return estimate[:n], estimate[n : n + q], estimate @ self._offsets

    @cached_property
    def _offsets(self) -> np.ndarray:
        offsets, (w, p) = np.zeros((len(self.unit), len(self.spread))), self.output_biases.shape
        offsets[len(offsets) - w :, :p] = self.output_biases * self.spread[:p]
        return offsets

    @cached_property
    def _probes(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """For each row of a linearisation: the state's nudge, the share of the action kept, and its nudge."""
        n, (q, m) = len(self.spread), self.input_biases.shape
        rows, ends = 1 + n + m + 2 * q, self.input_biases * self.half
        actions = [np.zeros((1 + n, m)), NUDGE * np.diag(self.half), self.middle + ends, self.middle - ends]
        kept = np.arange(rows)[:, None] <= n + m
        return NUDGE * np.eye(rows, n, -1) * self.spread, kept.astype(float), np.vstack(actions)

    def linearise(self, x: Any, u: Any, disturbances: Any, dt: Any, flow: Step) -> Linearisation:
        """The step from the state (n,) under the actions (m,) and the measured disturbances (d,).

        An input bias acts through the model's mean slope across the actions' range. So the network never
        sees an input beyond its data, and a dead zone cannot hide the bias.
        """
        (nudges, kept, pushes), n, (q, m) = self._probes, len(self.spread), self.input_biases.shape
        inputs = kept * u + pushes
        if self.model.disturbance_names:
            inputs = np.concatenate([inputs, np.zeros((len(kept), 1)) + disturbances], axis=1)
        moved = (flow(x + nudges, inputs, dt) - x) / self.spread
        slopes, ends = ((moved[1 : 1 + n + m] - moved[0]) / NUDGE).T, moved[1 + n + m :]
        return Linearisation(moved[0], slopes[:, :n], slopes[:, n:], (ends[:q] - ends[q:]).T / 2)

    def transition(self, local: Linearisation) -> Any:
        """(n + q + w, n + q + w), the derivative of the next scaled estimate."""
        n, w = len(self.spread), len(self.output_biases)
        upper = np.concatenate([local.by_state, local.by_bias, np.zeros((n, w))], axis=1)
        return np.concatenate([upper, np.eye(len(self.unit))[n:]])


@dataclass(frozen=True, eq=False)
class Filter:
    """The recursion. Covariances are in the scaled units of ``BiasedModel``.

    Attributes:
        drift: (N, N), the covariance per second of what moves the N entries of the estimate.
        noise: (p, p), that of the readings.
        initial: the memory before any reading: "estimate" (N,) and "covariance" (N, N).
        limits: (2, N), at which the estimate is clipped.
    """

    biased: BiasedModel
    drift: np.ndarray
    noise: np.ndarray
    initial: Memory
    limits: np.ndarray

    def step(self, memory: Memory, dt: Any, inputs: Any, readings: Any, flow: Step) -> Memory:
        """Advance by ``dt`` under the held ``inputs`` (m + d,), and take in ``readings`` (p,) or NaN."""
        biased, estimate = self.biased, memory["estimate"]
        n, (q, m), p = len(biased.spread), biased.input_biases.shape, len(self.noise)
        local = biased.linearise(estimate[:n], inputs[:m], inputs[m:], dt, flow)
        change = local.change + local.by_bias @ estimate[n : n + q] if q else local.change
        estimate = self._clipped(np.concatenate([estimate[:n] + biased.spread * change, estimate[n:]]))
        slopes = biased.transition(local)
        prior = capped(slopes @ memory["covariance"] @ slopes.T + dt * self.drift)

        expected = biased.spread[:p] * (biased.sensing @ (estimate / biased.unit))
        innovation = nearest_turn(readings - expected, biased.model.periods[:p]) / biased.spread[:p]
        change, covariance = correction(prior, biased.sensing, self.noise, innovation)
        return {"estimate": self._clipped(estimate + biased.unit * change), "covariance": covariance}

    def _clipped(self, estimate: Any) -> Any:
        return np.minimum(np.maximum(estimate, self.limits[0]), self.limits[1])


def capped(covariance: Any) -> Any:
    """Scaled covariances (..., n, n), symmetric, and shrunk along each axis whose variance is too large."""
    variances = np.sum(covariance * np.eye(covariance.shape[-1]), axis=-1)
    shrink = np.sqrt(_WIDEST / np.maximum(variances, _WIDEST))
    return (covariance + covariance.mT) * (0.5 * shrink[..., None] * shrink[..., None, :])


def nearest_turn(difference: Any, periods: np.ndarray) -> Any:
    """Differences (..., k), with each angle's brought within half a turn. A period of 0 marks no angle."""
    if not periods.any():
        return difference
    return difference - periods * np.floor(difference / np.where(periods > 0, periods, 1) + 0.5)


def noise_levels(model: Surrogate) -> tuple[np.ndarray, np.ndarray]:
    """In spreads: the process noise's covariance per second (n, n), and the readings' variances (p,)."""
    spread = np.asarray(model.scaling.spread, float)
    p, encoder = len(spread) - model.hidden, model.encoder
    process = model.noise.get("process", np.diag(encoder.get("drift", 0 * spread)))
    sensor = model.noise.get("sensor", encoder.get("noise", 3e-3 * spread[:p]))
    return process / np.outer(spread, spread), np.maximum(sensor / spread[:p], 1e-3) ** 2


def filter_of(model: Surrogate) -> Filter:
    """The filter that ``warm_up`` runs, with no bias. A model without one gets it from its measured noise."""
    n, m = len(model.state_names), len(model.action_names)
    biased = BiasedModel.unbiased(model, model.domain[:, n : n + m])
    spread, encoder = biased.spread, model.encoder
    if encoder:
        drift, noise = (
            np.diag(encoder["drift"] / spread**2),
            (encoder["noise"] / spread[: n - model.hidden]) ** 2,
        )
        mean, covariance = encoder["mean"], encoder["covariance"] / np.outer(spread, spread)
    else:
        drift, noise = noise_levels(model)
        drift = drift + 1e-6 * np.eye(n) / model.max_step
        mean, covariance = model.starts.mean(axis=0), _WIDEST * np.eye(n)
    return Filter(biased, drift, np.diag(noise), {"estimate": mean, "covariance": covariance}, model.limits)
