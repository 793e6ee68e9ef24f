"""Data sets made by Minari's own collector."""

import json
import sys

import gymnasium as gym
import numpy as np
import pytest

from don_gym import read_log
from don_gym.errors import InputError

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
