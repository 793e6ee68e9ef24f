import os
from dataclasses import replace
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from scipy.linalg import expm

import don_gym
from don_gym import Surrogate
from don_gym.data.sampling import sample_steps, uniform
from don_gym.data.sensors import to_profile
from don_gym.deeponet.architecture import Architecture, Scaling
from don_gym.fitting.assembly import architecture_of, weights_of
from don_gym.fitting.training.field import empty_field
from don_gym.systems import System

os.environ.setdefault("SDL_VIDEODRIVER", "dummy")
os.environ.setdefault("SDL_AUDIODRIVER", "dummy")


@pytest.fixture(scope="session")
def measured():
    """The folder of other people's measurements, which lies beside the checkout."""
    folder = Path(__file__).parents[2] / "shared" / "data"
    if not folder.is_dir():
        pytest.skip("the measured data sets are not beside this checkout")
    return folder


@pytest.fixture
def cli(capsys):
    """Run don-gym in this process; the result has code, out and err."""
    from don_gym.cli.main import main

    def run(*args):
        with pytest.raises(SystemExit) as stop:
            main([str(arg) for arg in args])
        printed = capsys.readouterr()
        return SimpleNamespace(code=stop.value.code or 0, out=printed.out, err=printed.err)

    return run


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


@pytest.fixture(scope="session")
def duffing():
    def field(x, u):
        return x[1], u[0] - x[0] - 0.1 * x[1] - 0.3 * x[0] ** 3

    return System(field, ("x", "v"), ("u",))


@pytest.fixture(scope="session")
def projected():
    """Makes a model that takes each step of exact data whole: random smooth units, and least squares."""

    def project(data, width, terms):
        (count, n), m, longest = data.state.shape, len(data.input_names), data.dt.max()
        shape, u = Architecture(n, m, 1 if data.offsets is None else data.offsets.shape[1]), data.inputs
        if data.offsets is not None:
            u = to_profile(u, data.offsets / data.dt[:, None], shape.sensors).reshape(count, -1)
        free = np.outer([-np.inf, np.inf], np.ones(n))
        field = empty_field(shape, np.ones(shape.features, bool), free, longest, terms)
        if width:
            field = field.widened(width, 1, np.random.default_rng(0))
            field = replace(field, first=0.15 * field.first)
        tau = (data.dt[:, None] / longest) ** np.arange(terms) @ field.trunk.T
        design = (tau[:, :, None] * field.basis(data.state, u)[:, None]).reshape(count, -1)
        out = np.linalg.lstsq(design, (data.next_state - data.state) / data.dt[:, None], rcond=1e-11)[0]
        field = replace(field, out=out.T.reshape(field.out.shape))
        a, ones = architecture_of(field, (), None, None), np.ones(shape.features)
        scaling = Scaling(
            0 * ones, ones, np.zeros(n), np.ones(n), data.state.std(axis=0), np.asarray(longest)
        )
        weights = {name: array[None] for name, array in weights_of(field, a).items()}
        seen = np.hstack([data.state, u[:, :m]])
        domain = np.array([seen.min(axis=0), seen.max(axis=0)])
        return don_gym.Surrogate(
            a, scaling, weights, data.state_names, data.action_names, domain, free, data.state[:256]
        )

    return project


@pytest.fixture(scope="session")
def exact(duffing, projected):
    """A model of the Duffing oscillator whose own error is far below that of any scheme under test."""
    rng = np.random.default_rng(0)
    data = sample_steps(
        duffing, uniform([(-1.5, 1.5)] * 2, 4000, rng), uniform([(-1, 1)], 4000, rng), 0.21, rng
    )
    return projected(data, 100, 7)


def linear_model(a, b, max_step=1.0, disturbances=0, gains=(1.0,), periods=(), **fields):
    """The flow map of dx/dt = a·x + gain·b·u, with one member for each gain. Data lie within ±2."""
    a, b, width = np.array(a, float), np.array(b, float), 10
    (n, m), angles = b.shape, tuple(i for i, period in enumerate(periods) if period)
    turns = {"angles": angles, "ignore": angles, "periods": tuple(filter(None, periods))}
    columns = [i for i in range(n + m) if i not in angles]
    shape = Architecture(n, m, width=1, depth=1, trunk_width=width, basis=len(columns), **turns)
    weights = {name: np.zeros((len(gains), *size)) for name, size in shape.weight_shapes().items()}
    # β is the state and the input, and τ(h) the rows of (exp(h·system) - 1) / h, by least squares.
    weights["branch/out/kernel"][:, 1:] = np.tile(np.eye(len(columns)), n)
    bias, z = np.linspace(-2, 3, width), np.linspace(-1 + 1e-6, 1, 60)[:, None]
    weights["trunk/u/bias"][:], weights["trunk/hidden0/kernel"][:], weights["trunk/hidden0/bias"][:] = (
        40,
        1,
        bias,
    )
    features, steps = np.hstack([np.tanh(z + bias), z, z**0]), max_step * (z[:, 0] + 1) / 2
    for member, gain in enumerate(gains):
        system = np.block([[a, gain * b], [np.zeros((m, n + m))]])
        rates = [((expm(h * system) - np.eye(n + m)) / h)[:n, columns].ravel() for h in steps]
        fitted = np.linalg.lstsq(features, rates)[0]
        weights["trunk/out/kernel"][member], weights["trunk/out/bias"][member] = fitted[:-1], fitted[-1]
    scaling = Scaling(
        np.zeros(len(columns)), np.ones(len(columns)), np.zeros(n), *np.ones((2, n)), np.array(max_step)
    )
    usual = {
        "state_names": tuple(f"x{i}" for i in range(n)),
        "action_names": tuple(f"u{i}" for i in range(m - disturbances)),
        "disturbance_names": tuple(f"d{i}" for i in range(disturbances)),
        "domain": np.outer([-2.0, 2.0], np.ones(n + m)),
        "limits": np.outer([-np.inf, np.inf], np.ones(n)),
        "starts": np.random.default_rng(0).uniform(-1, 1, (32, n)),
    }
    return Surrogate(shape, scaling, weights, **usual | fields)


@pytest.fixture(scope="session")
def linear():
    return linear_model
