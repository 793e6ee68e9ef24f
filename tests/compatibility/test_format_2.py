"""Files of format 2, which never change, and what they gave when they were saved."""

import json
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest

import don_gym
from don_gym import agents

FOLDER = Path(__file__).with_name("format_2")
EXPECTED = json.loads((FOLDER / "expected.json").read_text())


def test_a_log_with_a_disturbance_and_its_model():
    data = don_gym.Transitions.load(FOLDER / "data.safetensors")
    model = don_gym.load(FOLDER / "model.safetensors")
    sums = [array.sum() for array in (data.state, data.action, data.disturbance, data.dt, data.next_state)]
    np.testing.assert_allclose(sums, EXPECTED["data_sums"], rtol=1e-12)
    assert model.disturbance_names == data.disturbance_names == ("outside",)
    state = model.warm_up(data.state[:30], data.inputs[:30], 2.0 * np.arange(30))
    np.testing.assert_allclose(state, EXPECTED["warm_up"], rtol=1e-6)
    np.testing.assert_allclose(model.step(state, [40, 9], 3), EXPECTED["step"], rtol=1e-6)
    assert model.noise["sensor"].tolist() == EXPECTED["sensor_noise"]


@pytest.mark.parametrize("algo", ["svg", "mpc", "pid"])
def test_policies_for_set_points(algo):
    controller = agents.Controller(agents.load(FOLDER / algo), inputs={"valve": 40})
    actions = [controller.step(2 * k, {"T": 22 + 0.1 * k, "outside": 10}, {"T": 24}) for k in range(4)]
    assert [action["valve"] for action in actions] == pytest.approx(EXPECTED["actions"][algo], rel=1e-3)


def test_an_envs_steps_and_its_twin():
    data = don_gym.Transitions.load(FOLDER / "env_data.safetensors")
    assert (data.reward.sum(), data.terminated.sum()) == (200, EXPECTED["ends"])
    env = gym.make("DeepONet-v0", model=don_gym.load(FOLDER / "twin.safetensors"))
    assert env.action_space == gym.spaces.Discrete(2)
    env.reset(seed=0)
    steps = [env.step(1) for _ in range(EXPECTED["twin_steps"])]
    assert [step[2] for step in steps] == [False] * (len(steps) - 1) + [True]
    np.testing.assert_allclose(steps[-1][0], EXPECTED["twin_observation"], atol=1e-4)
