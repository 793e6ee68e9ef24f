"""Whole fits, scored against the exact systems that made their logs."""

import subprocess
import sys
import tracemalloc

import gymnasium as gym
import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.linalg import expm
from scipy.signal import cheby1, cheby2, lfilter

import don_gym
from don_gym import InputError, Transitions, fit
from don_gym.systems import PENDULUM


def steps(t, y, u=None, **more):
    more.setdefault("run", np.zeros(len(t) - 1))
    return Transitions(y[:-1], None if u is None else u[:-1], np.diff(t), y[1:], **more)


def free_run_error(model, t, y, u, warm=50):
    """The RMSE of each output after a warm-up, as a share of its spread."""
    start = model.warm_up(y[:warm], None if u is None else u[:warm], t[:warm])
    states = model.rollout(start, None if u is None else u[warm - 1 :], t[warm - 1 :])
    return np.sqrt(np.mean((states[:, : y.shape[1]] - y[warm - 1 :]) ** 2, axis=0)) / (y.std(axis=0) + 1e-12)


def warned(model, *words):
    return any(all(word in warning for word in words) for warning in model.held_out["warnings"])


def test_a_measured_state_gives_the_true_flow_at_steps_the_log_lacks(full_model, heater):
    x, u = np.array([0.3, -0.4]), np.array([0.8])
    for h in (0.01, 0.4, 3.0):
        exact = expm(h * np.block([[heater.a, heater.b], [np.zeros((1, 3))]]))[:2] @ np.append(x, u)
        np.testing.assert_allclose(full_model.step(x, u, h) - x, exact - x, rtol=0.03)


def test_a_hidden_state_is_recovered_at_another_sample_rate(hidden_model, heater):
    log = heater.log(400, seed=9, step=0.1)
    assert hidden_model.state_names == ("sensor", "hidden1")
    assert free_run_error(hidden_model, log.t, log.y[:, :1], log.u) < 0.04


def test_two_half_steps_agree_with_one(hidden_model):
    x, h = hidden_model.starts, hidden_model.max_step
    u = np.random.default_rng(0).uniform(-1, 1, (len(x), 1))
    once, twice = hidden_model.step(x, u, h), hidden_model.step(hidden_model.step(x, u, h / 2), u, h / 2)
    assert np.abs(once - twice).max() < 0.005 * np.abs(once - x).max()


def test_a_saved_model_warms_up_without_jax(hidden_model, tmp_path):
    path = hidden_model.save(tmp_path / "m.safetensors")
    code = (
        f"import sys, don_gym; x = don_gym.load({str(path)!r}).warm_up([0, 0.1, 0.3], [1, 1, 1], [0, 1, 2]);"
        "assert 'jax' not in sys.modules; print(x[1])"
    )
    printed = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout
    assert float(printed) == pytest.approx(hidden_model.warm_up([0, 0.1, 0.3], [1, 1, 1], [0, 1, 2])[1])


def test_warm_up_checks_its_arguments(hidden_model, full_model):
    assert full_model.warm_up([[1, 2], [3, 4]], [0, 0], [0, 1]).tolist() == [3, 4]
    for arguments, cause in [
        (([[1, 2]], [0], [0]), "outputs must have shape"),
        (([1, 2], None, [0, 1]), "none was given"),
        (([1, 2], [0, 0], [1, 0]), "increasing"),
        (([1, np.nan], [0, 0], [0, 1]), "finite"),
    ]:
        with pytest.raises(InputError, match=cause):
            hidden_model.warm_up(*arguments)


def test_a_model_with_hidden_states_serves_as_an_env(hidden_model):
    env = gym.make("DeepONet-v0", model=hidden_model, task=don_gym.Task.hold(hidden_model, {"sensor": 0.5}))
    env.reset(seed=0)
    for _ in range(150):
        info = env.step(np.array([0.2], np.float32))[4]
    low, high = hidden_model.domain[:, -1]
    assert info["state"][0] == pytest.approx(3 * (low + 0.6 * (high - low)), abs=0.02)  # the true gain is 3
    assert info["in_domain"]


def test_the_verdict_sets_the_model_beside_its_baselines(hidden_model):
    held = hidden_model.held_out
    assert held["rmse"][0] < 0.05 * held["hold_rmse"][0]
    assert held["rmse"][0] <= 1.05 * held["linear_rmse"][0]
    assert any("A linear model" in sentence for sentence in held["found"]) and not held["warnings"]


@pytest.mark.parametrize("seed", range(8))
def test_noise_earns_a_warning(capsys, seed):
    rng = np.random.default_rng(seed)
    log = steps(np.arange(300.0), rng.standard_normal(300).cumsum(), rng.standard_normal(300))
    held = fit(log, iterations=1).held_out
    lucky = held["rmse"][0] < 0.97 * held["hold_rmse"][0]
    warning = "may be chance" if lucky else "Warning: The model predicts x0 no better than holding"
    assert warning in capsys.readouterr().err


@pytest.mark.parametrize("second", [1e-6, 3.15e7])
def test_other_units_several_inputs_and_constant_columns(heater, second):
    def logged(seed):
        log = heater.log(300, seed, b=np.array([[0.3, 0], [0, 0.6]]))
        y = np.column_stack([350 + 20 * log.y[:, 0], 2e-4 + 1e-5 * log.y[:, 1], np.full(300, 7.0)])
        return second * log.t, y, np.column_stack([1e5 * log.u[:, 0], np.full(300, 3.0), 1e-3 * log.u[:, 1]])

    model = fit(steps(*logged(0)), history=10, iterations=6, progress=False)
    t, y, u = logged(1)
    assert (free_run_error(model, t, y, u)[:2] < 0.05).all()
    assert warned(model, "u1 was never varied") and warned(model, "x2 never changed")
    reached = model.step(model.starts[0], [0, 99, 0], second)
    np.testing.assert_allclose(reached, model.step(model.starts[0], [0, 3, 0], second), rtol=1e-9)
    assert reached[2] == pytest.approx(7, abs=1e-9)


def test_no_input_and_no_run_labels(heater):
    spring = {"a": np.array([[0, 1], [-1, -0.05]]), "b": np.zeros((2, 0))}
    log, other = heater.log(200, start=[1, 0], **spring), heater.log(120, 1, start=[0, 0.6], **spring)
    model = fit(steps(log.t, log.y[:, :1], run=None), history="auto", iterations=8, progress=False)
    assert free_run_error(model, other.t, other.y[:, :1], None) < 0.06


@pytest.mark.parametrize("history", [None, "auto"])
def test_twenty_rows(heater, history):
    first_order = {"a": np.array([[-1.0]]), "b": np.array([[1.0]])}
    log, other = heater.log(20, **first_order), heater.log(100, 1, **first_order)
    model = fit(steps(log.t, log.y, log.u), history=history, iterations=8, progress=False)
    assert free_run_error(model, other.t, other.y, other.u, warm=5) < 0.15
    assert warned(model, "could be held out")


def test_what_cannot_be_fitted_is_refused(heater):
    log = heater.log(60)
    data = steps(log.t, log.y, log.u)
    for given, settings, cause in [
        (data, {"history": "all"}, "history"),
        (data, {"history": 0}, "history"),
        (data, {"form": "paper"}, "single steps"),
        (data, {"iterations": -1}, "at least 0"),
        (data[:8], {}, "at least 12 rows"),
        (data[::2], {"history": "auto"}, "stand alone"),
        (steps(log.t, np.ones(60), log.u), {}, "never changed"),
    ]:
        with pytest.raises(InputError, match=cause):
            fit(given, progress=False, **settings)


def swinging(rows, seed):
    rng = np.random.default_rng(seed)
    x, u = np.zeros((rows, 2)), rng.uniform(-4, 4, (rows, 1))[np.arange(rows) // 10]
    for k in range(rows - 1):
        x[k + 1] = PENDULUM.step(x[k], u[k] - 0.15 * x[k, 1], 0.04)
    return np.arange(rows) * 0.04, x + [0.005, 0.05] * rng.standard_normal(x.shape), u, x


def test_a_noisy_pendulum_with_a_wrapped_angle_a_mirror_and_members():
    t, y, u, x = swinging(900, 0)
    assert np.abs(x[:, 0]).max() > np.pi
    y[:, 0] = (y[:, 0] + np.pi) % (2 * np.pi) - np.pi
    model = fit(steps(t, y, u), angles=[0], mirror=True, members=2, width=7, iterations=6, progress=False)
    assert (model.members, model.architecture.width, model.held_out["warnings"]) == (2, 7, [])
    *_, u, x = swinging(300, 1)
    reached = model.step(x[:-1], u[:-1], 0.04)
    assert np.abs(reached - x[1:]).max() < 0.02 * np.abs(np.diff(x, axis=0)).max()
    np.testing.assert_allclose(model.step(-x[:-1], -u[:-1], 0.04), -reached, atol=1e-9)
    assert model.uncertainty(x, u, 0.04).min() > 0


@pytest.mark.slow
def test_a_hundred_thousand_rows_in_bounded_memory():
    t, y, u, _ = swinging(100_000, 0)
    tracemalloc.start()
    model = fit(steps(t, y[:, :1], u), angles=[0], history="auto", progress=False)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 400e6
    assert model.recipe["rows_fitted"] == 100_000
    assert model.held_out["rmse"][0] < 0.1 * model.held_out["linear_rmse"][0]


@pytest.mark.slow
def test_ignore_depth_and_the_same_seed(heater):
    log = heater.log(300, a=np.array([[0, 1], [0, -0.5]]))
    settings = {"ignore": [0], "depth": 2, "seed": 3, "progress": False}
    first, second = (fit(steps(log.t, log.y, log.u), **settings) for _ in range(2))
    np.testing.assert_array_equal(first.step([1, 0.5], [0.2], 0.3), second.step([1, 0.5], [0.2], 0.3))
    np.testing.assert_allclose(
        first.step([1000, 0.5], [0.2], 0.3) - [999, 0], first.step([1, 0.5], [0.2], 0.3)
    )
    assert (free_run_error(first, log.t, log.y, log.u) < 0.05).all()


def test_what_differs_between_runs_becomes_a_constant_and_the_gain_holds_for_ever():
    """dy/dt = (room + 2u - y) / 10, in six rooms. Each run starts at its room's temperature."""
    rng, runs = np.random.default_rng(0), []
    for room in (-1.0, 0.6, 0.0, 1.0, -0.5, 0.3):
        u, y = rng.uniform(0, 2, 15).repeat(10), [room]
        for each in u[:-1]:
            y.append(y[-1] + (room + 2 * each - y[-1]) * (1 - np.exp(-0.1)))
        runs.append({"y": rng.normal(y, 0.02), "u": u})
    model = fit(don_gym.read_log(runs, dt=1, state="y", action="u"), history="auto", progress=False)
    assert "hidden1 is a constant that differs from run to run." in model.held_out["found"]
    assert model.encoder["drift"][1] == 0  # or warm_up would forget all but its last rows
    assert model.starts[:, 1].std() == pytest.approx(1, rel=0.2)
    x = model.warm_up(runs[3]["y"][:50, None], runs[3]["u"][:50, None], np.arange(50))
    assert model.step(x, [1.5], 5000.0)[0] == pytest.approx(1 + 2 * 1.5, abs=0.05)


@pytest.mark.slow
def test_a_bend_between_two_filters_is_learned_nearly_to_the_noise():
    """A Wiener-Hammerstein system of six states, of which one is read. The noise is 0.5 % of its spread."""
    rng = np.random.default_rng(0)

    def log(rows):
        tones = np.fft.rfftfreq(rows)
        u = np.fft.irfft(np.exp(2j * np.pi * rng.random(len(tones))) * ((tones > 0) & (tones <= 0.12)), rows)
        u /= u.std()
        inner = lfilter(*cheby1(3, 0.5, 0.17), u)
        y = lfilter(*cheby2(3, 40, 0.4), np.append(0, np.minimum(inner, 0.21 + 0.3 * inner)[:-1]))
        return np.arange(rows) / 1000, rng.normal(y, 0.003)[:, None], u[:, None]

    model = fit(steps(*log(4000)), history="auto", progress=False)
    assert free_run_error(model, *log(2000)) < 0.02
    assert "dead time" not in " ".join(model.held_out["found"])  # which linear models cannot tell


@pytest.mark.slow
def test_a_drive_whose_sensor_gives_only_the_size_of_its_speed():
    """More states hardly help a linear model's free runs, but a network needs three to keep the sign."""
    flow = expm(0.02 * np.array([[-4, 0, 0, 4], [0, 0, 1, 0], [900, -900, -12, 0], [0, 0, 0, 0]]))[:3]

    def log(seed, noise):
        rng, x = np.random.default_rng(seed), [np.zeros(3)]
        u = rng.uniform(-2, 2.5, (100, 1)).repeat(6, axis=0)
        for each in u[:-1]:
            x.append(flow @ np.append(x[-1], each))
        return 0.02 * np.arange(600), rng.normal(np.abs(np.array(x)[:, 1:2]), noise), u

    models = [fit(steps(*log(seed, 0.008)), history="auto", progress=False) for seed in range(5)]
    assert np.median([free_run_error(model, *log(9, 0)) for model in models]) < 0.18


def test_a_law_with_a_kink_carries_on_beyond_the_log():
    """A check valve: dx/dt = u - 0.2·x - max(x, 0). Units that level off would lose its slope."""
    rng = np.random.default_rng(0)
    u, x = rng.uniform(-0.5, 1, 50).repeat(10), [0.0]
    for each in u[:-1]:
        x.append(
            solve_ivp(lambda _, x, u=each: u - 0.2 * x - max(x[0], 0), (0, 0.3), x[-1:], rtol=1e-7).y[0, -1]
        )
    model = fit(steps(0.3 * np.arange(500), rng.normal(x, 0.003), u), progress=False)
    assert max(x) < 0.9
    assert model.vector_field([2.0], [0.5])[0] == pytest.approx(0.5 - 1.2 * 2, rel=0.1)
