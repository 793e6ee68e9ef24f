import gymnasium as gym
import numpy as np
import pytest
import torch

import don_gym
from don_gym.systems import System


@pytest.fixture(scope="session")
def integrator():
    """dx/dt = u at a cost of x² + u², in units far from 1. Its best return from x is -x² (in those units)."""
    size = 1000.0
    system = System(lambda x, u: [size * u[0]], ("level",), ("flow",))
    task = don_gym.Task(
        lambda x, u: -((x[0] / size) ** 2 + u[0] ** 2),
        horizon=8,
        dt=(0.05, 0.15),
        start=(-size, size),
        action_limits=(-2, 2),
    )
    return {"model": system, "task": task}


@pytest.fixture(scope="session")
def play():
    """One episode of a plain Gymnasium loop: its return and its steps."""

    def run(env, policy, seed=0, **options):
        env = gym.make(env) if isinstance(env, str) else env
        seen, memory, rewards, over = env.reset(seed=seed, options=options or None)[0], None, [], False
        while not over:
            action, memory = policy.predict(seen, memory, deterministic=True)
            seen, reward, terminated, truncated, _ = env.step(action)
            rewards.append(reward)
            over = terminated or truncated
        return float(np.sum(rewards)), len(rewards)

    return run


@pytest.fixture(autouse=True)
def one_thread():
    before = torch.get_num_threads()
    torch.set_num_threads(1)
    yield
    torch.set_num_threads(before)
