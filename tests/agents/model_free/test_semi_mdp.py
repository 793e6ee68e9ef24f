"""The agents' arithmetic, against sums worked out from each env's own diary of its steps."""

import math
from functools import partial
from types import SimpleNamespace

import gymnasium as gym
import numpy as np
import pytest
import torch
from stable_baselines3 import PPO, SAC, TD3
from stable_baselines3.common.buffers import ReplayBuffer
from stable_baselines3.common.vec_env import DummyVecEnv, VecNormalize

from don_gym import InputError
from don_gym.agents import SemiMDPPPO, SemiMDPSAC, SemiMDPTD3

OFF = {"buffer_size": 1000, "learning_starts": 20, "batch_size": 16}
ON = {"n_steps": 16, "batch_size": 16, "n_epochs": 1}
ALL = [(SemiMDPSAC, SAC, OFF), (SemiMDPTD3, TD3, OFF), (SemiMDPPPO, PPO, ON)]


def small():
    # Fresh each time, since the agents write into policy_kwargs.
    return {"policy_kwargs": {"net_arch": [16]}, "seed": 0, "device": "cpu"}


class Diary(gym.Env):
    """Its observation names the env and the moment. Steps, rewards and ends are random."""

    observation_space = gym.spaces.Box(0, 100, (2,), np.float32)
    action_space = gym.spaces.Box(-1, 1, (1,), np.float32)

    def __init__(self, name, dt=None, rate=0.0):
        self.name, self.dt, self.rate = name, dt, rate
        self.rng, self.moment, self.steps = np.random.default_rng(name), 0, []

    def _next(self):
        self.moment += 1
        self.seen = np.array([self.name, self.moment / 64], np.float32)
        return self.seen

    def reset(self, *, seed=None, options=None):
        return self._next(), {}

    def step(self, action):
        dt, reward, end = self.rng.uniform(0.02, 0.3) * (1 + self.name), self.rng.normal(), self.rng.uniform()
        dt, before, terminated, truncated = self.dt or dt, self.seen, end < 0.1, end > 0.85
        self.steps.append(
            SimpleNamespace(
                before=before, after=self._next(), dt=dt, reward=reward, terminated=terminated, cut=truncated
            )
        )
        return self.seen, reward, terminated, truncated, {"dt": dt, "discount": math.exp(-self.rate * dt)}


def diaries(**arguments):
    return DummyVecEnv([partial(Diary, name, **arguments) for name in range(3)])


def rest_of_episode(steps):
    ends = [i for i, step in enumerate(steps) if step.terminated or step.cut]
    return steps[: ends[0] + 1] if ends else steps


@pytest.mark.parametrize("kind", [SemiMDPSAC, SemiMDPTD3])
@pytest.mark.parametrize(("n_steps", "buffer_size"), [(1, 1000), (4, 1000), (4, 45)])
def test_replay_samples_are_discounted_by_their_own_envs_time(kind, n_steps, buffer_size):
    envs, rate = diaries(rate=0.4), 0.4 - math.log(0.9) / 0.1
    timing = {"gamma": 0.9, "reference_dt": 0.1, "n_steps": n_steps}
    agent = kind("MlpPolicy", envs, buffer_size=buffer_size, learning_starts=999, **timing, **small())
    batch = agent.learn(120).replay_buffer.sample(300)
    for seen, _, after, done, reward, discount, duration in zip(*batch, strict=True):
        steps = envs.envs[int(seen[0])].steps
        first = [step.before[1] for step in steps].index(seen[1].item())
        steps = rest_of_episode(steps[first : first + n_steps])
        t = np.cumsum([0, *(step.dt for step in steps)])
        total = sum(math.exp(-rate * t[i]) * step.reward for i, step in enumerate(steps))
        expected = (total, math.exp(-rate * t[-1]), t[-1] / len(steps) / 0.1, int(steps[-1].terminated))
        assert [x.item() for x in (reward, discount, duration, done)] == pytest.approx(expected, abs=1e-5)
        assert after.tolist() == steps[-1].after.tolist()


def test_advantages_are_forward_sums_over_elapsed_time():
    envs, rate, fading = diaries(rate=0.4), 0.4 - math.log(0.9) / 0.1, -math.log(0.8) / 0.1
    timing = {"gamma": 0.9, "gae_lambda": 0.8, "reference_dt": 0.1}
    agent = SemiMDPPPO("MlpPolicy", envs, learning_rate=0.0, **timing, **ON, **small()).learn(2 * 48)

    def value(observation):
        return agent.policy.predict_values(torch.tensor(observation[None])).item()

    expected, rollouts = [], [env.steps[16:] for env in envs.envs]
    for steps in rollouts:
        for first in range(16):
            t = advantage = 0.0
            for step in rest_of_episode(steps[first:]):
                later = 0 if step.terminated else math.exp(-rate * step.dt) * value(step.after)
                advantage += math.exp(-(rate + fading) * t) * (step.reward + later - value(step.before))
                t += step.dt
            expected.append(advantage)
    assert all(any(getattr(s, end) for steps in rollouts for s in steps) for end in ("cut", "terminated"))
    np.testing.assert_allclose(agent.rollout_buffer.advantages.ravel(), expected, atol=1e-5)


def test_sac_pays_entropy_by_the_second():
    envs = diaries()
    agent = SemiMDPSAC("MlpPolicy", envs, gamma=0.9, reference_dt=0.1, **OFF, **small()).learn(30)
    batch = agent.replay_buffer.sample(50)
    torch.manual_seed(1)
    targets = agent._targets(batch, torch.tensor(0.7)).ravel()
    torch.manual_seed(1)
    actions, log_probs = agent.actor.action_log_prob(batch.next_observations)
    values = torch.minimum(*agent.critic_target(batch.next_observations, actions))
    for seen, target, value, log_prob in zip(batch.observations, targets, values, log_probs, strict=True):
        (step,) = (step for step in envs.envs[int(seen[0])].steps if step.before[1] == seen[1].item())
        later = 0.9 ** (step.dt / 0.1) * (value.item() - 0.7 * step.dt / 0.1 * log_prob.item())
        assert target.item() == pytest.approx(step.reward + later * (not step.terminated), abs=1e-3)


@pytest.mark.parametrize(
    ("kind", "stock", "settings"),
    [*ALL, (SemiMDPSAC, SAC, OFF | {"ent_coef": 0.3}), (SemiMDPSAC, SAC, OFF | {"use_sde": True})],
)
def test_with_steps_of_one_length_they_learn_what_the_stock_agents_do(kind, stock, settings):
    weights = []
    for algorithm in (kind, stock):
        agent = algorithm("MlpPolicy", diaries(dt=0.25), **settings, **small())
        start = torch.nn.utils.parameters_to_vector(agent.policy.parameters()).detach()
        weights.append(torch.nn.utils.parameters_to_vector(agent.learn(90).policy.parameters()).detach())
    assert (weights[1] - start).abs().max() > 1e-3
    np.testing.assert_allclose(*weights, atol=2e-5)


@pytest.mark.parametrize(("kind", "stock", "settings"), ALL)
def test_the_reference_step_settles_and_survives_saving(kind, stock, settings, tmp_path):
    envs = diaries()
    agent = kind("MlpPolicy", VecNormalize(envs), **settings, **small()).learn(48)
    before_update = 16 if kind is SemiMDPPPO else 7
    mean = np.mean([step.dt for env in envs.envs for step in env.steps[:before_update]])
    agent.save(tmp_path / "agent")
    loaded = kind.load(tmp_path / "agent", diaries(dt=5.0))
    assert loaded.predict(np.ones(2), deterministic=True) == agent.predict(np.ones(2), deterministic=True)
    assert loaded.learn(48).reference_dt == pytest.approx(mean)


@pytest.mark.parametrize(("kind", "stock", "settings"), ALL)
def test_observations_may_be_dictionaries(kind, stock, settings):
    space = gym.spaces.Dict(seen=Diary.observation_space)
    env = gym.wrappers.TransformObservation(Diary(0, dt=0.5), lambda seen: {"seen": seen}, space)
    assert kind("MultiInputPolicy", env, **settings, **small()).learn(32).reference_dt == 0.5


@pytest.mark.parametrize(("kind", "stock", "settings"), ALL)
def test_an_env_without_dt_is_refused(kind, stock, settings):
    with pytest.raises(InputError, match=r"info\['dt'\]"):
        kind("MlpPolicy", "Pendulum-v1", **settings, **small()).learn(5)


def test_settings_that_would_lose_time_are_refused():
    for mistake in ({"replay_buffer_class": ReplayBuffer}, {"reference_dt": 0}):
        with pytest.raises(InputError, match="dt"):
            SemiMDPTD3("MlpPolicy", diaries(), **mistake)


@pytest.mark.parametrize(("kind", "stock", "settings"), ALL)
def test_stock_agents_run_on_the_envs_as_they_are(kind, stock, settings):
    assert stock("MlpPolicy", "DeepONetPendulum-v0", **settings, **small()).learn(32).num_timesteps == 32


class Repeat(gym.Wrapper):
    def step(self, action):
        first = self.env.step(action)
        return first if first[2] or first[3] else self.env.step(action)


@pytest.mark.skipif(not hasattr(gym.wrappers, "RepeatAction"), reason="needs a newer Gymnasium")
@pytest.mark.parametrize(("kind", "settings"), [(SemiMDPTD3, OFF), (SemiMDPPPO, ON)])
def test_a_repeated_step_is_discounted_over_its_whole_length(kind, settings):
    def timing(env):
        agent = kind("MlpPolicy", env, **settings, **small()).learn(16)
        buffer = getattr(agent, "replay_buffer", None) or agent.rollout_buffer
        return buffer.dts[:16, 0], buffer.env_discounts[:16, 0]

    repeat = partial(gym.wrappers.RepeatAction, num_repeats=4)
    for wrapper in (repeat, Repeat):
        dts, discounts = timing(wrapper(gym.make("TruePendulum-v0", horizon=0.5, discount_rate=2)))
        assert np.isclose(dts.cumsum()[:, None], [0.5, 1.0]).any(axis=0).all()
        np.testing.assert_allclose(discounts, np.exp(-2 * dts))
    assert timing(repeat(Diary(0, dt=0.1)))[0] == pytest.approx(0.4)
    with pytest.raises(InputError, match=r"info\['t'\]"):
        kind("MlpPolicy", gym.wrappers.RepeatAction(Diary(0), 2), **settings, **small()).learn(16)


def test_the_agents_own_settings_reach_its_buffer_and_outlast_a_loaded_one(tmp_path):
    SemiMDPSAC("MlpPolicy", diaries(), gamma=0.5, reference_dt=9, **OFF).learn(9).save_replay_buffer(
        tmp_path / "b"
    )
    agent = SemiMDPTD3(
        "MlpPolicy", diaries(), gamma=0.9, reference_dt=0.1, replay_buffer_kwargs={"n_steps": 3}, **OFF
    )
    assert agent.replay_buffer.n_steps == 3
    agent.load_replay_buffer(tmp_path / "b")
    buffer = agent.replay_buffer
    assert (buffer.size(), buffer.n_steps) == (3, 3)
    np.testing.assert_allclose(buffer.discounts(0), 0.9 ** (buffer.dts[0] / 0.1))
    TD3("MlpPolicy", diaries(), **OFF).save_replay_buffer(tmp_path / "stock")
    with pytest.raises(InputError, match="does not store each step's dt"):
        agent.load_replay_buffer(tmp_path / "stock")
    with pytest.raises(InputError, match="Give it once"):
        SemiMDPSAC("MlpPolicy", diaries(), n_steps=2, replay_buffer_kwargs={"n_steps": 3})
