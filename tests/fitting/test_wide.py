"""The first-order optimiser and the networks that it trains."""

import jax.numpy as jnp
import numpy as np
import pytest

from don_gym import Transitions, collect, fit
from don_gym.fitting.training.soap import descend


def squares(weights, batch, context):
    x, y = batch
    return jnp.mean((x @ weights[0] - y) ** 2)


def batches_of(x, y):
    rng = np.random.default_rng(1)

    def draw(steps):
        rows = rng.integers(len(x), size=(len(steps), 60))
        return x[rows], y[rows]

    return draw


def test_soap_solves_least_squares_in_a_valley_that_lies_along_no_weight():
    rng = np.random.default_rng(0)
    turn = np.linalg.qr(rng.standard_normal((8, 8)))[0]
    x = rng.standard_normal((2000, 8)) * np.geomspace(1, 0.01, 8) @ turn
    y = x @ rng.standard_normal((8, 3)) + 0.01 * rng.standard_normal((2000, 3))
    (found,) = descend(squares, [np.zeros((8, 3))], batches_of(x, y), np.linspace(0.05, 0, 2420))
    np.testing.assert_allclose(found, np.linalg.lstsq(x, y)[0], atol=0.05)  # Adam is 0.27 off


def test_without_a_gradient_weights_decay_by_the_product_of_their_factors():
    rates, nothing = np.linspace(0.1, 0.01, 70), batches_of(np.zeros((1, 8)), np.zeros((1, 3)))
    (found,) = descend(squares, [np.ones((8, 3))], nothing, rates, decay=0.2)
    np.testing.assert_allclose(found, np.prod(1 - 0.2 * rates), rtol=1e-5)


def test_a_wide_network_finds_which_few_of_many_signals_each_rate_bends_with():
    def steps(count, seed):
        x = np.random.default_rng(seed).uniform(-1, 1, (count, 20))
        return Transitions(x[:, :18], x[:, 18:], 0.1, x[:, :18] + 0.1 * np.abs(x[:, 2:] - 0.2))

    model, test = fit(steps(300, 0), width=64, depth=2, progress=False), steps(500, 1)
    error = np.std(model.step(test.state, test.action, 0.1) - test.next_state)
    assert error < 0.25 * np.std(test.next_state - test.state)  # with weight decay alone, 0.78


@pytest.mark.slow
def test_outputs_that_a_small_network_gets_exactly_do_not_keep_a_wide_one_from_the_rest():
    """Reacher's sines and cosines are easy, and its speeds are not."""
    pytest.importorskip("mujoco")
    data, test = collect("Reacher-v5", 1200, seed=51), collect("Reacher-v5", 4000, seed=999)
    errors = fit(data, progress=False).step(test.state, test.action, test.dt) - test.next_state
    spread = np.std(test.next_state - test.state, axis=0)
    assert np.sqrt(np.mean((errors[:, spread > 0] / spread[spread > 0]) ** 2)) < 0.11


@pytest.mark.slow
@pytest.mark.parametrize(("name", "count"), [("Swimmer-v5", 300), ("Hopper-v5", 250)])
def test_a_few_steps_along_episodes_beat_least_squares_on_other_episodes(name, count):
    pytest.importorskip("mujoco")
    data, test = collect(name, count, seed=54), collect(name, 2000, seed=999)
    known, fresh = (np.c_[each.state, each.action, np.ones(len(each.state))] for each in (data, test))
    linear = fresh @ np.linalg.lstsq(known, data.next_state)[0]
    model = fit(data, progress=False)
    assert any(f"The {count} steps cover little" in warning for warning in model.held_out["warnings"])
    own = model.step(test.state, test.action, test.dt)
    spread = np.std(test.next_state - test.state, axis=0)
    assert np.linalg.norm((own - test.next_state) / spread) < np.linalg.norm(
        (linear - test.next_state) / spread
    )


def test_a_wide_network_that_few_steps_chose_is_chosen_anew_on_twice_as_many():
    x = np.random.default_rng(0).uniform(-1, 1, (200, 3))
    few, more = (Transitions(z[:, :2], z[:, 2:], 0.1, z[:, :2] + 0.1 * z[:, 1:] ** 2) for z in (x[:100], x))
    first = fit(few, width=64, depth=2, iterations=5, progress=False)
    assert fit(more, start=first, progress=False).recipe["searched"] == 200
    assert fit(more, start=first, width=64, depth=2, progress=False).recipe["searched"] == 100
