"""How fast, how robust and how noisy a linear loop is. Many feedbacks are judged on one plant at once."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

CHATTER = 0.02
"""Noise that moves an action by this many half ranges a step is as bad as e times the integrated error."""
FRAGILITY = 0.95
UNSTABLE = 1e3
"""The least cost of an unstable loop."""
_SAMPLES = 8
"""Of a response, before their spacing doubles."""


class Feedback(NamedTuple):
    """K discrete systems from the readings (p,) to the actions (m,), as state-space matrices (K, ., .)."""

    a: np.ndarray
    b: np.ndarray
    c: np.ndarray
    d: np.ndarray


class Assessment(NamedTuple):
    """Of K loops, each (K,)."""

    growth: np.ndarray
    """The spectral radius: above 1 the loop is unstable."""
    error: np.ndarray
    """The geometric mean of the integrated absolute errors after steps at the actions and at the outputs."""
    peak: np.ndarray
    """Of the sensitivity at the plant's input, Ms."""
    fragility: np.ndarray
    """Below 1, the loop is sure to bear 30 % more gain together with an added dead time: a tenth of the
    response time, and at least a step."""
    chatter: np.ndarray
    """The root mean square of an action's change in a step, from sensor noise."""

    def cost(self, peak: float) -> np.ndarray:
        """The logarithm of the error, plus penalties on chatter, fragility and an Ms above ``peak``."""
        excess = np.log(np.maximum(np.maximum(self.peak / peak, self.fragility / FRAGILITY), 1))
        cost = np.log(self.error + 1e-12) + 10 * excess + self.chatter / CHATTER
        return np.where((self.growth < 1 + 1e-4) & (cost < UNSTABLE), cost, UNSTABLE + np.log1p(self.growth))


@dataclass(frozen=True, eq=False)
class LinearPlant:
    """x' = a·x + b·u, in the scaled units of ``Linearisation``.

    Attributes:
        noise: (p,), the variances of the readings, which are the first states.
        tracked: the readings that have set points.
    """

    a: np.ndarray
    b: np.ndarray
    noise: np.ndarray
    tracked: tuple[int, ...]

    def step_response(self, steps: int) -> np.ndarray:
        """(T, s, m), of the tracked outputs after 1 to T steps. It ends early if it runs away."""
        x, path = self.b, [self.b]
        while len(path) < steps and np.abs(x).max() < 1e3:
            path.append(x := self.a @ x + self.b)
        return np.array(path)[:, list(self.tracked)]

    @cached_property
    def response_steps(self) -> int:
        """How long the actions take to move every tracked output by its spread, or 63 % of the way."""
        path = self.step_response(2000)
        # Each action is pushed the way that helps in the end, so an inverse response counts as waiting.
        moved = (path * np.sign(path.sum(axis=0))).sum(axis=2)
        return max(2, 1 + int((moved >= np.minimum(1, 0.63 * moved.max(axis=0))).argmax(axis=0).max()))

    @cached_property
    def settling(self) -> np.ndarray:
        """(n, n), the sum of a's powers, fading over 20 response times so that an integrator's is finite."""
        return np.linalg.pinv((1 + 0.05 / self.response_steps) * np.eye(len(self.a)) - self.a)

    @cached_property
    def creeping(self) -> np.ndarray:
        """(n, n), the projection on modes that hardly move in a response and carry little of it.

        A fit makes them of what differs between runs, such as a room's temperature. No loop can bring them to
        rest, and none need. An integrator carries the response, and so is not among them.
        """
        values, right = np.linalg.eig(self.a)
        left, steps = np.linalg.pinv(right), 3 * self.response_steps
        whole, found = np.abs(self.step_response(steps)[-1]).sum(axis=1), np.zeros(self.a.shape, complex)
        for i in np.flatnonzero(np.abs(values - 1) * steps < 0.5):
            mode = np.outer(right[:, i], left[i])
            carried = steps * np.abs(mode @ self.b)[list(self.tracked)].sum(axis=1)
            found += mode * (carried < 0.5 * whole).all()
        return found.real

    @cached_property
    def _spectrum(self) -> tuple[np.ndarray, np.ndarray]:
        """Frequencies (F,) in radians a step, and the response (F, p, m) at them."""
        angles = np.geomspace(0.02 / self.response_steps, np.pi, 48)
        return angles, _resolvent(self.a[None], self.b[None], angles)[0, :, : len(self.noise)]

    def assess(self, feedback: Feedback) -> Assessment:
        """Close the loop with each of the feedbacks."""
        (angles, plant), m = self._spectrum, self.b.shape[1]
        gain = feedback.c[:, None] @ _resolvent(feedback.a, feedback.b, angles) + feedback.d[:, None]
        sensitivity = np.linalg.inv(np.eye(m) - gain @ plant)
        # By the small-gain theorem, with the most by which gain and dead time can change the response.
        lag = np.minimum(angles * max(1, self.response_steps / 10), np.pi)
        fragility = _largest_gain(
            (sensitivity - np.eye(m)) * np.abs(1.3 * np.exp(1j * lag) - 1)[:, None, None]
        )
        moves = (np.abs(sensitivity @ gain) ** 2 @ self.noise) * (2 - 2 * np.cos(angles))[:, None]
        chatter = np.sqrt(np.trapezoid(moves, angles, axis=1).max(axis=1) / np.pi)
        return Assessment(*self._responses(feedback), _largest_gain(sensitivity), fragility, chatter)

    def _responses(self, feedback: Feedback) -> tuple[np.ndarray, np.ndarray]:
        (n, m), p, s, count = self.b.shape, len(self.noise), len(self.tracked), len(feedback.a)
        inner, shown = n + feedback.a.shape[1], list(self.tracked)
        # The steps at the actions and at the outputs are further states, which stay constant.
        reads = np.hstack([np.eye(p, n), np.zeros((p, inner - n + m)), np.eye(p)[:, shown]])
        actions = feedback.d @ reads + np.eye(m, inner + m + s, inner)
        actions[:, :, n:inner] += feedback.c
        closed = np.tile(np.eye(inner + m + s), (count, 1, 1))
        closed[:, :n], closed[:, n:inner] = self.b @ actions, feedback.b @ reads
        closed[:, :n, :n] += self.a
        closed[:, n:inner, n:inner] += feedback.a
        growth = np.abs(np.linalg.eigvals(closed[:, :inner, :inner])).max(axis=1)

        x, total = np.eye(inner + m + s)[:, inner:], np.zeros((count, m + s))
        stride, elapsed = 1, 0
        with np.errstate(all="ignore"):
            while elapsed < 30 * self.response_steps:
                for _ in range(_SAMPLES * (3 if stride == 1 else 2)):
                    x, elapsed = closed @ x, elapsed + stride
                    total += stride * np.abs(reads[shown] @ x).sum(axis=1)
                closed, stride = closed @ closed, 2 * stride
            # No loop is blamed for a creeping mode's own slow growth.
            creep = np.abs(np.linalg.eigvals(self.a @ self.creeping)).max()
            return growth / (1 + 3 * max(creep - 1, 0)), np.sqrt(
                total[:, :m].sum(axis=1) * (s + total[:, m:].sum(axis=1))
            )


def riccati(a: np.ndarray, c: np.ndarray, drifts: np.ndarray, noise: np.ndarray) -> np.ndarray:
    """(K, N, N), the covariances before a reading, after 2¹² steps.

    By doubling, which unlike SciPy's solver takes a batch, and a state that the readings do not reveal.
    """
    a, seen = np.broadcast_to(a.T, drifts.shape), c.T @ np.linalg.solve(noise, c)
    covariance = drifts
    for _ in range(12):
        inverse = np.linalg.inv(np.eye(a.shape[-1]) + seen @ covariance)
        later = covariance + a.mT @ covariance @ inverse @ a
        if not np.abs(later).max() < 1e8:
            break
        a, seen, covariance = a @ inverse @ a, seen + a @ inverse @ seen @ a.mT, (later + later.mT) / 2
    return covariance


def _resolvent(a: np.ndarray, b: np.ndarray, angles: np.ndarray) -> np.ndarray:
    """(K, F, n, k): (zI - a)⁻¹·b on the unit circle, for a (K, n, n) and b (K, n, k)."""
    return np.linalg.solve(np.exp(1j * angles)[:, None, None] * np.eye(a.shape[-1]) - a[:, None], b[:, None])


def _largest_gain(response: np.ndarray) -> np.ndarray:
    sizes = np.abs(response[..., 0]) if response.shape[-1] == 1 else np.linalg.svd(response, compute_uv=False)
    return sizes.max(axis=(1, 2))
