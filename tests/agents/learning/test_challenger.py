"""Linear rivals of the actor, on a swing that pays only for being pumped."""

import gymnasium as gym
import numpy as np
import pytest
from scipy.linalg import expm

from don_gym import agents

FLOW = expm(0.1 * np.array([[0, 1, 0], [-1, -0.2, 1], [0, 0, 0]]))[:2]


class Swing(gym.Env):
    """A damped oscillator that earns the square of its position. A steady push earns 1, and resonance 20."""

    observation_space, action_space = gym.spaces.Box(-20, 20, (2,)), gym.spaces.Box(-1, 1, (1,))
    dt, taken = 0.1, 0

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.x, self.age = self.np_random.uniform(-0.1, 0.1, 2), 0
        return self.x.astype(np.float32), {}

    def step(self, action):
        before, self.x = self.x, FLOW @ np.append(self.x, action)
        self.age, self.taken = self.age + 1, self.taken + 1
        return self.x.astype(np.float32), (before[0] ** 2 + self.x[0] ** 2) / 2, False, self.age == 400, {}


@pytest.mark.slow
def test_a_rival_takes_over_from_an_actor_that_learns_nothing(tmp_path):
    settings = {"rounds": 8, "steps": 1, "learning_rate": 1e-9, "progress": False, "out": tmp_path}
    env = gym.wrappers.TimeLimit(Swing(), 400)
    agents.learn(env, 4000, **settings)
    assert env.unwrapped.taken == 4000
    policy, seen, rewards = agents.load(tmp_path), env.reset(seed=0)[0], []
    for _ in range(400):
        seen, reward, *_ = env.step(policy.predict(seen, deterministic=True)[0])
        rewards.append(reward)
    assert np.mean(rewards[-125:]) > 5
