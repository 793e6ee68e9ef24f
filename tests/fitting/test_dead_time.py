"""Dead times: how they are found, and the lines of hidden states that hold them, against closed forms."""

from dataclasses import replace
from functools import partial

import gymnasium as gym
import jax
import numpy as np
import pytest
from scipy.signal import cont2discrete, lfilter

from don_gym import Task, Transitions, fit
from don_gym.data.record import Record
from don_gym.deeponet.architecture import Architecture
from don_gym.envs import jax as jax_envs
from don_gym.fitting.selection.delay_lines import conveyor, pade, staged_conveyor, with_delay_lines
from don_gym.fitting.selection.regression import dead_times
from don_gym.fitting.training.field import empty_field


def one_run(y, u, step=1.0):
    return Record(y.reshape(len(y), -1), u.reshape(len(y), -1), np.append(np.full(len(y) - 1, step), 0))


def first_order(rate, gain, longest, stages=4):
    field = empty_field(Architecture(1, 1), np.ones(2, bool), np.array([[-np.inf], [np.inf]]), longest, 1)
    return replace(field, out=np.array([[-rate, gain, 0.0]]), stages=stages)


def response(field, delay, size, u, step=1.0, kind=None):
    kind = partial(kind or (pade if field.stages > 1 else conveyor), size)
    late, record = with_delay_lines(field, np.array([delay]), kind)[0], one_run(0 * u, u, step)
    return late.simulate(record, record.runs, np.zeros((1, len(late.scale))))[:, 0]


def held(rows, every=5, seed=0):
    return np.random.default_rng(seed).uniform(-1, 1, rows // every).repeat(every)


def lags(u, *times, delay=0):
    """Under held inputs, a chain of lags of these time constants with a gain of 1. All is in rows."""
    b, a, _ = cont2discrete(([np.prod(1 / np.array(times))], np.poly(-1 / np.array(times))), 1.0)
    return lfilter(np.append(np.zeros(delay), b), a, u)


def fitted(y, u, runs=1, **options):
    y, u = (each.reshape(runs, -1, 1) for each in (y, u))
    first, inputs, last = (each.reshape(-1, 1) for each in (y[:, :-1], u[:, :-1], y[:, 1:]))
    data = Transitions(first, inputs, 1.0, last, run=np.arange(runs).repeat(y.shape[1] - 1))
    return fit(data, **{"history": "auto", "iterations": 12, "progress": False} | options)


def free_run_error(model, y, u, rows=50):
    t, at = np.arange(len(y), dtype=float), rows - 1
    states = model.rollout(model.warm_up(y[:rows], u[:rows], t[:rows]), u[at:, None], t[at:])
    return np.sqrt(np.mean((states[:, 0] - y[at:]) ** 2))


def found(model):
    return " ".join(model.held_out["found"])


def test_a_delay_line_shifts_the_step_response():
    t = np.arange(100) * 0.05
    late = response(first_order(1, 1, 0.05), 0.8, 6, np.ones(100), 0.05)
    np.testing.assert_allclose(late, 1 - np.exp(-np.maximum(t - 0.8, 0)), atol=0.025)


def test_a_long_delay_line_keeps_the_gain_and_the_phase_of_a_sine():
    t = np.arange(400) * 0.05
    late = response(first_order(1, 1, 0.05), 2.0, 12, np.sin(3 * (t + 0.025)), 0.05)
    np.testing.assert_allclose(late[300:], np.imag(np.exp(3j * (t[300:] - 2)) / (1 + 3j)), atol=1e-3)


def saturating():
    """dx/dt = tanh(2·u) - x / 5."""
    field = replace(first_order(0.2, 0, 1.0), gated=False).widened(1, 1, np.random.default_rng(0))
    return replace(field, first=np.array([[0], [2.0], [0]]), out=np.array([[-0.2, 0, 0, 1]]))


def test_more_states_bring_a_delay_line_closer_also_before_a_saturation():
    exact = 5 * lags(np.tanh(2 * (u := held(300, 10))), 5, delay=6)
    errors = [np.std(response(saturating(), 6.0, order, u) - exact) for order in (3, 6, 12)]
    assert errors[2] < 0.7 * errors[1] < 0.5 * errors[0] and errors[2] < 0.02 * exact.std()


@pytest.mark.parametrize(("delay", "parts"), [(1, 1), (6, 1), (6, 2), (3, 7), (20, 1)])
def test_cells_before_a_vector_field_are_an_exact_shift(delay, parts):
    exact = 5 * lags(np.tanh(2 * (u := held(300, 1))), 5, delay=delay)
    late = response(saturating(), delay, 1 / parts, u, 1 + 1e-6, staged_conveyor)
    np.testing.assert_allclose(late, exact, atol=3e-4)


@pytest.mark.parametrize("seed", range(12))
def test_at_any_step_those_cells_keep_the_dead_time_and_a_steep_front(seed):
    rng = np.random.default_rng(seed)
    delay, step = rng.uniform(0.3, 20), rng.uniform(0.05, 3)
    t, integrator = np.arange(0, 40 + 8 * delay, step), first_order(0, 1, 1.0, 2 + seed % 2 * 2)
    gaps = response(integrator, delay, 1.0, np.ones(len(t)), step, staged_conveyor) - np.maximum(t - delay, 0)
    assert abs(gaps[-1]) < 1e-4 and np.abs(gaps).max() < 0.8


@pytest.mark.parametrize("delay", [0.4, 1.0, 2.75, 7.0, 20.0])
def test_a_line_before_whole_steps_is_an_exact_shift(delay):
    u, rows, part = held(200, 1), int(delay), delay % 1
    exact = lfilter(np.append(np.zeros(1 + rows), [0.7 * (1 - part), 0.7 * part]), [1, -0.3], u)
    np.testing.assert_allclose(response(first_order(0.7, 0.7, 1.0, 1), delay, 32, u), exact, atol=1e-12)


@pytest.mark.parametrize("seed", range(10))
def test_at_any_step_that_line_keeps_the_dead_time_and_a_steep_front(seed):
    rng = np.random.default_rng(seed)
    delay, step, order = rng.uniform(3, 20), rng.uniform(0.05, 3), rng.integers(6, 33)
    t = np.arange(0, 8 * delay, step)
    # An integrator's ramp lags by the dead time.
    gaps = response(first_order(0, 1, 1.0, 1), delay, order, np.ones(len(t)), step) - np.maximum(t - delay, 0)
    assert abs(gaps[-1]) < 1e-6 and np.abs(gaps).max() < 0.4 * max(1, delay / order)


def test_dead_times_are_found_in_a_short_log_of_many_signals():
    rng = np.random.default_rng(1)
    u, x = rng.uniform(-1, 1, (44, 3)).repeat(5, axis=0), np.zeros((220, 4))
    gains = 0.1 + 0.1 * rng.random((3, 4))
    for k in range(5, 219):
        x[k + 1] = 0.93 * x[k] + u[k - np.array([2, 5, 0]), [0, 1, 2]] @ gains
    delays, sure = dead_times(one_run(rng.normal(x, 0.01), u, 0.1), np.ones(4, bool))
    assert delays == pytest.approx([0.2, 0.5, 0]) and sure.tolist() == [True, True, False]


@pytest.mark.parametrize("seed", range(5))
def test_a_dead_time_is_certain_and_a_slow_start_is_not(seed):
    u, noise = held(1000, seed=seed), np.random.default_rng(seed).normal(0, 0.01, 1000)
    delays, sure = dead_times(one_run(lags(u, 5, delay=4) + noise, u, 0.2), np.ones(1, bool))
    assert delays == pytest.approx([0.8]) and sure.all()
    delays, sure = dead_times(one_run(lags(u, 5, 5, 5, 5) + noise, u, 0.2), np.ones(1, bool))
    assert delays > 0 and not sure.any()


@pytest.mark.parametrize("delay", [13, 23, 36, 47])
def test_a_dead_time_of_many_time_constants_is_found_to_the_row(delay):
    u, idle, noise = held(1500, 3), held(1500, 30, seed=1), np.random.default_rng(2).normal(0, 0.01, 1500)
    log = one_run(lags(u, 2, delay=delay) + noise, np.c_[u, idle], 0.5)
    delays, sure = dead_times(log, np.ones(1, bool))
    assert delays[0] == pytest.approx(delay / 2) and sure.tolist() == [True, False]


def test_the_effect_of_an_action_is_taken_after_its_dead_time():
    u = held(1000, 4)
    model = fitted(lags(u, 6, delay=30), u)
    (entry,) = model.held_out["effects"]
    assert entry["seconds"] == pytest.approx(42) and not model.held_out["warnings"]
    assert entry["effect"] == pytest.approx(entry["step"] * (1 - np.exp(-2)), rel=0.02)


def test_a_lag_beside_a_nonlinearity_is_not_taken_for_more_dead_time():
    u, fresh = held(1000, 15), held(300, 15, seed=1)
    y, new = (lags(lags(each + each**2, 3, delay=20), 8) for each in (u, fresh))
    model = fitted(np.random.default_rng(0).normal(y, 0.015), u, iterations=None)
    assert free_run_error(model, new, fresh) < 0.02 * new.std()


def test_a_certain_dead_time_stands_though_linear_models_gain_little_from_it():
    u, x = held(400, 2), np.zeros(400)
    for k in range(6, 399):
        x[k + 1] = x[k] + 0.16 * np.sin(3 * x[k]) - 0.06 * x[k] + 0.04 * u[k - 6] + 0.12 * np.sin(k / 9)
    assert "dead time of 6 s" in found(fitted(x, u))


def test_under_smooth_inputs_a_dead_time_is_told_from_a_chain_of_lags():
    rng = np.random.default_rng(0)
    u = np.sin(np.outer(np.arange(900), rng.uniform(0.01, 0.3, 20)) + rng.uniform(0, 7, 20)).sum(axis=1) / 4
    late, slow = (rng.normal(y, 0.02)[100:] for y in (lags(u, 15, delay=6), lags(u, 15, 6)))
    assert not dead_times(one_run(late, u[100:], 0.05), np.ones(1, bool))[1].any()
    assert "dead time of 6 s" in found(fitted(late, u[100:]))
    assert "dead time" not in found(fitted(slow, u[100:]))


def test_inputs_from_before_a_run_do_not_pass_for_hidden_states():
    """Five cuts from a running plant, each of which begins with the answer to inputs that it lacks."""
    u = held(1000, 4)
    y, u = (each.reshape(5, -1)[:, 100:] for each in (lags(u, 8, delay=7), u))
    model, fresh = fitted(y, u, runs=5), held(300, 4, seed=1)
    assert "dead time of 7 s" in found(model) and "improve" not in found(model)
    assert free_run_error(model, lags(fresh, 8, delay=7), fresh) < 0.01


def test_an_output_that_follows_its_input_within_a_row_is_exact():
    u, fresh = held(600, 4), held(600, 4, seed=1)
    model = fitted(lags(u, 0.8, delay=3), u, history=2)
    assert "dead time of 3 s, which 3 more" in found(model)
    assert free_run_error(model, lags(fresh, 0.8, delay=3), fresh) < 1e-5


@pytest.fixture(scope="module")
def precise():
    return fitted(lags(u := held(600, 4), 6, delay=5), u)


def test_a_precise_model_is_exact_at_the_logs_step_and_close_at_others(precise):
    model, y = precise, lags(fresh := held(200, 4, seed=1), 6, delay=5)
    assert "dead time of 5 s" in found(model) and free_run_error(model, y, fresh) < 1e-4
    start, t = model.warm_up(y[:50], fresh[:50], np.arange(50.0)), np.arange(151 * 7) / 7
    states = model.rollout(start, fresh[49:].repeat(7)[:, None], t)
    assert 1e-4 < np.std(states[::7, 0] - y[49:]) < 0.03 * y.std()


def test_both_forms_of_its_env_keep_that_dead_time(precise):
    options = {"model": precise, "task": Task(lambda x, u: -(x[0] ** 2), action_limits=(-1, 1)), "dt": 1.0}
    env, compiled = gym.make("DeepONet-v0", **options), jax_envs.make("DeepONet-v0", **options)
    rest, u = precise.warm_up(np.zeros(50), np.zeros(50), np.arange(50.0)), np.float32(held(30, 2, seed=2))
    env.reset(options={"state": rest})
    state, step = compiled.reset(jax.random.key(0), rest)[0], jax.jit(compiled.step)
    for action, expected in zip(u[:, None], lags(u, 6, delay=5)[1:], strict=False):
        state = step(state, action)[0]
        assert [env.step(action)[4]["state"][0], state.x[0]] == pytest.approx([expected] * 2, abs=1e-4)


def test_what_a_line_misses_is_in_the_held_out_error_and_does_not_mislead_the_filter():
    """The dead time is of more rows than a model may have states."""
    u, fresh = held(1400, 10), held(800, 10, seed=1)
    y, new = (lags(each, 25, delay=70) for each in (u, fresh))
    model = fitted(y, u)
    errors = [free_run_error(model, new[k : k + 250], fresh[k : k + 250], 150) for k in range(0, 500, 50)]
    assert model.held_out["rmse"][0] == pytest.approx(np.sqrt(np.mean(np.square(errors))), rel=0.4)
    assert max(errors) < 0.05 * new.std()


@pytest.mark.slow
def test_a_wide_network_can_have_both_a_dead_time_and_a_mirror():
    u = held(300, 2)
    model = fitted(lags(np.tanh(3 * u), 4, delay=3), u, history=2, iterations=0)
    assert "dead time of 3 s" in found(model) and "mirror-symmetric in x0, u0" in found(model)


def test_a_quick_lag_behind_a_dead_time_does_not_lean_on_the_error_of_its_integrator():
    """One Runge-Kutta step to a row would need a rate 2 % too high, which a line's shorter steps show."""
    u = held(1000)
    y = lags(u, 1.0, delay=6) + 0.03 * np.random.default_rng(1).normal(size=1000)
    model, u = fitted(y, u), held(300, seed=2)
    assert free_run_error(model, lags(u, 1.0, delay=6), u) < 0.003
