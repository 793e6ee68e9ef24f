"""Machines of which only positions are read, against SciPy's integrators."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.signal import lsim

from don_gym import Transitions, fit
from don_gym.deeponet.architecture import Architecture
from don_gym.fitting.preparation import prepare
from don_gym.fitting.procedure import Settings, _search
from don_gym.fitting.selection.candidate import Candidate, simplest
from don_gym.fitting.selection.linear import linear_model, one_more_state
from don_gym.fitting.selection.speeds import with_speeds
from don_gym.fitting.selection.structure import rate_pairs

FORCES = np.random.default_rng(0).uniform(-1, 1, (100, 1)).repeat(8, axis=0)


def log(y, dt):
    y = y + 0.003 * y.std() * np.random.default_rng(1).standard_normal(y.shape)
    return Transitions(y[:-1, None], FORCES[:-1], dt, y[1:, None], run=np.zeros(len(y) - 1, int))


@pytest.mark.parametrize(("read", "pairs"), [("position", [(0, 1)]), ("speed", None)])
def test_a_hidden_state_becomes_the_rate_of_a_position_but_not_of_a_speed(read, pairs):
    plant = [1, 0] if read == "speed" else [1], [1, 0.5, 2]
    prepared = prepare(
        log(lsim(plant, FORCES, 0.2 * np.arange(800), interp=False)[1], 0.2), Architecture(1, 1), True
    )
    search = _search(Settings("auto", 1, None, None, None, 0), 20, len, prepared, np.ones(800, bool))
    linear = one_more_state(search, linear_model(search))
    tied = with_speeds(search, linear, [])
    assert (tied and rate_pairs(tied.field)) == pairs
    assert (tied or linear).error < 0.01


def test_a_model_names_the_hidden_state_that_is_a_speed():
    _, y, x = lsim(
        ([[0, 1], [-2, -0.5]], [[0], [1]], [[1, 0]], 0), FORCES, 0.2 * np.arange(800), interp=False
    )
    model = fit(log(y, 0.2), history="auto", progress=False)
    assert "hidden1 is the rate of change of x0, up to its unit." in model.held_out["found"]
    states = np.array(
        [
            model.warm_up(y[k : k + 50, None], FORCES[k : k + 50], 0.2 * np.arange(50))
            for k in range(0, 700, 20)
        ]
    )
    assert np.corrcoef(states[:, 1], x[49:749:20, 1])[0, 1] > 0.9999


@pytest.mark.parametrize(("outputs", "kept"), [(1, 0), (2, 0), (8, 4)])
def test_states_that_each_serve_one_of_many_outputs_need_to_save_less_of_their_mean_error(outputs, kept):
    errors = np.ones((1, 3, outputs))
    assert simplest([Candidate([], 0, errors, score=0), Candidate([], 4, errors, score=-0.1)]).hidden == kept


@pytest.mark.slow
def test_a_slides_friction_is_learned_from_its_positions():
    def rates(_, x, force):
        return [x[1], force - 0.5 * x[1] - 0.3 * np.tanh(10 * x[1])]

    x = [np.zeros(2)]
    for force in FORCES[:-1, 0]:
        x.append(solve_ivp(rates, (0, 0.1), x[-1], args=(force,), rtol=1e-9).y[:, -1])
    model = fit(log(np.array(x)[:, 0], 0.1), history="auto", progress=False)
    start = model.warm_up(np.zeros((50, 1)), np.zeros((50, 1)), 0.1 * np.arange(50))
    for force in (0.2, 0.5, -0.7):
        ahead = model.rollout(start, np.full((15, 1), force), 0.1 * np.arange(16))
        true = solve_ivp(rates, (0, 1.5), [0, 0], args=(force,), rtol=1e-9).y[0, -1]
        assert ahead[-1, 0] == pytest.approx(true, abs=0.015)
