"""Other libraries' tools, on our envs and policies."""

import gymnasium as gym
import numpy as np
import pytest
from gymnasium import wrappers
from stable_baselines3 import PPO
from stable_baselines3.common.callbacks import EvalCallback
from stable_baselines3.common.evaluation import evaluate_policy
from stable_baselines3.common.monitor import Monitor
from stable_baselines3.common.vec_env import VecNormalize

from don_gym import agents
from don_gym.envs.sb3 import VecEnv

ID, STILL = "DeepONetPendulum-v0", np.zeros(1, np.float32)


def episode(env, seed=0):
    """Each step's results, with no torque."""
    env.reset(seed=seed)
    steps = [env.step(STILL)]
    while not (steps[-1][2] or steps[-1][3]):
        steps.append(env.step(STILL))
    return steps


def test_record_video(tmp_path):
    tmp_path /= "videos"
    moviepy = pytest.importorskip("moviepy")
    with wrappers.RecordVideo(
        gym.make(ID, render_mode="rgb_array", dt=0.05, horizon=1), str(tmp_path)
    ) as env:
        episode(env)
    with moviepy.VideoFileClip(next(tmp_path.glob("*.mp4"))) as clip:
        assert clip.duration == pytest.approx(1, abs=0.11)
        assert np.abs(clip.get_frame(0).astype(int) - clip.get_frame(0.9)).max() > 100


def test_record_episode_statistics_on_one_env_and_on_many():
    steps = episode(wrappers.RecordEpisodeStatistics(gym.make(ID, horizon=1)))
    total = sum(step[1] for step in steps)
    assert steps[-1][4]["episode"]["r"] == pytest.approx(total) and steps[-1][4]["episode"]["l"] == len(steps)
    envs = wrappers.vector.RecordEpisodeStatistics(gym.make_vec(ID, 3, horizon=1))
    envs.reset(seed=0)
    info = [envs.step(np.zeros((3, 1), np.float32)) for _ in steps][-1][4]
    assert info["_episode"][0] and info["episode"]["r"][0] == pytest.approx(total)


def test_gymnasiums_normalisers():
    plain = np.array([step[0] for step in episode(gym.make(ID))])
    env = wrappers.NormalizeReward(wrappers.NormalizeObservation(gym.make(ID)))
    last, *_, info = episode(env)[-1]
    np.testing.assert_allclose(last, (plain[-1] - plain.mean(axis=0)) / plain.std(axis=0), atol=0.05)
    assert info["t"] == 10

    envs = wrappers.vector.NormalizeReward(wrappers.vector.NormalizeObservation(gym.make_vec(ID, 256)))
    np.testing.assert_allclose(envs.reset(seed=0)[0].std(axis=0), 1, atol=0.01)
    assert np.isfinite(envs.step(np.zeros((256, 1), np.float32))[1]).all()


@pytest.mark.parametrize("algo", ["ppo", "mpc"])
def test_evaluate_policy_takes_our_policies_and_both_kinds_of_env(algo):
    policy = agents.train(ID, algo, steps=None if algo == "mpc" else 100, progress=False)
    single = Monitor(gym.make(ID, horizon=0.5))
    single.reset(seed=3)
    twin = VecEnv(ID, 1, seed=3, horizon=0.5)
    twin.reset()
    (mean, spread), ours = (evaluate_policy(policy, env, 3) for env in (single, twin))
    assert spread > 0 and ours == pytest.approx((mean, spread), rel=1e-4)


@pytest.mark.filterwarnings("ignore:Training and eval env are not of the same type")
@pytest.mark.parametrize("kind", [PPO, agents.SemiMDPPPO])
def test_eval_callback_with_vec_normalize(tmp_path, kind):
    training = VecNormalize(VecEnv(ID, 4, horizon=1))
    testing = VecNormalize(VecEnv("TruePendulum-v0", 2, horizon=1), training=False, norm_reward=False)
    callback = EvalCallback(
        testing, eval_freq=32, log_path=tmp_path, best_model_save_path=tmp_path, verbose=0
    )
    kind("MlpPolicy", training, n_steps=32, n_epochs=1, seed=0, device="cpu").learn(256, callback)
    log = np.load(tmp_path / "evaluations.npz")
    assert log["timesteps"].tolist() == [128, 256] and (log["results"] < 0).all()
    assert kind.load(tmp_path / "best_model.zip", device="cpu").num_timesteps in (128, 256)
    training.save(tmp_path / "statistics")
    restored = VecNormalize.load(tmp_path / "statistics", VecEnv(ID, 4))
    np.testing.assert_array_equal(restored.obs_rms.mean, testing.obs_rms.mean)


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_minaris_collector_keeps_dt(tmp_path, monkeypatch):
    minari = pytest.importorskip("minari")
    monkeypatch.setenv("MINARI_DATASETS_PATH", str(tmp_path))
    collector = minari.DataCollector(gym.make(ID, horizon=1), record_infos=True)
    steps = episode(collector)
    collector.create_dataset("tests/still-v0")
    collector.close()
    dataset = minari.load_dataset("tests/still-v0")
    assert dataset[0].infos["dt"].tolist() == [0, *(step[4]["dt"] for step in steps)]
    assert episode(dataset.recover_environment())[-1][1] == steps[-1][1]
