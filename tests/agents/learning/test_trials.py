"""The last true steps choose among the actors, on a tank whose level should be 2."""

import gymnasium as gym
import numpy as np
import pytest

import don_gym
from don_gym.agents.learning import trials
from don_gym.agents.learning.budget import Budget
from don_gym.agents.learning.journal import Journal
from don_gym.agents.learning.true_env import TrueEnv
from don_gym.agents.policies.actor import Actor

TASK = don_gym.Task(lambda x, u: -((x[0] - 2) ** 2), dt=0.1, start=(1.9, 2.1), horizon=10)


class Tank(gym.Env):
    """dx/dt = gain * u - x."""

    observation_space, action_space, dt = gym.spaces.Box(-20, 20, (1,)), gym.spaces.Box(0, 4, (1,)), 0.1

    def __init__(self, gain):
        self.gain = gain

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.x, self.age = self.np_random.uniform(1.9, 2.1, 1), 0
        return self.x.astype(np.float32), {}

    def step(self, action):
        self.x, self.age = self.gain * action + (self.x - self.gain * action) * np.exp(-0.1), self.age + 1
        return self.x.astype(np.float32), -0.1 * float(self.x[0] - 2) ** 2, False, self.age == 100, {}


def steady(inflow):
    layer = np.zeros((1, 1)), np.arctanh([inflow / 2 - 1])
    return Actor((layer,), "tanh", True, 1, np.zeros(1), np.ones(1), 10.0)


@pytest.mark.parametrize(
    ("gain", "steps", "inflow", "agrees"),
    [(2, 600, 1, True), (1, 600, 4 / 3, True), (1, 300, 1, False)],
    ids=["a right model", "a wrong one", "no room for a second trial"],
)
def test_an_actor_that_breaks_its_promise_gives_way(gain, steps, inflow, agrees):
    """The model has a gain of 2. Under an inflow of 4/3, the level is 2/3 off at either gain."""
    model = don_gym.fit(don_gym.collect(Tank(2), 200, seed=0), progress=False)
    true_env, actors = TrueEnv(Tank(gain), TASK, 0), {each: steady(each) for each in (4 / 3, 1, 3)}
    budget = Budget(true_env, Journal(None, {}), steps, 0, lambda *_: None)
    seen = Budget(true_env, Journal(None, {}), 100, 0, lambda *_: None).spend(100, lambda _: np.zeros(1), 100)
    actor, trial = trials.winner(budget, true_env.setup(model, seen), list(actors.values()))
    assert (actor is actors[inflow], trial["agree"], budget.spent) == (True, agrees, steps)
