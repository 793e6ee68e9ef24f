"""Data sets made by Minari's own collector."""

import json
import sys

import gymnasium as gym
import numpy as np
import pytest

from don_gym import read_log
from don_gym.errors import InputError
from don_gym.logs.reader import read_table

minari = pytest.importorskip("minari")
pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


@pytest.fixture(autouse=True)
def store(tmp_path, monkeypatch):
    monkeypatch.setenv("MINARI_DATASETS_PATH", str(tmp_path))


def record(env, lengths=(5, 3), infos=True):
    """A data set, and each step in it as (observation, info, action, next observation, next info)."""
    collector = minari.DataCollector(env, record_infos=infos)
    collector.action_space.seed(0)
    steps = []
    for seed, length in enumerate(lengths):
        before = collector.reset(seed=seed)
        for _ in range(length):
            action = collector.action_space.sample()
            observation, *_, info = collector.step(action)
            steps.append((*before, action, observation, info))
            before = observation, info
    dataset = collector.create_dataset("tests/swing-v0")
    collector.close()
    return dataset, steps


def test_any_env_by_object_folder_or_id(tmp_path):
    dataset, steps = record(gym.make("Pendulum-v1"), infos=False)
    observation, _, action, reached, _ = zip(*steps, strict=True)
    for source in (dataset, tmp_path / "tests/swing-v0", tmp_path / "tests/swing-v0/data", "tests/swing-v0"):
        data = read_log(source, dt=0.05)
        np.testing.assert_array_equal(
            np.c_[data.state, data.action, data.next_state], np.c_[observation, action, reached]
        )
        assert (data.run.tolist(), data.dt.tolist(), data.notes) == ([0] * 5 + [1] * 3, [0.05] * 8, ())
    assert read_log(dataset, dt=1, state=["cos", "sin", "rate"]).state_names == ("cos", "sin", "rate")
    np.testing.assert_array_equal(read_log(dataset, dt=1, state="x2").state, data.state[:, 2:])
    with pytest.raises(InputError, match="--dt"):
        read_log(dataset)


@pytest.mark.parametrize("agent_dt", [False, True])
def test_own_env_gives_physical_inputs_and_its_steps(agent_dt):
    env = gym.make("TruePendulum-v0", dt=(0.001, 0.08), agent_dt=agent_dt)
    _, steps = record(env)
    _, before, action, _, after = zip(*steps, strict=True)
    data = read_log("tests/swing-v0")
    assert data.dt.tolist() == [info["dt"] for info in after] and len(set(data.dt)) == 8
    np.testing.assert_array_equal(data.state, [info["state"] for info in before])
    np.testing.assert_array_equal(data.next_state, [info["state"] for info in after])
    np.testing.assert_allclose(data.action, 2 * np.array(action)[:, :1], atol=1e-6)
    assert (data.state_names, data.limits[:, 1].tolist()) == (env.unwrapped.state_names, [-8, 8])
    assert (data.original.input_limits.tolist(), data.original.dt) == ([[-2], [2]], (0.001, 0.08))


@pytest.mark.parametrize(
    "make",
    [
        lambda: gym.wrappers.RescaleAction(gym.make("TruePendulum-v0"), np.float32(0), np.float32(1)),
        lambda: gym.make("TruePendulum-v0", dt=lambda rng, t: 0.05),
    ],
)
def test_actions_that_cannot_be_mapped_are_refused(make):
    dataset, _ = record(make())
    with pytest.raises(InputError, match="inputs"):
        read_log(dataset)


@pytest.mark.parametrize("env_id", ["Pendulum-v1", "TruePendulum-v0"])
@pytest.mark.parametrize(("wrapper", "setting"), [("RepeatAction", 3), ("StickyAction", 0.5)])
def test_steps_that_are_not_what_the_env_did_are_refused(env_id, wrapper, setting):
    if not hasattr(gym.wrappers, wrapper):
        pytest.skip("this Gymnasium has no such wrapper")
    record(getattr(gym.wrappers, wrapper)(gym.make(env_id), setting))
    with pytest.raises(InputError, match=wrapper):
        read_log("tests/swing-v0", dt=0.05)


def test_what_a_twin_needs_comes_along():
    env = gym.make("CartPole-v1")
    dataset, steps = record(env)
    data = read_log(dataset, dt=0.02)
    assert data.action.ravel().tolist() == [step[2] for step in steps]
    assert (data.reward.tolist(), data.terminated.any()) == ([1] * 8, False)
    np.testing.assert_array_equal(data.starts, [steps[0][0], steps[5][0]])
    assert (data.original.horizon, data.original.dt) == (10, (0.02, 0.02))
    assert (data.original.actions.space, data.original.observations.space) == (
        env.action_space,
        env.observation_space,
    )
    assert read_log([dataset, dataset], dt=0.02).run.max() == 3
    part = read_log(dataset, dt=0.02, disturbance="x0")
    assert (part.reward, part.state_names, part.disturbance.tolist()) == (
        None,
        ("x1", "x2", "x3"),
        data.state[:, :1].tolist(),
    )
    table = read_table(dataset, dt=0.02)
    assert (len(table), table.restarts) == (10, (6,))


def test_absent_or_incomplete_sets(tmp_path, monkeypatch):
    with pytest.raises(InputError, match="Nothing is downloaded"):
        read_log("tests/swing-v0")
    record(gym.make("Pendulum-v1"))
    path = tmp_path / "tests/swing-v0/data/metadata.json"
    path.write_text(
        json.dumps({k: v for k, v in json.loads(path.read_text()).items() if k != "action_space"})
    )
    with pytest.raises(InputError, match="action spaces"):
        read_log("tests/swing-v0", dt=1)
    monkeypatch.setitem(sys.modules, "minari", None)
    with pytest.raises(InputError, match=r"don_gym\[minari\]"):
        read_log("tests/swing-v0", dt=1)
