"""Linear systems of many modes, against their matrix exponentials."""

import numpy as np
import pytest
from scipy.linalg import block_diag, expm

from don_gym import Transitions, fit, load
from don_gym.data.record import Record
from don_gym.deeponet.architecture import Architecture
from don_gym.fitting.selection.subspace import subspace
from don_gym.fitting.training.field import empty_field
from don_gym.fitting.training.step_size import with_any_step

SPEEDS = np.linspace(0.4, 2.4, 7)
A = block_diag(*([[-0.06, w], [-w, -0.06]] for w in SPEEDS))
B, C = np.tile([[0.0], [1.0]], (7, 1)), np.tile([1.0, 0.0], 7)


def held(a, b, h):
    return expm(h * np.block([[a, b], [np.zeros((b.shape[1], sum(b.shape)))]]))[: len(a)]


def response(u, h):
    step, x = held(A, B, h), [np.zeros(len(A))]
    for row in u[:-1]:
        x.append(step @ np.append(x[-1], row))
    return (np.array(x) @ C)[:, None]


@pytest.mark.parametrize("members", [1, pytest.param(2, marks=pytest.mark.slow)])
def test_seven_modes_behind_one_sensor_at_the_logs_step_and_at_others(members, tmp_path):
    rng = np.random.default_rng(0)
    u = rng.standard_normal((1500, 1))
    y = response(u, 1.0) + 0.03 * rng.standard_normal(u.shape)
    model = fit(
        Transitions(y[:-1], u[:-1], 1.0, y[1:]), history="auto", members=members, iterations=6, progress=False
    )
    model = load(model.save(tmp_path / "modes.safetensors"))
    assert model.hidden >= 13
    for h in (1.0, 0.4, 1.7):
        u = rng.standard_normal((150, 1))
        expected = response(u, h)
        rest = model.warm_up(np.zeros(50), np.zeros(50), np.arange(50))
        found = model.rollout(rest, u[:-1], h * np.arange(len(u)))[:, :1]
        assert np.std(found - expected) < 0.03 * expected.std()


def test_a_subspace_finds_an_unstable_pole_under_feedback():
    rng, x, rows = np.random.default_rng(0), np.zeros(2), []
    for noise, dither in rng.standard_normal((4000, 2)):
        rows.append((y := x[0] + 0.05 * noise, u := dither - 0.5 * y))
        x = np.array([1.05 * x[0] + 0.5 * x[1], 0.4 * x[1] + u])
    y, u = np.hsplit(np.array(rows), 2)
    log = Record(y, u, np.append(np.ones(len(y) - 1), 0))
    space = subspace(log, log.runs, 10, 1e-8)
    before, after = space.states[..., :2]
    weights = np.linalg.lstsq(np.c_[before, u[space.rows], space.surprise], after)[0]
    np.testing.assert_allclose(np.sort(np.linalg.eigvals(weights[:2])), [0.4, 1.05], atol=0.02)


@pytest.mark.parametrize("h", [0.01, 0.3, 1.0])
def test_whole_steps_are_filled_in_as_the_flow_that_gives_them(h):
    n, rng = len(A), np.random.default_rng(0)
    shape, limits = Architecture(n, 1), np.outer([-np.inf, np.inf], np.ones(n))
    field = empty_field(shape, np.ones(n + 1, bool), limits, 1.0, 1)
    field.out[:, :-1] = held(A, B, 1.0) - np.eye(n, n + 1)
    x, u = rng.standard_normal((40, n)), rng.standard_normal((40, 1))
    steps = Record(x.repeat(2, axis=0), u.repeat(2, axis=0), np.tile([h, 0], len(x)))
    reached = with_any_step(field, 1.0, x, u).simulate(steps, steps.runs, x)[1::2]
    np.testing.assert_allclose(reached, np.c_[x, u] @ held(A, B, h).T, atol=1e-4 * h)
