import json
import random
from dataclasses import replace

import gymnasium as gym
import numpy as np
import pytest
import torch

import don_gym
from don_gym import InputError, Task, agents
from don_gym.agents.model_free.conversion import to_actor
from don_gym.agents.model_free.normalisation import Normalised, measure_units
from don_gym.agents.model_free.settings import default_settings, training_rate
from don_gym.agents.policies.episodes import VALIDATION_SEED, run_episodes
from don_gym.envs.sb3 import VecEnv
from don_gym.envs.setup import setup_of
from don_gym.systems.system import System

PENDULUM = "DeepONetPendulum-v0"
BRIEF = {"steps": 300, "progress": False, "env_kwargs": {"horizon": 0.5}}


def heater(size=1.0, offset=0.0, second=1.0, money=1.0):
    """The same first-order plant and task, in any units."""
    system = System(lambda x, u: [(size * u[0] - (x[0] - offset)) / second], ("level",), ("power",))
    task = Task(
        lambda x, u: money * (7 - ((x[0] - offset) / size - 0.5) ** 2) / second,
        horizon=4 * second,
        dt=(0.1 * second, 0.3 * second),
        start=(offset - size, offset + size),
        action_limits=(-1, 1),
    )
    return {"model": system, "task": task}


@pytest.mark.parametrize(
    ("algo", "steps", "settings"), [("sac", 3000, {}), ("td3", 4000, {}), ("ppo", 20_000, {"n_envs": 16})]
)
def test_each_algorithm_learns_a_task_in_odd_units(algo, steps, settings):
    problem = heater(size=1e-5, offset=3e-3, second=1e4, money=1e-6)
    policy = agents.train("DeepONet-v0", algo, 0, problem, steps, progress=False, **settings)
    runs = run_episodes(setup_of("DeepONet-v0", **problem), policy, 20)
    assert np.abs((runs.state[-1] - 3e-3) / 1e-5 - 0.5).max() < 0.15


def test_a_network_sees_the_same_numbers_in_any_units():
    seen = []
    for problem in (heater(), heater(size=1e-6, offset=3e-5, second=1e-6, money=1e9)):
        setup = setup_of("DeepONet-v0", **problem)
        setup = replace(setup, clock=replace(setup.clock, discount_rate=training_rate(setup)))
        envs = Normalised(VecEnv(setup, 4, seed=0), measure_units(setup, 0)[0])
        envs.reset()
        seen.append([np.column_stack(envs.step(np.full((4, 1), np.sin(i)))[:2]) for i in range(30)])
    np.testing.assert_allclose(*seen, atol=2e-3)


def test_normalising_moves_every_return_by_the_same_amount():
    setup = setup_of("TrueCartPole-v0", discount_rate=0.5)
    units = measure_units(setup, 0)[0]
    for seed in range(3):
        envs, total, weight, done = Normalised(VecEnv(setup, 1, seed=seed), units), 0.0, 1.0, [False]
        envs.reset()
        while not done[0]:
            _, reward, done, (info,) = envs.step(np.full((1, 1), 0.05 * seed))
            total, weight = total + weight * reward[0], weight * info["discount"]
        earned = 50 * (1 - np.exp(-0.5 * info["t"])) / 0.5
        assert total * units.worth + units.level == pytest.approx(earned, abs=1e-2)


@pytest.mark.parametrize("algo", ["sac", "td3", "ppo"])
def test_the_numpy_actor_acts_as_stable_baselines_does(algo):
    setup = setup_of(PENDULUM, agent_dt=True, discount_rate=0.5, horizon=1.0)
    units, settings = measure_units(setup, 0)[0], default_settings(setup, algo, 300)
    envs = Normalised(VecEnv(setup, settings.pop("n_envs")), units)
    agent = getattr(agents, f"SemiMDP{algo.upper()}")("MlpPolicy", envs, seed=0, **settings)
    with torch.no_grad():
        for weight in agent.policy.parameters():
            weight += 0.05 * torch.randn_like(weight)
    actor, rng = to_actor(agent, units), np.random.default_rng(0)
    raw = rng.normal(size=(200, 3)) * [1, 1, 50]
    expected = agent.predict(envs._seen(raw), deterministic=True)[0]
    np.testing.assert_allclose(actor.act(raw, None), expected, atol=1e-5)
    same = np.full((20_000, 3), 0.5)
    spread = agent.predict(envs._seen(same))[0].astype(float).std(axis=0)
    np.testing.assert_allclose(actor.act(same, rng).std(axis=0), spread, rtol=0.05, atol=1e-6)


def test_training_repeats_under_a_seed_and_leaves_the_process_as_it_was():
    def process():
        numpy = np.random.get_state()  # noqa: NPY002
        return torch.get_num_threads(), torch.get_rng_state().tolist(), random.getstate(), *map(str, numpy)

    torch.set_num_threads(2)
    before = process()
    curves = [agents.train(PENDULUM, seed=seed, **BRIEF).history["curve"] for seed in (1, 1, 2)]
    assert process() == before
    assert curves[0][-1]["return"] == curves[1][-1]["return"] != curves[2][-1]["return"]


def test_the_best_checkpoint_is_kept_and_saved_with_its_timing(tmp_path):
    timing = {"dt": (0.05, 0.2), "observe_dt": True, "horizon": 1.0}
    agents.train(PENDULUM, "td3", 0, timing, 300, progress=False).save(tmp_path)
    policy = agents.load(tmp_path)
    assert timing.items() <= policy.env_kwargs.items() and policy.env_kwargs["discount_rate"] == 0
    again = run_episodes(setup_of(PENDULUM, **policy.env_kwargs), policy, 128, VALIDATION_SEED).returns
    assert again.mean() == pytest.approx(max(point["return"] for point in policy.history["curve"]))


def test_episodes_equal_those_of_single_envs():
    class Remembering:
        def predict(self, observation, state, episode_start, deterministic):
            assert deterministic and episode_start.all() == (state is None)
            count = 0 if state is None else state + 1
            return np.sin(count / 3 + observation[:, 2:3]).astype(np.float32) / 4, count

    timing = {"discount_rate": 0.3, "horizon": 0.3, "switch_cost": 0.1}
    runs = run_episodes(setup_of("TrueCartPole-v0", **timing), Remembering(), 8, seed=5)
    assert runs.terminated.any() and not runs.terminated.all()
    env = gym.make("TrueCartPole-v0", **timing)
    for i in range(8):
        (observation, _), total, weight, count, ends = env.reset(seed=5 + i), 0.0, 1.0, 0, [False]
        while not any(ends):
            observation, reward, *ends, info = env.step(np.sin(count / 3 + observation[2:3]) / 4)
            total, weight, count = total + weight * reward, weight * info["discount"], count + 1
        assert (runs.returns[i], runs.decisions[i], runs.terminated[i]) == pytest.approx(
            (total, count, ends[0])
        )
        np.testing.assert_allclose(runs.state[-1, i], info["state"])


def test_an_endless_horizon_and_a_dt_function_can_be_trained_on():
    timing = {"horizon": np.inf, "dt": lambda rng, t: 0.5}
    policy = agents.train(PENDULUM, "ppo", 0, timing, 64, progress=False, n_envs=2, batch_size=64)
    assert policy.env_kwargs["horizon"] == np.inf and np.isfinite(policy.history["return"])


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"algo": "sca"}, "Did you mean 'sac'"),
        ({"learning_rat": 1}, "Did you mean 'learning_rate'"),
        ({"steps": 0}, "steps must be"),
        ({"algo": "mpc"}, "takes no steps"),
        ({"policy_kwargs": {"activation_fn": torch.nn.ELU}}, "ReLU, Tanh or SiLU"),
    ],
)
def test_mistakes_are_named(arguments, cause):
    with pytest.raises(InputError, match=cause):
        agents.train(PENDULUM, **BRIEF | arguments)


def test_the_command_passes_on_timing_and_writes_tensorboard_logs(cli, tmp_path):
    events = pytest.importorskip("tensorboard.backend.event_processing.event_accumulator")
    flags = "--steps 300 --dt 0.1,0.4 --agent-dt --switch-cost 0.5 --horizon 2 --discount-rate 0.1 --json"
    arguments = ["train", PENDULUM, *flags.split(), "--out", tmp_path / "run"]
    curve = json.loads(cli(*arguments, "--tensorboard", tmp_path / "logs").out)["curve"]
    assert agents.load(tmp_path / "run").env_kwargs == {
        "dt": (0.1, 0.4),
        "agent_dt": True,
        "observe_dt": False,
        "horizon": 2,
        "discount_rate": 0.1,
        "switch_cost": 0.5,
    }
    logged = events.EventAccumulator(str(tmp_path / "logs" / "sac_1")).Reload().Scalars("eval/mean_reward")
    assert [event.value for event in logged] == pytest.approx([point["return"] for point in curve])
    again = cli(*arguments)
    assert again.code == 2 and "already exists" in again.err


def test_the_command_trains_for_a_set_point(cli, tmp_path):
    model = don_gym.load("predator_prey")
    model.save(tmp_path / "model.safetensors")
    arguments = ["--model", tmp_path / "model.safetensors", "--target", f"{model.state_names[1]} = 2.5"]
    assert cli("train", "DeepONet-v0", *arguments, "--steps", 64, "--out", tmp_path / "run").code == 0
    reward = agents.load(tmp_path / "run").rules.reward
    assert reward(np.array([9.0, 2.5, 1.0])) == 0 > reward(np.array([9.0, 2.4, 1.0]))


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("DeepONet-v0 --model pendulum", "--target NAME=VALUE"),
        ("DeepONet-v0 --model pendulum --target 45", "such as T1=45"),
        ("DeepONet-v0 --model pendulum --target theta=1,theta=2", "twice"),
        ("DeepONet-v0 --model pendulum --target thet=1", "Did you mean 'theta'"),
        (f"{PENDULUM} --target theta=1", "a task of its own"),
        (f"{PENDULUM} --dt fast", "LOW,HIGH"),
        (f"{PENDULUM} --dt 0", "dt must be a positive"),
        (f"{PENDULUM} --horizon 0", "horizon must be a positive"),
        ("DeepONetPendulm-v0", f"Did you mean '{PENDULUM}'"),
    ],
)
def test_the_command_names_mistakes(cli, tmp_path, arguments, cause):
    result = cli("train", *arguments.split(), "--out", tmp_path / "run")
    assert result.code == 2 and cause in result.err and not (tmp_path / "run").exists()
