"""A knock that the log does not hold is left out, and what the system does by itself is not."""

import re

import numpy as np
import pytest

from don_gym import Transitions, fit

STEP = 0.25


def run(rate, u, pushes=0.0, start=0.0):
    """Of dx/dt = rate(x, u) + pushes, by Euler's method in small steps."""
    x = [start]
    for each, push in zip(u[:-1], np.broadcast_to(pushes, len(u)), strict=False):
        now = x[-1]
        for _ in range(20):
            now += STEP / 20 * (rate(now, each) + push)
        x.append(now)
    return np.array(x)


def spring(x, u):
    return u - 0.5 * x - x**3


def held(rows, seed):
    return np.random.default_rng(seed).uniform(-1, 1, rows // 8).repeat(8)


def fitted(x, u, noise=0.003, **options):
    y = np.random.default_rng(0).normal(x, noise)[:, None]
    data = Transitions(y[:-1], u[:-1, None], STEP, y[1:], run=np.zeros(len(y) - 1))
    return fit(data, iterations=24, progress=False, **options)


def left_out(model):
    said = " ".join(each for each in model.held_out["found"] if "upset" in each)
    return {row for a, b in re.findall(r"(\d+) to (\d+)", said) for row in range(int(a) - 1, int(b))}


@pytest.mark.parametrize(("history", "delay"), [(None, 0), ("auto", 4)])
def test_knocks_are_named_and_do_not_bend_the_model(history, delay):
    u, fresh, pushes = held(600, 0), held(200, 1), np.zeros(600)
    pushes[150:156], pushes[420:423] = 1.2, -1.5
    model = fitted(run(spring, np.roll(u, delay), pushes), u, history=history)
    assert set(np.flatnonzero(pushes)) <= left_out(model) and len(left_out(model)) < 60
    x, t = run(spring, np.roll(fresh, delay)), STEP * np.arange(200)
    states = model.rollout(model.warm_up(x[:50], fresh[:50], t[:50]), fresh[49:, None], t[49:])
    assert np.std(states[:, 0] - x[49:]) < 0.01 and model.held_out["rmse"][0] < 0.015


@pytest.mark.parametrize("seed", range(3))
def test_steady_shaking_is_no_upset(seed):
    u = held(600, seed)
    assert not left_out(fitted(run(spring, u, np.random.default_rng(seed).normal(0, 0.4, 600)), u))


def test_the_few_active_rows_of_an_idle_log_are_kept():
    """A smooth pulse begins at rest, and a network of one unit cannot learn the answer to it."""
    u = 0.02 * held(800, 0)
    u[200:230], u[550:580] = np.hanning(30), -np.hanning(30)
    assert not left_out(fitted(run(lambda x, u: spring(x, np.sin(7 * u)), u), u, noise=0.001, width=1))


def test_what_happens_only_at_the_edge_of_the_range_is_no_upset():
    """A relief valve that the log opens twice, which a network of one unit cannot learn."""
    u = 0.6 * held(600, 0)
    u[200:204], u[450:454] = 0.9, -0.9
    assert not left_out(fitted(run(lambda x, u: spring(x, u) - 1.5 * (abs(u) > 0.8), u), u, width=1))


@pytest.mark.parametrize("seed", range(3))
def test_a_leap_that_comes_with_an_inputs_steps_is_no_upset(seed):
    """As a battery's voltage leaps with its current, in the very row in which that is logged."""
    rng = np.random.default_rng(seed)
    u = 0.3 * np.sin(np.arange(900) / 9) + 0.4 * np.sin(np.arange(900) / 23 + rng.uniform(0, 6))
    u[200:330] += 0.35
    u[560:700] -= 0.35
    assert not left_out(fitted(run(spring, u) + u, u))


def test_a_knock_that_a_controller_answers_is_still_an_upset():
    wanted, pushes, x, u = held(600, 0), np.zeros(600), [0.0], []
    pushes[150:156], pushes[420:423] = 1.2, -1.5
    for target, push in zip(wanted, pushes, strict=True):
        u.append(target - 0.8 * x[-1])
        x.append(run(spring, np.full(2, u[-1]), push, x[-1])[-1])
    assert set(np.flatnonzero(pushes)) <= left_out(fitted(np.array(x[:-1]), np.array(u)))
