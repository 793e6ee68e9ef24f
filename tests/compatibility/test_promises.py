"""What users may rely on from one release to the next. Never remake the files in format_1."""

import json
import shutil
from importlib import import_module
from pathlib import Path

import numpy as np
import pytest
from safetensors import safe_open
from safetensors.numpy import load_file, save_file

import don_gym
from don_gym import agents

FOLDER = Path(__file__).with_name("format_1")
EXPECTED = json.loads((FOLDER / "expected.json").read_text())
OPEN = {"data": don_gym.Transitions.load, "model": don_gym.load, "policy": agents.load}
PUBLIC = {
    "don_gym": "InputError Surrogate Tableau Task Transitions collect fit load read_log",
    "don_gym.agents": "Controller Policy SemiMDPPPO SemiMDPSAC SemiMDPTD3 compare learn load train",
    "don_gym.envs.jax": "EnvState JaxEnv make",
    "don_gym.envs.sb3": "VecEnv",
    "don_gym.studies": "Effort ErrorBounds Fnn Orbit error_bounds fit_fnn follow_orbit "
    "relative_error reproduce",
    "don_gym.systems": "CARTPOLE LORENZ PENDULUM PREDATOR_PREY System",
}


def test_data_and_a_model_of_format_1():
    data, model = (OPEN[kind](FOLDER / f"{kind}.safetensors") for kind in ("data", "model"))
    sums = [array.sum() for array in (data.state, data.action, data.dt, data.next_state)]
    np.testing.assert_allclose(sums, EXPECTED["data_sums"], rtol=1e-12)
    assert (data.state_names, data.action_names, set(data.run)) == (("angle",), ("torque",), {0})
    state = model.warm_up(data.state[:10], data.action[:10], np.append(0, np.cumsum(data.dt[:9])))
    np.testing.assert_allclose(state, EXPECTED["warm_up"], rtol=1e-6)
    np.testing.assert_allclose(model.step(state, 0.3, 0.2), EXPECTED["step"], rtol=1e-6)
    assert model.held_out["rmse"] == EXPECTED["held_out_rmse"]


def test_a_policy_of_format_1():
    policy = agents.load(FOLDER)
    np.testing.assert_allclose(
        policy.predict([0.6, 0.8, -1.0], None, None, True)[0], EXPECTED["action"], 1e-5
    )
    assert (policy.env_kwargs["dt"], policy.env_kwargs["switch_cost"]) == ((0.05, 0.5), 0.5)
    found = agents.compare(policy, "Pendulum", 3).summary["true"]["mean"]
    assert found == pytest.approx(EXPECTED["true_return"], rel=1e-3)


@pytest.mark.parametrize("kind", OPEN)
def test_a_newer_file_asks_for_an_upgrade(tmp_path, kind):
    path = shutil.copy(FOLDER / f"{kind}.safetensors", tmp_path)
    with safe_open(path, "np") as file:
        marks = file.metadata()
    save_file(load_file(path), path, marks | {"format_version": "1000"})
    with pytest.raises(don_gym.InputError, match="upgrade"):
        OPEN[kind](path)


@pytest.mark.parametrize("name", PUBLIC)
def test_the_public_names_are_kept_and_documented(name):
    module, manual = import_module(name), (Path(__file__).parents[2] / "docs" / "api.md").read_text()
    assert module.__all__ == PUBLIC[name].split()
    assert all(getattr(module, each).__doc__ and f"`{each}" in manual for each in module.__all__)
