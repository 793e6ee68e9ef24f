"""How far a surrogate's states are from the true ones: against time, against dt, and after one step."""

from typing import Any

import numpy as np

from don_gym.agents.policies.episodes import Episodes
from don_gym.deeponet.surrogate import Surrogate
from don_gym.envs.setup import Setup

_SAMPLES = 1000


class Divergence:
    """Errors of the measured states, each in units of its ``spread`` in the ``true`` episodes."""

    def __init__(self, model: Surrogate, periods: np.ndarray, true: Episodes) -> None:
        self.model, self.true = model, true
        self.periods = periods[: len(periods) - model.hidden]
        # Whole turns of an angle would swell its spread, and flatter the model.
        states = true.state[1:][true.live][:, : len(self.periods)]
        per_turn = 2 * np.pi / np.where(self.periods > 0, self.periods, 1)
        middle = np.angle(np.exp(1j * per_turn * states).mean(axis=0)) / per_turn
        spread = self._wrapped(states - middle).std(axis=0)
        self.spread = np.where(spread > 1e-12, spread, 1.0)
        self._picked = np.random.default_rng(0).permutation(true.live.sum())[:_SAMPLES]

    def _wrapped(self, difference: np.ndarray) -> np.ndarray:
        difference = difference[..., : len(self.periods)]
        return difference - self.periods * np.round(difference / np.where(self.periods > 0, self.periods, 1))

    def _errors(self, difference: np.ndarray) -> np.ndarray:
        return np.abs(self._wrapped(difference)) / self.spread

    def _sample(self, values: np.ndarray) -> np.ndarray:
        return values[self.true.live][self._picked]

    def _steps(self, setup: Setup) -> tuple[np.ndarray, np.ndarray]:
        """States that the true episodes visited, and the inputs applied there."""
        u = setup.rules.to_input(self._sample(self.true.action).astype(float))
        disturbances = self._sample(self.true.disturbance)
        return self._sample(self.true.state[:-1]), np.hstack([u, disturbances])

    def by_time(self, other: Episodes) -> dict[str, Any]:
        """The largest error at each of 100 times, over the episodes in which both then finish a step."""
        true, steps = self.true, min(len(self.true.live), len(other.live))
        after = slice(1, steps + 1)
        t, errors = true.t[after], self._errors(other.state[after] - true.state[after]).max(axis=-1)
        together = true.live[:steps] & other.live[:steps] & np.isclose(t, other.t[after], rtol=1e-6, atol=0)
        times, found, columns = [], [], np.arange(t.shape[1])
        for time in np.linspace(0, t.max(), 101)[1:]:
            step = (t >= time).argmax(axis=0)
            counted = together[step, columns] & (t[step, columns] >= time)
            if counted.any():
                times.append(float(time))
                found.append(errors[step, columns][counted])
        return {"t": times, **_band(found)}

    def by_dt(self, true_setup: Setup, scheme: Any) -> dict[str, Any]:
        """The largest error of single steps of any length, for a truth whose equations are known."""
        (x, u), longest = self._steps(true_setup), self.model.max_step
        dts, errors = np.geomspace(longest / 100, 4 * longest, 25), []
        for dt in dts:
            ends = [self.model.step(x, u, dt, scheme=scheme), true_setup.model.step(x, u, dt)]
            learned, true = np.clip(ends, *true_setup.rules.state_limits)
            errors.append(self._errors(learned - true).max(axis=-1))
        return {"dt": dts.tolist(), "max_step": longest, **_band(errors)}

    def by_state(self, setup: Setup, scheme: Any) -> dict[str, Any]:
        """Each state's error after single steps that the truth took."""
        dt = self._sample(np.diff(self.true.t, axis=0))
        reached = np.clip(self.model.step(*self._steps(setup), dt, scheme=scheme), *setup.rules.state_limits)
        return _band(list(self._errors(reached - self._sample(self.true.state[1:])).T))


def _band(errors: list[np.ndarray]) -> dict[str, list[float]]:
    low, median, high = np.reshape([np.quantile(e, [0.1, 0.5, 0.9]) for e in errors], (-1, 3)).T.tolist()
    return {"median": median, "p10": low, "p90": high}
