from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from scipy.linalg import expm

import don_gym

# A heater warms a block, which warms the sensor: the block's temperature is the hidden state.
A, B = np.array([[-0.5, 0.5], [0.2, -0.4]]), np.array([[0.0], [0.6]])


def linear_log(rows, seed=0, a=A, b=B, step=0.25, jitter=0.0, noise=0.003, start=None):
    """An exact run of dx/dt = a·x + b·u under held inputs: times, states, inputs, readings."""
    rng = np.random.default_rng(seed)
    n, m = b.shape
    dt = step * (1 + jitter * rng.integers(-2, 3, rows - 1) / 2)
    u = rng.uniform(-1, 1, (rows, m))[np.arange(rows) // min(12, rows // 6)]
    maps = {h: expm(h * np.block([[a, b], [np.zeros((m, n + m))]]))[:n] for h in np.unique(dt)}
    x = np.empty((rows, n))
    x[0] = rng.uniform(-0.5, 0.5, n) if start is None else start
    for k, h in enumerate(dt):
        x[k + 1] = maps[h] @ np.append(x[k], u[k])
    return SimpleNamespace(t=np.append(0, dt.cumsum()), x=x, u=u, y=x + noise * rng.standard_normal(x.shape))


def frame(log):
    return pd.DataFrame({"t": log.t, "sensor": log.y[:, 0], "block": log.y[:, 1], "heat": log.u[:, 0]})


@pytest.fixture(scope="session")
def heater():
    return SimpleNamespace(log=linear_log, frame=frame, a=A, b=B)


@pytest.fixture(scope="session")
def hidden_model():
    """Fitted to the sensor alone, on jittered runs of unequal length."""
    logs = [frame(linear_log(rows, seed, jitter=0.3)) for seed, rows in enumerate((420, 150, 9))]
    data = don_gym.read_log(logs, time="t", state="sensor", action="heat")
    return don_gym.fit(data, history="auto", iterations=12, progress=False)


@pytest.fixture(scope="session")
def full_model():
    data = don_gym.read_log(frame(linear_log(400)), dt=0.25, state=["sensor", "block"], action="heat")
    return don_gym.fit(data, iterations=8, progress=False)
