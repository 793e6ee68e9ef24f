"""Systems that only a controller keeps near their data, against their closed forms and SciPy."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp

from don_gym import Transitions, fit
from don_gym.data.record import Record
from don_gym.fitting.selection.regression import growth
from don_gym.fitting.selection.validation import foreseeable, windows_in


def regulated(pole, noise=0.0, rows=2000):
    """y' = pole·y + u, under a proportional controller and an added signal."""
    rng, y, u = np.random.default_rng(0), np.zeros(rows + 1), np.zeros(rows)
    added = rng.uniform(-1, 1, rows // 5).repeat(5)
    for k in range(rows):
        u[k] = added[k] - (pole - 0.7) * y[k]
        y[k + 1] = pole * y[k] + u[k]
    y = y / y.std() + noise * rng.standard_normal(rows + 1)
    return Record(y[:-1, None], u[:, None] / u.std(), np.r_[np.full(rows - 1, 0.1), 0])


@pytest.mark.parametrize("pole", [1.05, 1.2, 1.5])
@pytest.mark.parametrize("noise", [0, 0.02])
def test_the_growth_of_errors_is_the_open_loops_and_not_the_closed_ones(pole, noise):
    assert growth(regulated(pole, noise)) == pytest.approx(np.log(pole), abs=0.01)


def test_only_an_unstable_system_is_scored_on_short_windows():
    stable, unstable = regulated(0.9, 0.02), regulated(1.2, 0.02)
    assert foreseeable(unstable) == pytest.approx(3 / np.log(1.2), rel=0.05)
    assert np.diff(windows_in(unstable, unstable.runs, 1)).max() <= 19
    assert np.diff(windows_in(stable, stable.runs, 1)).min() > 40


def levitated(seed, rows):
    """A ball under a magnet, whose controller follows random heights. Returns its states and the currents."""
    goals, x, u = np.random.default_rng(seed).uniform(0.7, 1.3, rows // 25).repeat(25), [[1.0, 0.0]], []
    for goal in goals:
        gap, speed = x[-1]
        u.append(gap * np.sqrt(max(1 + 6 * (gap - goal) + 1.1 * speed, 0)))
        step = solve_ivp(lambda _, s: [s[1], 9.8 * (1 - (u[-1] / s[0]) ** 2)], (0, 0.02), x[-1], rtol=1e-9)
        x.append(step.y[:, -1])
    return np.array(x), np.array(u)[:, None]


@pytest.mark.slow
def test_a_levitated_ball_falls_away_in_the_model_as_it_does_without_its_controller():
    x, u = levitated(0, 1500)
    y = x[:, :1] + 0.01 * x[:, 0].std() * np.random.default_rng(0).standard_normal((1501, 1))
    data, falls = Transitions(y[:-1], u, 0.02, y[1:], run=np.zeros(1500, int)), []
    for seed in range(3):
        model = fit(data, history="auto", seed=seed, progress=False)
        start = model.warm_up(np.ones((50, 1)), np.ones((50, 1)), 0.02 * np.arange(50))
        falls.append(model.rollout(start, np.full((20, 1), 0.98), 0.02 * np.arange(21))[-1, 0] - 1)
    true = solve_ivp(lambda _, s: [s[1], 9.8 * (1 - (0.98 / s[0]) ** 2)], (0, 0.4), [1, 0], rtol=1e-9)
    assert np.median(falls) == pytest.approx(true.y[0, -1] - 1, rel=0.1)
    assert falls == pytest.approx([true.y[0, -1] - 1] * 3, rel=0.25)
