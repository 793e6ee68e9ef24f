"""The env that a model with a learned reward makes by itself, against the env that its data came from."""

import pickle
from dataclasses import replace

import gymnasium as gym
import jax
import numpy as np
import pytest
from gymnasium.spaces import Box, Dict, Discrete, MultiDiscrete, Tuple
from gymnasium.utils.env_checker import check_env, data_equivalence
from gymnasium.vector import AutoresetMode

import don_gym
from don_gym import InputError, Task
from don_gym.data.spaces import Columns
from don_gym.envs import jax as jax_envs
from don_gym.twins import learn_task

LINE = Box(-5, 5, (1,))
SPACES = {
    "Box": (Box(0, 4, (1,)), Box(-5, 5, (2,), np.float64)),
    "Discrete": (Discrete(3, start=-1), Dict(position=LINE, speed=LINE)),
    "MultiDiscrete": (MultiDiscrete([2, 3]), Tuple([LINE, LINE])),
}


class Puck(gym.Env):
    """A pushed mass that is paid for its progress and fined for its speed, until it leaves the table."""

    dt = 0.1

    def __init__(self, kind):
        self.action_space, self.observation_space = SPACES[kind]
        self.actions, self.shown = Columns(self.action_space), Columns(self.observation_space)
        self.pushes = np.array([1.0, -1, 0, 0.5])[: self.actions.size]

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.x = np.array((options or {}).get("state", self.np_random.uniform(-0.3, 0.3, 2)))
        return self.shown.unflatten(self.x), {}

    def step(self, action):
        push, (position, speed) = self.actions.flatten(action) @ self.pushes, self.x
        self.x = np.array([position + 0.1 * speed + 0.005 * push, speed + 0.1 * push])
        reward = 1 + 3 * (self.x[0] - position) - 0.1 * self.x[1] ** 2
        return self.shown.unflatten(self.x), float(reward), bool(self.x[0] > 0.6), False, {}


def original(kind):
    return gym.wrappers.TimeLimit(Puck(kind), 15)


@pytest.fixture(scope="module")
def models(linear):
    def twin(kind):
        data, pushes = don_gym.collect(original(kind), 800, seed=0), Puck(kind).pushes
        names = {"state_names": data.state_names, "action_names": data.action_names}
        return learn_task(data, linear([[0, 1], [0, 0]], [0 * pushes, pushes], 0.1, **names))

    return {kind: twin(kind) for kind in SPACES}


def make(model, **kwargs):
    return gym.make("DeepONet-v0", model=model, **kwargs)


def episode(env, actions, start, repeats=1):
    """Rows of the observation, the reward, terminated and truncated, up to the end."""
    rows = []
    env.reset(options={"state": start})
    for action in (action for action in actions for _ in range(repeats)):
        observation, *rest, _ = env.step(action)
        assert observation in env.observation_space
        rows.append([*Columns(env.observation_space).flatten(observation), *rest])
        if any(rest[1:]):
            return np.array(rows)
    raise AssertionError("The episode did not end.")


@pytest.mark.parametrize("kind", SPACES)
def test_it_has_the_originals_spaces_rewards_ends_and_time_limit(models, kind, tmp_path):
    twin, true, endings = make(models[kind].save(tmp_path / "model")), original(kind), set()
    assert (twin.action_space, twin.observation_space) == SPACES[kind]
    twin.action_space.seed(0)
    for start in ([0.2, 0.3], [-0.3, -0.3], [0.1, 0.2], [0, -0.2]):
        actions = [twin.action_space.sample() for _ in range(15)]
        ours, theirs = (episode(env, actions, start) for env in (twin, true))
        np.testing.assert_allclose(ours[:, :-1], theirs[:, :-1], atol=5e-3)
        endings.add(len(ours) == 15)
    assert False in endings and (True in endings or kind == "Box")
    assert all((np.abs(twin.reset(seed=seed)[1]["state"]) <= 0.3).all() for seed in range(20))


def test_returns_and_ends_agree_however_time_is_cut(models):
    model, start = models["Discrete"], [0.1, 0.2]
    usual = episode(make(model), [-1] * 15, start)
    assert usual[-1, 3] and len(usual) % 4
    for dt in (0.025, 0.07, 0.4, (0.01, 0.4)):
        cut = episode(make(model, dt=dt), [-1] * 99, start)
        np.testing.assert_allclose(cut[-1, :2], usual[-1, :2], atol=1e-5)
        assert cut[:, 2].sum() == pytest.approx(usual[:, 2].sum(), rel=1e-3)


@pytest.mark.filterwarnings("ignore:.*symmetric and normalized")
@pytest.mark.parametrize("kwargs", [{}, {"agent_dt": True}, {"observe_dt": True}])
@pytest.mark.parametrize("kind", SPACES)
def test_it_passes_the_checker_and_the_vector_env_equals_single_ones(models, kind, kwargs):
    kwargs = {"model": models[kind], "dt": (0.05, 0.3), **kwargs}
    check_env(pickle.loads(pickle.dumps(make(**kwargs).unwrapped)), skip_render_check=True)
    mode = {"autoreset_mode": AutoresetMode.SAME_STEP}
    ours = gym.make_vec("DeepONet-v0", 3, **mode, **kwargs)
    theirs = gym.make_vec("DeepONet-v0", 3, "sync", vector_kwargs=mode, **kwargs)
    assert data_equivalence(ours.reset(seed=0), theirs.reset(seed=0), exact=True)
    for _ in range(20):
        action = ours.action_space.sample()
        assert data_equivalence(ours.step(action), theirs.step(action), exact=True)


@pytest.mark.filterwarnings("ignore:.*(symmetric and normalized|float32)")
@pytest.mark.parametrize("kind", ["Box", "Discrete"])
def test_stable_baselines_takes_it(models, kind):
    from stable_baselines3.common.env_checker import check_env
    from stable_baselines3.common.vec_env import DummyVecEnv

    from don_gym.envs.sb3 import VecEnv

    check_env(make(models[kind]), warn=False)
    ours, theirs = (
        VecEnv("DeepONet-v0", 2, seed=0, model=models[kind]),
        DummyVecEnv([lambda: make(models[kind])] * 2),
    )
    theirs.seed(0)
    np.testing.assert_equal(dict(x=ours.reset()), dict(x=theirs.reset()))
    for _ in range(20):
        actions = np.array([ours.action_space.sample() for _ in range(2)])
        got = ours.step(actions)
        for info in got[3]:
            info.pop("episode", None)
        np.testing.assert_equal(got, theirs.step(actions))


@pytest.mark.parametrize(("kind", "dt"), [("Box", 0.1), ("Discrete", 0.025), ("MultiDiscrete", 0.25)])
def test_the_jax_form_takes_and_gives_the_originals_values(models, kind, dt):
    single, env = make(models[kind], dt=dt), jax_envs.make("DeepONet-v0", model=models[kind], dt=dt)
    action = {"Box": np.float32([3]), "Discrete": -1, "MultiDiscrete": np.array([1, 2])}[kind]
    state, step, terminated = env.reset(jax.random.key(0), [0.1, 0.2])[0], jax.jit(env.step), False
    single.reset(options={"state": [0.1, 0.2]})
    while not terminated:
        (state, *got), expected = step(state, action), list(single.step(action))
        jax.tree.map(
            lambda a, b: np.testing.assert_allclose(np.array(a, float), b, 1e-3, 1e-4), got, expected
        )
        terminated = expected[2]


def test_a_task_overrules_the_reward_and_the_ends_and_keeps_the_spaces_that_it_leaves_alone(models):
    model, (actions, observations) = models["Discrete"], SPACES["Discrete"]
    env = make(model, task=Task(lambda x, u: 2))
    assert (env.action_space, env.observation_space) == (actions, observations)
    assert episode(env, [-1] * 15, [0.5, 1])[:, 2] == pytest.approx([0.2] * 15)
    env = make(model, task=Task.track(model, {"position": (0, 1)}))
    assert (env.action_space, env.observation_space.shape) == (actions, (7,))
    env = make(model, task=Task(lambda x, u: 2, action_limits=(0, 1)))
    assert (env.action_space, env.observation_space) == (Box(-1, 1, (3,)), observations)


@pytest.mark.parametrize(
    ("kind", "action"), [("Discrete", 2), ("Discrete", [0, 0]), ("Box", [np.nan]), ("Box", ["a"]), ("Box", 1)]
)
def test_an_action_outside_the_space_is_refused(models, kind, action):
    env = make(models[kind]).unwrapped
    env.reset()
    with pytest.raises(InputError, match=r"action|value of the space"):
        env.step(action)


def test_a_model_without_rewards_asks_for_a_task(models):
    with pytest.raises(InputError, match="learned no reward"):
        make(replace(models["Box"], twin={}))
