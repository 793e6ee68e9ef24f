"""What the default fit finds without being told, and what it warns of, on known systems."""

import gymnasium as gym
import numpy as np
import pandas as pd
import pytest
from scipy.integrate import solve_ivp
from scipy.linalg import expm
from scipy.signal import lfilter

import don_gym
from don_gym import InputError, Transitions, fit
from don_gym.deeponet.architecture import Architecture
from don_gym.fitting.divergence import checked
from don_gym.fitting.preparation import prepare
from don_gym.systems import CARTPOLE, PENDULUM


def said(model, key, *words):
    return any(all(word in sentence for word in words) for sentence in model.held_out[key])


def read(frame, state=("sensor", "block")):
    return don_gym.read_log(frame, time="t", state=list(state), action="heat")


def error_on(model, log):
    return np.abs(model.rollout(log.x[0], log.u, log.t) - log.x).max() / log.x.std()


def test_glitches_are_named_and_do_not_widen_the_domain(heater):
    log = heater.log(400)
    frame = heater.frame(log)
    frame.loc[[40, 217], "block"] = 85.0, -40.0
    model = fit(read(frame), iterations=8, progress=False)
    assert said(model, "found", "2 readings", "block = 85 in row 41")
    seen = np.append(log.y[:, 1], -log.y[:, 1]) if model.architecture.mirror else log.y[:, 1]
    np.testing.assert_allclose(model.domain[:, 1], [seen.min(), seen.max()])
    assert error_on(model, heater.log(200, 1)) < 0.03


def test_a_slow_sensor_and_a_stuck_one_do_not_bend_the_model(heater):
    frame = heater.frame(heater.log(600))
    frame["block"] = frame.block.to_numpy()[np.arange(len(frame)) // 5 * 5]
    frame.loc[300:329, "sensor"] = -999.0
    model = fit(read(frame), iterations=8, progress=False)
    assert said(model, "found", "block has a new reading about every 5 rows")
    assert said(model, "found", "stuck", "sensor = -999 in rows 301 to 330")
    assert error_on(model, heater.log(200, 1)) < 0.03


def test_an_input_that_looks_like_a_missing_value_is_named(heater):
    frame = heater.frame(heater.log(300))
    frame.loc[120, "heat"] = -9999.0
    assert said(fit(read(frame), iterations=2, progress=False), "warnings", "heat is -9999 in row 121")


def test_rows_with_a_missing_reading_still_count(heater):
    frame = heater.frame(heater.log(400))
    frame.loc[2:397:2, "sensor"] = frame.loc[1:397:2, "block"] = np.nan
    assert error_on(fit(read(frame), iterations=8, progress=False), heater.log(200, 1)) < 0.03


def test_an_angle_in_degrees_its_rate_and_the_mirror_are_found():
    rng = np.random.default_rng(0)
    x, u, dt = rng.uniform([-np.pi, -4], [np.pi, 4], (600, 2)), rng.uniform(-2, 2, (600, 1)), 0.05
    reached = PENDULUM.step(x, u, dt)
    reached[:, 0] = (reached[:, 0] + np.pi) % (2 * np.pi) - np.pi
    data = Transitions(np.degrees(x), u, dt, np.degrees(reached), state_names=["angle", "speed"])
    model = fit(data, progress=False)
    assert said(model, "found", "angle wraps around every 360")
    assert said(model, "found", "speed is the rate of change of angle")
    # Exact data are followed in shorter steps than their own, which must not shorten an env's.
    env = gym.make("DeepONet-v0", model=model, task=don_gym.Task.hold(model, {"angle": 0.0}))
    env.reset(seed=0)
    assert model.max_step <= dt / 2 <= env.step(env.action_space.sample())[4]["dt"] <= dt
    expected = np.degrees(PENDULUM.step(np.radians([179.0, 200]), np.ones(1), dt))
    assert (model.step([179, 200], [1], dt) - expected + 1) % 360 == pytest.approx([1, 1], abs=1e-3)


def test_an_ignored_state_and_a_mirror_are_found():
    rng = np.random.default_rng(1)
    x, u = rng.uniform(-1, 1, (500, 4)), rng.uniform(-5, 5, (500, 1))
    data = Transitions(x, u, 0.02, CARTPOLE.step(x, u, 0.02), state_names=CARTPOLE.state_names)
    model = fit(data, iterations=24, progress=False)
    assert said(model, "found", "does not depend on p") and said(model, "found", "mirror")
    far = x[:20] * [1, 1, 1000, 1]
    np.testing.assert_allclose(model.step(far, u[:20], 0.02), CARTPOLE.step(far, u[:20], 0.02), atol=2e-3)


def late_log(heater, rows, seed):
    log = heater.log(rows + 8, seed, a=np.array([[-0.4]]), b=np.array([[0.8]]))
    return pd.DataFrame({"t": log.t[:-8], "sensor": log.y[:-8, 0], "heat": log.u[8:, 0]})


def test_dead_time_is_measured_or_else_named_as_the_cause(heater):
    data = read(late_log(heater, 500, 0), ["sensor"])
    model = fit(data, history="auto", iterations=12, progress=False)
    assert said(model, "found", "dead time of 2 s")
    t = np.arange(60) * 0.25
    response = model.rollout(model.warm_up(0 * t, 0 * t, t), np.ones((60, 1)), t)[:, 0]
    np.testing.assert_allclose(response, 2 - 2 * np.exp(-0.4 * np.maximum(t - 2, 0)), atol=0.1)
    assert said(fit(data, iterations=6, progress=False), "warnings", "dead time", "history")


def test_a_noisy_log_of_an_unstable_system_with_a_state_quicker_than_its_rows():
    rates = np.array([[0, 0.1, 0, 0], [0.1, 0, 0.1, 0], [0, 0, -3, 3], [0, 0, 0, 0]])
    flow, rng, x, u = expm(rates)[:3], np.random.default_rng(0), [np.zeros(3)], []
    for _ in range(500):
        u.append(rng.uniform(-1, 1) - 3 * x[-1][0] - 2 * x[-1][1])
        x.append(flow @ np.append(x[-1], u[-1]))
    x, u = np.array(x), np.array(u)[:, None]
    y = rng.normal(x, 0.03 * x.std(axis=0))
    model = fit(Transitions(y[:-1], u, 1.0, y[1:], run=np.zeros(500)), iterations=12, progress=False)
    assert np.all(np.std(model.step(x[:-1], u, 1.0) - x[1:], axis=0) < 0.015 * x.std(axis=0))


def test_history_and_members_combine(heater):
    data, other = read(heater.frame(heater.log(300)), ["sensor"]), heater.log(200, 1)
    model = fit(data, history="auto", members=2, iterations=12, progress=False)
    start = model.warm_up(other.y[:50, :1], other.u[:50], other.t[:50])
    states = model.rollout(start, other.u[49:], other.t[49:])
    assert (model.members, model.hidden) == (2, 1)
    assert np.abs(states[:, 0] - other.x[49:, 0]).max() < 0.05 * other.x[:, 0].std()
    assert model.uncertainty(states, other.u[49:], 0.25).min() > 0


def looped(rate, gain, dither, rows=300):
    """dx/dt = rate·x + u + noise, under u = -gain·x + dither."""
    rng, x, u = np.random.default_rng(2), np.ones(rows), np.zeros(rows)
    for k in range(rows - 1):
        u[k] = -gain * x[k] + dither * rng.standard_normal()
        x[k + 1] = x[k] + np.expm1(0.1 * rate) * (x[k] + u[k] / rate) + 0.005 * rng.standard_normal()
    return read(pd.DataFrame({"t": 0.1 * np.arange(rows), "sensor": x, "heat": u}), ["sensor"])


def test_feedback_is_named_unless_a_signal_was_added():
    tied, free = (fit(looped(-0.5, 2, dither), iterations=6, progress=False) for dither in (0, 1))
    assert said(tied, "warnings", "heat", "feedback", "random signal")
    assert free.held_out["warnings"] == []


def test_an_input_that_was_logged_with_its_result_is_named():
    u = np.random.default_rng(0).uniform(-1, 1, (301, 2))
    frame = pd.DataFrame({"sensor": lfilter([1], [1, -0.8], u @ [1, -0.3]), "heat": u[:, 0], "fan": u[:, 1]})

    def fitted(frame):
        data = don_gym.read_log(frame, dt=1, state="sensor", action=["fan", "heat"])
        return fit(data, iterations=6, progress=False)

    assert said(fitted(frame), "warnings", "sensor moves with heat in the same row", "up by one row")
    mended = fitted(frame.assign(heat=frame.heat.shift(-1), fan=frame.fan.shift(-1)).dropna())
    assert mended.held_out["warnings"] == []
    assert mended.step([1.0], [0.3, 0.5], 1.0) == pytest.approx(0.8 - 0.09 + 0.5, abs=0.01)


def test_a_model_that_diverges_says_so():
    model = fit(looped(1.0, 3, 1), iterations=6, progress=False)
    assert model.linearize([0], [0], 0.1)[0][0, 0] == pytest.approx(np.exp(0.1), rel=0.01)
    assert said(model, "warnings", "diverges", "sensor")


def test_a_model_that_runs_away_only_from_readings_late_in_the_log_is_caught():
    """x' = x³ - x comes to rest from where the log begins, and runs away from beyond 1."""
    x = np.random.default_rng(0).uniform(-1.6, 1.6, (200, 1))
    reached = solve_ivp(lambda _, x: x**3 - x, (0, 0.05), x.ravel(), rtol=1e-9).y[:, -1:]
    model = fit(Transitions(x, np.zeros((200, 0)), 0.05, reached), iterations=12, progress=False)
    for peak, warnings in (0.9, 0), (1.3, 1):
        y = peak * np.sin(np.arange(400.0)[:, None] / 40)
        log = Transitions(y[:-1], np.zeros((399, 0)), 0.05, y[1:], run=np.zeros(399, int))
        assert len(checked(model, prepare(log, Architecture(1, 0), False), 1)[1]) == warnings


@pytest.mark.parametrize(
    ("law", "floor"),
    [(lambda _, x, u: x * (u - x), 0.0), (lambda _, x, u: u - x - 0.3 * x**3, -np.inf)],
    ids=["population", "lag"],
)
def test_a_positive_output_stops_at_zero_only_if_it_would_run_away_below(law, floor):
    u, x = np.random.default_rng(0).uniform(0, 2, 40).repeat(10), [[1.0]]
    for level in u:
        x.append(solve_ivp(law, (0, 0.2), x[-1], args=(level,), rtol=1e-9).y[:, -1])
    x = np.array(x)
    model = fit(Transitions(x[:-1], u[:, None], 0.2, x[1:], run=np.zeros(len(u), int)), progress=False)
    assert model.limits[:, 0].tolist() == [floor, np.inf]
    assert said(model, "found", "never negative") == (floor == 0)
    assert model.rollout([-0.05], np.ones((60, 1)), 0.2 * np.arange(61))[1:].min() > -0.05


def test_both_noises_of_an_ornstein_uhlenbeck_process():
    rng, x, fade = np.random.default_rng(3), np.zeros(4000), np.exp(-0.5 * 0.2)
    for k in range(3999):
        x[k + 1] = fade * x[k] + 0.7 * np.sqrt(1 - fade**2) * rng.standard_normal()
    frame = pd.DataFrame({"x": x + 0.2 * rng.standard_normal(4000)})
    model = fit(don_gym.read_log(frame, dt=0.2, state="x"), progress=False)
    assert np.sqrt(model.noise["process"][0, 0]) == pytest.approx(0.7, rel=0.15)
    assert model.noise["sensor"][0] == pytest.approx(0.2, rel=0.15)


def test_steps_that_nothing_explains_earn_a_warning():
    rng = np.random.default_rng(4)
    x, u, change = rng.standard_normal((3, 200, 1))
    model = fit(Transitions(x, u, 0.1, x + change), iterations=6, progress=False)
    assert said(model, "warnings", "x0", "no better than")


def test_a_wide_network_trains_on_from_an_earlier_model_and_runs_as_an_env():
    rng = np.random.default_rng(5)
    mix = rng.standard_normal((8, 6))

    def steps(count):
        x, u = rng.uniform(-1, 1, (count, 6)), rng.uniform(-1, 1, (count, 2))
        return Transitions(x, u, 0.1, x + 0.1 * np.sin(np.hstack([x, u]) @ mix))

    def error(model):
        reached = model.step(test.state, test.action, 0.1)
        return np.std(reached - test.next_state) / np.std(test.next_state - test.state)

    data, test, size = steps(3000), steps(500), {"width": 32, "depth": 2, "progress": False}
    first = fit(data[:100], **size)  # the motion is odd, so these count twice
    second = fit(data, start=first, **size)
    assert error(second) < min(0.6 * error(first), 0.2)
    env = gym.make("DeepONet-v0", model=second, task=don_gym.Task.hold(second, {"x0": 0.0}), dt=0.1)
    start, action = env.reset(seed=0)[1]["state"], second.domain[:, 6:].mean(axis=0)
    np.testing.assert_allclose(env.step(np.zeros(2))[4]["state"], second.step(start, action, 0.1), atol=1e-4)
    with pytest.raises(InputError, match="start has the states"):
        fit(Transitions(data.state[:, :2], data.action, 0.1, data.next_state[:, :2]), start=first)


@pytest.mark.parametrize(("states", "inputs"), [(65, 1), (1, 33)])
def test_past_the_stated_size_is_refused(states, inputs):
    x = np.zeros((20, states))
    with pytest.raises(InputError, match="up to 64 states and 32 inputs"):
        fit(Transitions(x, np.zeros((20, inputs)), 1.0, x))


@pytest.mark.parametrize("pull", [0.0, pytest.param(1.5, marks=pytest.mark.slow)])
def test_left_and_right_mirror_each_other_unless_one_side_pulls(pull):
    rng = np.random.default_rng(0)
    x, u = rng.standard_normal((500, 3)), rng.standard_normal((500, 2))
    (surge, sway, yaw), (steer, throttle) = x.T, u.T
    rates = [
        throttle - surge + sway * yaw,
        -surge * yaw - np.tanh(2 * sway) + steer,
        steer - yaw + pull * surge**2,
    ]
    names = {"state_names": ["surge", "sway", "yaw"], "action_names": ["steer", "throttle"]}
    model = fit(
        Transitions(x, u, 0.1, x + 0.1 * np.transpose(rates), **names), width=32, depth=3, progress=False
    )
    assert said(model, "found", "mirror-symmetric in sway, yaw, steer, so") == (not pull)
    assert said(model, "found", "mirror") == (not pull)


def test_a_speed_is_not_tied_to_its_own_position():
    """Five Van der Pol oscillators, of which the last is undriven and has no damping on average."""
    rng = np.random.default_rng(0)
    x, u = rng.uniform(-1, 1, (600, 10)), rng.uniform(-1, 1, (600, 1))

    def rates(_, flat):
        q, v = np.hsplit(flat.reshape(x.shape), 2)
        return np.c_[v, 0.3 * (1 - 3 * q**2) * v - q + u * [1, 1, 1, 1, 0]].ravel()

    reached = solve_ivp(rates, (0, 0.1), x.ravel(), rtol=1e-9).y[:, -1].reshape(x.shape)
    model = fit(Transitions(x, u, 0.1, reached), iterations=12, progress=False)
    assert not said(model, "found", "x4 is the rate")
    assert np.all(np.std(model.step(x, u, 0.1) - reached, axis=0) < 0.05 * np.std(reached - x, axis=0))
