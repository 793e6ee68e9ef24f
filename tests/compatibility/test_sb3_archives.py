"""Stable-Baselines3 names classes by their module. Version 0.1.0 saved these files: never remake them."""

import json
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest

from don_gym import agents

FOLDER = Path(__file__).with_name("sb3_archives")
EXPECTED = json.loads((FOLDER / "expected.json").read_text())


class Timed(gym.Wrapper):
    def step(self, action):
        return *self.env.step(action)[:4], {"dt": 0.1}


# Stable-Baselines3 only warns of a class that it cannot find.
@pytest.mark.filterwarnings("error:Could not deserialize")
@pytest.mark.parametrize("name", ["SAC", "TD3", "PPO"])
def test_a_released_agent_acts_as_before_and_goes_on_learning(name):
    env = Timed(gym.make("Pendulum-v1"))
    agent = getattr(agents, f"SemiMDP{name}").load(FOLDER / f"{name.lower()}.zip", env)
    action = agent.predict(np.array([0.6, 0.8, -1.0]), deterministic=True)[0]
    np.testing.assert_allclose(action, EXPECTED[name]["action"], rtol=1e-5)
    if name == "SAC":
        agent.load_replay_buffer(FOLDER / "sac_buffer.pkl")
        assert agent.replay_buffer.dts.sum() == pytest.approx(EXPECTED["buffer_seconds"])
    agent.learn(16, reset_num_timesteps=False)
    assert (agent.num_timesteps, agent.gamma, agent.reference_dt) == (48, 0.9, EXPECTED[name]["reference_dt"])
    assert agent.predict(np.array([0.6, 0.8, -1.0]), deterministic=True)[0] != action
