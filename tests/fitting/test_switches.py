"""Inputs that take only two values in a log, and others when the model is used."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp

from don_gym import Transitions, fit
from don_gym.fitting.inspection import two_levelled


def test_a_switch_may_be_noisy_but_has_no_third_level_and_is_no_constant_or_sine():
    rng = np.random.default_rng(0)
    switch = 3.0 + (rng.random(1000) < 0.2)
    others = [rng.integers(3, size=1000), np.ones(1000), np.sin(np.arange(1000)), rng.random(1000)]
    assert two_levelled(np.c_[switch, switch + 0.01 * rng.standard_normal(1000), *others]) == (0, 1)


def test_an_on_off_log_gives_the_response_to_inputs_in_between():
    """Like a tank's pH under a dosing valve, which is steepest where the log never rests."""

    def law(x, u):
        return (10 * (u - 0.5) - (1 + u) * np.sinh(x) / 2) / np.cosh(x)

    def after(seconds, x, u):
        return solve_ivp(lambda _, x: law(x, u), (0, seconds), x, rtol=1e-9, atol=1e-9).y[:, -1]

    rng, x = np.random.default_rng(0), [np.zeros(1)]
    u = rng.integers(2, size=(100, 1)).repeat(8, axis=0).astype(float)
    for each in u:
        x.append(after(0.05, x[-1], each))
    y = np.array(x) + 0.01 * rng.standard_normal((801, 1))
    model = fit(Transitions(y[:-1], u, 0.05, y[1:], run=np.zeros(800, int)), progress=False)
    assert any("u0 took only two values" in sentence for sentence in model.held_out["found"])
    for level in (0.25, 0.5, 0.75):
        reached = model.rollout(np.array([0.3]), np.full((20, 1), level), 0.05 * np.arange(21))[-1]
        assert reached == pytest.approx(after(1, [0.3], level), abs=0.015)
