"""Resets that no gap marks and stamps that jitter, beside what only looks like them."""

import numpy as np
import pytest
from scipy.linalg import expm

from don_gym import Transitions, fit
from don_gym.data.record import Record
from don_gym.fitting.timeline import even_steps, resets_in

RATES = np.array([[0, 1, 0], [-4, -0.6, 2], [0, 0, 0]])


def swings(rng, dt, resets=(), wall=-np.inf, noise=0.003):
    """A driven spring, exactly, over the steps ``dt``. It starts anew after the rows of the ``resets``."""
    u, x = rng.uniform(-1, 1, len(dt) + 1)[np.arange(len(dt) + 1) // 15], [np.zeros(2)]
    for row, h in enumerate(dt):
        x.append(expm(h * RATES)[:2] @ np.append(x[-1], u[row]))
        x[-1] = rng.choice([-1, 1], 2) * [1.5, 3] if row in resets else x[-1]
        x[-1][1] *= -0.8 if x[-1][0] < wall and x[-1][1] < 0 else 1
    return rng.normal(x, noise), u[:, None]


def run(y, u, dt):
    return Record(y, u, np.append(dt, 0))


@pytest.mark.parametrize("seed", range(4))
def test_resets_are_found_and_impacts_are_not(seed):
    rng, dt, resets = np.random.default_rng(seed), np.full(900, 0.05), [149, 299, 449, 610, 777]
    assert resets_in(run(*swings(rng, dt, resets), dt)).tolist() == resets
    y, u = swings(rng, dt, wall=-0.2)
    assert np.abs(np.diff(y[:, 1])).max() > y[:, 1].std()
    assert not len(resets_in(run(y, u, dt)))


@pytest.mark.parametrize("lag", [0, 1, 12])
def test_outputs_that_follow_their_input_at_a_stroke_are_not_reset(lag):
    rng = np.random.default_rng(lag)
    u = rng.uniform(-1, 1, (30, 1)).repeat(30, axis=0)
    assert not len(resets_in(run(rng.normal(np.roll(u, lag) * [1, -2], 0.01), u, np.ones(899))))


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("noise", [0, 0.005, 0.1])
def test_steps_that_are_truly_uneven_stay_so(seed, noise):
    rng = np.random.default_rng(seed)
    jittered = np.diff(0.05 * rng.uniform(np.arange(801) - 0.3, np.arange(801) + 0.3))
    for dt in (jittered, rng.uniform(0.01, 0.3, 800), np.repeat([0.02, 0.1], 400), rng.uniform(1, 3, 800)):
        record = run(*swings(rng, dt, noise=noise), dt)
        assert even_steps(record) is None and not len(resets_in(record))


def test_a_log_with_resets_and_false_stamps_gives_the_true_flow():
    rng = np.random.default_rng(0)
    y, u = swings(rng, np.full(900, 0.05), [299, 599], noise=0.001)
    t = 0.05 * rng.uniform(np.arange(901) - 0.4, np.arange(901) + 0.4)
    model = fit(
        Transitions(y[:-1], u[:-1], np.diff(t), y[1:], run=np.zeros(900)), iterations=12, progress=False
    )
    found = " ".join(model.held_out["found"])
    assert "after rows 300, 600." in found and "evened out" in found
    np.testing.assert_allclose(model.step([1, -1], [0.5], 1.0), expm(RATES)[:2] @ [1, -1, 0.5], atol=0.01)
