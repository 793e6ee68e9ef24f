"""``collect`` under every wrapper that Gymnasium ships, against an env whose steps have a closed form."""

from functools import partial

import gymnasium as gym
import numpy as np
import pytest
from gymnasium import wrappers as w
from gymnasium.spaces import Box, Dict
from gymnasium.vector import AsyncVectorEnv, AutoresetMode, SyncVectorEnv

import don_gym
from don_gym import InputError
from don_gym.data.recording.recorder import Recorder
from don_gym.data.recording.wrappers import EFFECTS, analyse
from don_gym.systems import CARTPOLE, PENDULUM
from don_gym.twins import learn_task


class Cart(gym.Env):
    """dx/dt = (u, 1), at a reward of x₀ a step. It ends after 7 steps, or once x₀ is above 1."""

    metadata = {"render_modes": ["rgb_array"], "render_fps": 1000}  # noqa: RUF012
    observation_space, action_space = Box(-9, 9, (2,), np.float64), Box(-2, 2, (1,), np.float64)
    dt, render_mode, taken = 0.1, "rgb_array", 0

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.x = np.array([self.np_random.uniform(0, 1), 0])
        return self.x.copy(), {"wind": [self.x[0], 1]}

    def step(self, action):
        self.x, self.taken = self.x + self.dt * np.append(np.clip(action, -2, 2), 1), self.taken + 1
        return self.x.copy(), float(self.x[0]), bool(self.x[0] > 1), False, {"wind": [self.x[0], 1]}

    def render(self):
        return np.zeros((8, 8, 3), np.uint8)


gym.register("TestCart-v0", Cart, max_episode_steps=7)
cart = partial(gym.make, "TestCart-v0")


def keyed(env):
    space = Dict(place=Box(-9, 9, (1,), np.float64), time=Box(-9, 9, (1,), np.float64))
    return w.TransformObservation(env, lambda x: {"place": x[:1], "time": x[1:]}, space)


def pixels(env):
    return w.AddRenderObservation(env)


def frozen(env):
    env = w.NormalizeObservation(env)
    env.update_running_mean, env.obs_rms.var = False, np.full(env.observation_space.shape, 0.25)
    return env


def doubled(env):
    return w.TransformObservation(env, lambda x: 2 * x, Box(-18, 18, env.observation_space.shape, np.float64))


# How to apply each wrapper, and how the recorded state, action and reward differ from the cart's own.
CASES = {
    "Autoreset": (w.Autoreset, {}),
    "OrderEnforcing": (w.OrderEnforcing, {}),
    "PassiveEnvChecker": (w.PassiveEnvChecker, {}),
    "RecordEpisodeStatistics": (w.RecordEpisodeStatistics, {}),
    "RenderCollection": (w.RenderCollection, {}),
    "HumanRendering": (w.HumanRendering, {}),
    "RecordVideo": (lambda env: w.RecordVideo(env, ".", episode_trigger=lambda _: False), {}),
    "AddWhiteNoise": (lambda env: w.AddWhiteNoise(env, 0.1), {}),
    "ObstructView": (lambda env: w.ObstructView(env, 0.1, 1), {}),
    "TimeLimit": (lambda env: w.TimeLimit(env, 5), {"horizon": 0.5}),
    "DtypeObservation": (lambda env: w.DtypeObservation(env, np.float32), {}),
    "FlattenObservation": (w.FlattenObservation, {}),
    "FilterObservation": (lambda env: w.FilterObservation(keyed(env), ["place", "time"]), {}),
    "ReshapeObservation": (lambda env: w.ReshapeObservation(env, (*env.observation_space.shape, 1)), {}),
    "RescaleObservation": (lambda env: w.RescaleObservation(env, -1.0, 1.0), {"state": 9}),
    "TransformObservation": (doubled, {"state": 0.5}),
    "TimeAwareObservation": (w.TimeAwareObservation, {"history": True}),
    "FrameStackObservation": (lambda env: w.FrameStackObservation(env, 2), {"history": True, "last": 2}),
    "NormalizeObservation": (w.NormalizeObservation, {"hides": True}),
    "NormalizeObservation, frozen": (frozen, {"state": 0.5}),
    "DelayObservation": (lambda env: w.DelayObservation(env, 2), {"hides": True}),
    "DiscretizeObservation": (lambda env: w.DiscretizeObservation(env, 3), {"hides": True}),
    "AddRenderObservation": (pixels, {"hides": True}),
    "GrayscaleObservation": (lambda env: w.GrayscaleObservation(pixels(env)), {"hides": True}),
    "ResizeObservation": (lambda env: w.ResizeObservation(pixels(env), (4, 4)), {"hides": True}),
    "MaxAndSkipObservation": (lambda env: w.MaxAndSkipObservation(env, 3), {"hides": True, "repeats": 3}),
    "ClipAction": (w.ClipAction, {}),
    "RescaleAction": (lambda env: w.RescaleAction(env, 0.0, 1.0), {"action": lambda a: 4 * a[:, 0] - 2}),
    "TransformAction": (
        lambda env: w.TransformAction(env, np.negative, None),
        {"action": lambda a: -a[:, 0]},
    ),
    "DiscretizeAction": (
        lambda env: w.DiscretizeAction(env, 4),
        {"action": lambda a: a @ [-1.5, -0.5, 0.5, 1.5]},
    ),
    "StickyAction": (lambda env: w.StickyAction(env, 0.5, (1, 3)), {}),
    "StickyAction, rescaled": (
        lambda env: w.RescaleAction(w.StickyAction(env, 0.5), 0.0, 1.0),
        {"action": lambda a: 4 * a[:, 0] - 2},
    ),
    "RepeatAction": (lambda env: w.RepeatAction(env, 3), {"repeats": 3}),
    "ClipReward": (lambda env: w.ClipReward(env, -9, 9), {}),
    "TransformReward": (lambda env: w.TransformReward(env, lambda r: 3 * r), {"reward": 3}),
    "NormalizeReward": (w.NormalizeReward, {}),
}
NEED_OTHER_ENVS = {"AtariPreprocessing", "ArrayConversion", "JaxToNumpy", "JaxToTorch", "NumpyToTorch"}


def wrapped(name, env):
    if not hasattr(w, name.split(",")[0]):
        pytest.skip("this Gymnasium does not have it")
    try:
        return CASES[name][0](env)
    except gym.error.DependencyNotInstalled as error:
        pytest.skip(str(error))


def test_every_wrapper_that_gymnasium_ships_is_known_and_tried():
    shipped = set(w.__all__) - {"vector"}
    assert shipped <= EFFECTS.keys() and shipped <= CASES.keys() | NEED_OTHER_ENVS


@pytest.mark.parametrize("name", CASES)
def test_steps_under_a_wrapper_are_the_envs_own(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    env, case = wrapped(name, cart()), CASES[name][1]
    data = don_gym.collect(env, 40)
    x, reached = (
        a[:, case.get("last", 0) :][:, :2] * case.get("state", 1) for a in (data.state, data.next_state)
    )
    u = case.get("action", lambda a: a[:, 0])(data.action)
    np.testing.assert_allclose(reached - x, data.dt[:, None] * np.c_[u, np.ones(40)], atol=1e-5)
    inner = np.rint(data.dt / 0.1)
    assert (
        inner.sum() == env.unwrapped.taken and inner.max() == case.get("repeats", 1) == analyse(env).repeats
    )
    earned = inner * (reached[:, 0] - (inner - 1) / 2 * 0.1 * u)
    np.testing.assert_allclose(data.reward, earned * case.get("reward", 1), atol=1e-5)
    np.testing.assert_array_equal(data.terminated, reached[:, 0] > 1)
    assert data.original.horizon == case.get("horizon", 0.7) and "step" not in vars(env.unwrapped)
    assert data.original.dt == pytest.approx([0.1 * inner.max()] * 2)
    assert not case.get("hides") or "so a twin needs that wrapper too" in data.notes[0]

    env = wrapped(name, cart())
    if case.get("hides"):
        with pytest.raises(InputError, match="no fixed function of its state"):
            Recorder(env, for_policy=True)
        assert env.unwrapped.taken == 0
    if case.keys() & {"hides", "repeats"} or name.startswith(("Sticky", "Autoreset")):
        with pytest.raises(InputError, match="is under the"):
            analyse(env.spec).check_recorded("data")
    elif "frozen" not in name:
        analyse(env.spec).check_recorded("data")


@pytest.mark.parametrize("name", [name for name in CASES if not name.startswith(("Human", "Filter"))])
def test_our_own_envs_give_physical_steps_under_any_wrapper(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    env = gym.make("TruePendulum-v0", max_episode_steps=6, render_mode="rgb_array")
    data = don_gym.collect(wrapped(name, env), 8, resets=0)
    free = np.abs(data.next_state[:, 1]) < 8
    np.testing.assert_allclose(
        PENDULUM.step(data.state, data.action, data.dt)[free], data.next_state[free], atol=1e-6
    )


def test_a_wrapper_of_the_users_own_is_measured():
    class Skip(gym.Wrapper):
        def step(self, action):
            self.env.step(action)
            return self.env.step(action)

    data = don_gym.collect(w.TimeLimit(Skip(Cart()), 4), 30, policy=lambda _: [-1.0])
    assert (data.dt == 0.2).all() and data.original.horizon == 0.8

    class Flip(gym.Wrapper):
        def step(self, action):
            return self.env.step(-action)

    for wrapper in (Skip, Flip):
        recorder = Recorder(wrapper(gym.make("TruePendulum-v0")), for_policy=True)
        with pytest.raises(InputError, match=f"The wrapper {wrapper.__name__} changes"):
            recorder.step(np.ones(1, np.float32))


def test_what_cannot_be_recorded_is_refused_before_a_step():
    tensors = type("NumpyToTorch", (gym.Wrapper,), {"__module__": "gymnasium.wrappers"})
    cases = [
        (tensors(cart()), "NumPy arrays"),
        ("Nope-v0", "Cannot make"),
        ("FrozenLake-v1", "discrete"),
        (3, "env"),
    ]
    if hasattr(w, "RepeatAction"):
        cases.append((w.RepeatAction(w.StickyAction(cart(), 0.5), 2), "in the middle of a step"))
    for env, cause in cases:
        with pytest.raises(InputError, match=cause):
            don_gym.collect(env)
        assert getattr(getattr(env, "unwrapped", None), "taken", 0) == 0


def test_starts_and_disturbances():
    assert (
        len(don_gym.collect("TestCart-v0", 1).starts) == 257 and len(don_gym.collect(cart(), 1).starts) == 1
    )
    data = don_gym.collect(keyed(cart()), 20, disturbance=["place", "wind"])
    assert (data.state_names, data.disturbance_names) == (("time",), ("place", "wind[0]", "wind[1]"))
    np.testing.assert_allclose(data.disturbance[:, 1] + 0.1 * data.action[:, 0], data.reward)
    np.testing.assert_array_equal(
        data.original.observe(data.state, data.disturbance)[:, 0], data.disturbance[:, 1]
    )
    with pytest.raises(InputError, match="Did you mean 'wind'"):
        don_gym.collect(cart(), disturbance=["wnd"])


def test_a_twin_of_our_own_env_has_its_disturbances_and_observations(linear):
    log = {"values": np.linspace(-1, 1, 30)[:, None], "dt": np.append(np.ones(29), 0)}
    model = linear([[-0.5]], [[1, 2]], disturbances=1, disturbance_log=log)
    env = gym.make("DeepONet-v0", model=model, task=don_gym.Task(lambda x, u: -(x[0] ** 2), dt=1, horizon=9))
    data = don_gym.collect(env, 40, resets=0)
    np.testing.assert_allclose(model.step(data.state, data.inputs, data.dt), data.next_state, atol=1e-4)
    twin = gym.make("DeepONet-v0", model=learn_task(data, model))
    assert data.disturbance_names == ("d0",) and twin.observation_space == env.observation_space
    np.testing.assert_allclose(*(one.reset(seed=0, options={"state": [1]})[0] for one in (twin, env)))


def vector_envs():
    from stable_baselines3.common.vec_env import DummyVecEnv

    yield SyncVectorEnv([lambda: w.DelayObservation(cart(), 1)] * 3)
    yield DummyVecEnv([cart] * 3)
    yield AsyncVectorEnv([cart] * 2, context="fork")
    for mode in AutoresetMode:
        yield gym.vector.VectorWrapper(SyncVectorEnv([cart] * 3, autoreset_mode=mode, copy=False))


@pytest.mark.filterwarnings("ignore:os.fork")
def test_vector_envs_give_no_step_across_a_reset():
    for envs in vector_envs():
        data = don_gym.collect(envs, 50)
        envs.close()
        np.testing.assert_allclose(
            data.next_state - data.state, 0.1 * np.c_[data.action, np.ones(50)], atol=1e-9
        )
        np.testing.assert_array_equal(data.reward, data.next_state[:, 0])
        np.testing.assert_array_equal(data.truncated, data.next_state[:, 1] > 0.65)
        assert (data.starts[:, 1] == 0).all() and len(data.starts) > 6 and data.original.horizon == 0.7
    with pytest.raises(InputError, match="NormalizeObservation"):
        don_gym.collect(w.vector.NormalizeObservation(SyncVectorEnv([cart] * 2)))


def test_our_own_vector_envs_give_physical_steps():
    from don_gym.envs.sb3 import VecEnv

    ours = [gym.make_vec("TrueCartPole-v0", 3, autoreset_mode=mode) for mode in AutoresetMode]
    for envs in (*ours, VecEnv("TrueCartPole-v0", 3)):
        data = don_gym.collect(envs, 200)
        np.testing.assert_allclose(
            CARTPOLE.step(data.state, data.action, data.dt), data.next_state, atol=1e-6
        )
        assert data.terminated.sum() > 2 and data.action_names == ("force",) and data.original.horizon == 10
    data = don_gym.collect(gym.make_vec("CartPole-v1", 4), 100)
    assert data.original.horizon == 10 and (data.reward == 1).all() and (data.dt == 0.02).all()


@pytest.mark.parametrize("keyed", [False, True])
def test_a_twin_drops_the_bounds_that_its_original_passes(keyed):
    narrow = gym.spaces.Box(-1, 1, (3,))
    env = gym.wrappers.TransformObservation(
        gym.make("Pendulum-v1"),
        lambda seen: {"b": seen, "a": seen / 8} if keyed else seen,
        gym.spaces.Dict([("b", narrow), ("a", narrow)]) if keyed else narrow,
    )
    shown = don_gym.collect(env, 600, seed=0).original.observations
    assert shown.limits.tolist() == [[-1, -1, -np.inf] + [-1] * 3 * keyed, [1, 1, np.inf] + [1] * 3 * keyed]
    assert shown.names[0] == ("b[0]" if keyed else "x0")
