"""A plan's steps, which grow with the distance ahead, and what is known of the time that they cover."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy.optimize import brentq

from don_gym.errors import InputError

COLD_ITERATIONS = 3
"""Without an earlier plan to improve on, the search is this many times as long."""


def plan_steps(first: float, lookahead: float, knots: int) -> np.ndarray:
    """(knots,) steps that grow geometrically from ``first`` to fill ``lookahead``, or else equal ones."""
    if knots == 1 or lookahead <= first * knots * (1 + 1e-9):
        return np.full(knots, lookahead / knots)
    powers, most = np.arange(knots), (lookahead / first) ** (1 / (knots - 1))
    return first * brentq(lambda growth: first * np.sum(growth**powers) - lookahead, 1, most) ** powers


def whole_steps(lookahead: float, knots: int) -> np.ndarray:
    """At most ``knots`` growing whole numbers of steps, which add up to about ``lookahead`` steps."""
    total = max(1, round(lookahead))
    return np.round(plan_steps(1, total, min(knots, total))).astype(int)


@dataclass(frozen=True, eq=False)
class Horizon:
    """The ``steps`` (knots,) of a plan that is made anew every ``dt`` seconds."""

    steps: np.ndarray
    dt: float

    @cached_property
    def begins(self) -> np.ndarray:
        """(knots,), the seconds until each step."""
        return np.cumsum(self.steps) - self.steps

    @cached_property
    def middles(self) -> np.ndarray:
        """(knots,), the seconds until the middle of each."""
        return self.begins + self.steps / 2

    @cached_property
    def shift(self) -> np.ndarray:
        """(knots, knots). Once a step has passed, a plan's actions are its old ones, read that much later."""
        return np.array(
            [np.interp(self.middles + self.dt, self.middles, e) for e in np.eye(len(self.steps))]
        ).T

    def contexts(self, context: np.ndarray, forecast: np.ndarray | None) -> np.ndarray:
        """(N, knots, c), the mean context over each step, from the present ones (N, c).

        Row i of ``forecast`` (T, k) has the context's first k entries from i·dt on. Each is held through
        NaN, and after the last row.
        """
        contexts = np.repeat(context[:, None], len(self.steps), axis=1)
        for column, values in enumerate(() if forecast is None else forecast.T):
            if not len(known := np.flatnonzero(np.isfinite(values))):
                continue
            edges = np.concatenate([[0], known * self.dt, [np.inf]])
            overlaps = np.diff(np.clip(edges, self.begins[:, None], (self.begins + self.steps)[:, None]))
            shares = overlaps / self.steps[:, None]
            contexts[..., column] = context[:, [column]] * shares[:, 0] + shares[:, 1:] @ values[known]
        return contexts


def warm_starts(
    horizon: Horizon, plans: Any, episode_start: Any, held: np.ndarray
) -> tuple[np.ndarray, bool]:
    """The last ``plans`` (N, knots, m) a step later, or else ``held`` (N, m); and if any is new."""
    fresh = np.repeat(held[:, None], len(horizon.steps), axis=1)
    if plans is None:
        return fresh, True
    if np.shape(plans) != fresh.shape:
        raise InputError(f"state must be what predict last returned, of shape {fresh.shape}, or None.")
    cold = np.broadcast_to(False if episode_start is None else episode_start, len(held)) != 0
    return np.where(cold[:, None, None], fresh, horizon.shift @ plans), bool(cold.any())
