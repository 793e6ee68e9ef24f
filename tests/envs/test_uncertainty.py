"""Ensembles. examples/uncertainty.py, run by tests/manual, has them rank errors and stop exploits."""

from dataclasses import replace

import gymnasium as gym
import jax
import numpy as np
import pytest

import don_gym
from don_gym.envs import jax as jax_env

ID, FAR, PUSH = "DeepONetPendulum-v0", np.array([2.0, 7.5]), np.array([0.5], np.float32)


@pytest.fixture(scope="module")
def ensemble():
    """The shipped pendulum, three times, with its last layer disturbed."""
    model, rng = don_gym.load("pendulum"), np.random.default_rng(0)
    weights = {name: np.repeat(array, 3, axis=0) for name, array in model.weights.items()}
    weights["branch/out/kernel"] *= rng.normal(1, 0.02, weights["branch/out/kernel"].shape)
    return replace(model, weights=weights)


def step_far(**arguments):
    env = gym.make(ID, dt=0.05, **arguments)
    env.reset(options={"state": FAR})
    return env.step(PUSH)


def test_it_steps_as_the_mean_of_its_members_and_doubts_as_their_spread(ensemble, tmp_path):
    model = don_gym.load(ensemble.save(tmp_path / "model"))
    members = [replace(model, weights={k: w[i : i + 1] for k, w in model.weights.items()}) for i in range(3)]
    x = np.random.default_rng(0).uniform(-3, 3, (20, 2))
    each = np.array([member.step(x, 1.0, 0.05) for member in members])
    np.testing.assert_allclose(model.step(x, 1.0, 0.05), each.mean(axis=0), atol=1e-8)
    spread = np.sqrt(np.mean(each.var(axis=0) / model.scaling.spread**2, axis=1))
    np.testing.assert_allclose(model.uncertainty(x, 1.0, 0.05), spread, rtol=1e-4)


def test_envs_report_penalise_and_truncate_on_it(ensemble):
    doubt = float(ensemble.uncertainty(FAR, 1.0, 0.05))
    _, reward, _, truncated, info = step_far(model=ensemble)
    assert info["uncertainty"] == pytest.approx(doubt, rel=1e-3) and not truncated
    penalised = step_far(model=ensemble, uncertainty_penalty=100)[1]
    assert reward - penalised == pytest.approx(100 * doubt, rel=1e-3)
    assert [step_far(model=ensemble, uncertainty_limit=k * doubt)[3] for k in (0.9, 1.1)] == [True, False]

    env = jax_env.make(ID, model=ensemble, dt=0.05, uncertainty_penalty=100)
    stepped = jax.jit(env.step)(env.reset(jax.random.key(0), FAR)[0], PUSH)
    assert float(stepped[2]) == pytest.approx(penalised, rel=1e-4)


def test_one_network_has_none():
    assert "uncertainty" not in step_far()[4]
    with pytest.raises(don_gym.InputError, match="members=5"):
        gym.make(ID, uncertainty_penalty=1)
