"""Kinds of plant that need more than one of the fitter's stages to be right, against SciPy's integrators."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.signal import lfilter, lsim

from don_gym import Transitions, fit
from don_gym.deeponet.architecture import Architecture
from don_gym.fitting.preparation import prepare
from don_gym.fitting.procedure import Settings, _search
from don_gym.fitting.selection.growth import scout
from don_gym.fitting.selection.idle_inputs import with_inputs_revised
from don_gym.fitting.selection.linear import linear_model


def held(rows, inputs, every, seed=0):
    return np.random.default_rng(seed).uniform(-1, 1, (rows // every, inputs)).repeat(every, axis=0)


def log(y, u, dt, noise=0.0):
    y = y + noise * y.std(axis=0) * np.random.default_rng(0).standard_normal(y.shape)
    return Transitions(y[:-1], u[: len(y) - 1], dt, y[1:], run=np.zeros(len(y) - 1, int))


def said(model, words):
    return any(words in sentence for sentence in model.held_out["found"])


def test_a_large_vehicles_speed_is_not_the_rate_of_its_position_while_it_turns():
    """Five masses on springs, of which the first moves along a track at the angle of the second."""
    rng = np.random.default_rng(0)
    x, u = rng.uniform(-1, 1, (500, 10)), rng.uniform(-1, 1, (500, 1))

    def rates(_, flat):
        q, v = np.hsplit(flat.reshape(x.shape), 2)
        return np.c_[v[:, 0] * (1 + 0.1 * q[:, 1]), v[:, 1:], u - q - v + 0.3 * np.sin(3 * q)].ravel()

    reached = solve_ivp(rates, (0, 0.03), x.ravel(), rtol=1e-9).y[:, -1].reshape(x.shape)
    model = fit(Transitions(x, u, 0.03, reached), iterations=12, progress=False)
    assert said(model, "x6 is the rate of change of x1") and not said(model, "rate of change of x0")
    assert np.all(np.std(model.step(x, u, 0.03) - reached, axis=0) < 0.01 * np.std(reached - x, axis=0))


def test_idle_inputs_are_named_and_have_no_effect_but_a_weak_one_stays():
    u = np.c_[held(900, 2, 6), held(900, 3, 60, seed=1)]
    y = lfilter([0, 0.2], [1, -0.8], np.tanh(2 * u[:, :1]) + 0.1 * u[:, 1:2], axis=0)
    model = fit(log(y, u, 1.0, noise=0.02), iterations=18, progress=False)
    assert said(model, "without u2, u3, u4,")
    effects = model.step(np.zeros((5, 1)), np.eye(5), 1.0) - model.step(np.zeros(1), np.zeros(5), 1.0)
    np.testing.assert_allclose(effects[:2, 0], [0.2 * np.tanh(2), 0.02], rtol=0.15)
    np.testing.assert_allclose(effects[2:], 0, atol=1e-12)


def test_a_weak_input_that_a_first_network_left_out_is_taken_back_and_an_idle_one_is_not():
    u = held(900, 3, 6)
    y = lfilter([0, 0.2], [1, -0.8], np.tanh(2 * u[:, :1]) + 0.03 * u[:, 1:2], axis=0)
    prepared = prepare(log(y, u, 1.0, noise=0.01), Architecture(1, 3), False)
    search = _search(Settings(None, 1, None, None, None, 0), 1, len, prepared, np.ones(900, bool))
    deaf = search.trained(linear_model(search), lambda e: e.changed(e.field.blind_to([2, 3], np.zeros(4))))
    network = scout(search, deaf, 8)
    assert network.field.heard.tolist() == [True, False, False]
    assert with_inputs_revised(search, network).field.heard.tolist() == [True, True, False]


@pytest.mark.parametrize("row", [100, 500, 900])
def test_an_input_that_is_used_once_keeps_its_effect(row):
    u, rng = np.c_[held(1200, 1, 6), np.zeros(1200)], np.random.default_rng(0)
    u[row : row + 4, 1] = 1
    y = lfilter([0, 0.2], [1, -0.8], u @ [[1], [0.3]] + 0.05 * rng.standard_normal((1200, 1)), axis=0)
    model = fit(log(y, u, 1.0), iterations=8, progress=False)
    effect = model.step(np.zeros(1), np.array([0, 1.0]), 1.0) - model.step(np.zeros(1), np.zeros(2), 1.0)
    assert effect[0] == pytest.approx(0.06, abs=0.025)


@pytest.mark.slow
def test_each_of_four_rooms_gets_its_own_wall_and_radiator():
    eye = np.eye(4)
    air = 0.02 * (np.roll(eye, 1, 0) + np.roll(eye, -1, 0)) - 0.15 * eye
    a = np.block(
        [[air, 0.06 * eye, 0.1 * eye], [0.008 * eye, -0.01 * eye, 0 * eye], [0 * eye, 0 * eye, -0.15 * eye]]
    )
    plant = a, np.eye(12, 4, -8), np.eye(4, 12), 0 * eye
    (u, y), (other, true) = (
        (u, lsim(plant, u, np.arange(2400), interp=False)[1])
        for u in (held(2400, 4, 20, seed) for seed in (0, 1))
    )
    model = fit(log(y, u, 1.0, noise=0.02), history="auto", progress=False)
    start = model.warm_up(true[500:550], other[500:550], np.arange(50.0))
    ahead = model.rollout(start, other[549:849], np.arange(301.0))[:, :4]
    assert model.hidden == 8 and np.std(ahead - true[549:850]) < 0.02 * true.std()


@pytest.mark.parametrize(("ripple", "every", "stride"), [(0.0, 100, 3), (0.2, 100, 1), (0.0, 2, 1)])
def test_a_slow_log_is_averaged_down_unless_it_has_a_quick_motion_too(ripple, every, stride):
    t = np.arange(4500.0)
    y = (np.sin(t / 70) + ripple * np.sin(t * 0.9))[:, None]
    assert prepare(log(y, held(4500, 1, every), 1.0, noise=0.02), Architecture(1, 1), False).stride == stride


def test_a_log_is_searched_again_on_finer_rows_if_the_mean_of_an_input_misleads_its_model():
    """A heater's power is the square of its voltage, which jumps within the rows that are averaged."""
    u, kept = held(6200, 1, 31), np.exp(-1 / 80)
    y = lfilter([0, 1 - kept], [1, -kept], u**2, axis=0)
    data = log(y, u, 1.0)
    assert prepare(data, Architecture(1, 1), False).stride > 2
    model = fit(data, iterations=12, progress=False)
    np.testing.assert_allclose(model.rollout(y[0], u[:400], np.arange(401.0)), y[:401], atol=1e-5)
    assert model.held_out["rmse"][0] < 1e-5


def test_threads_change_no_bit_of_a_fit(monkeypatch):
    u = held(200, 1, 4)
    data, models = log(lfilter([0, 0.3], [1, -0.7], np.abs(u), axis=0), u, 1.0, noise=0.05), []
    for threads in (1, 3):
        monkeypatch.setattr("don_gym.fitting.parallel._threads", lambda count=threads: count)
        models.append(fit(data, progress=False))
    assert models[0].recipe["kind"] == "network"
    np.testing.assert_equal(dict(models[0].weights), dict(models[1].weights))
