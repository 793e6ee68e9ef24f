"""The compiled step against the Flax model, and the model file."""

import json
from dataclasses import replace

import gymnasium as gym
import jax
import numpy as np
import pytest
from safetensors import safe_open
from safetensors.numpy import load_file, save_file

import don_gym
from don_gym import InputError
from don_gym.deeponet.architecture import Architecture, Scaling
from don_gym.deeponet.network import DeepONet, apply, initial_weights
from don_gym.deeponet.storage import SHIPPED
from don_gym.systems import CARTPOLE


def random_model(seed, members=1, **shape):
    rng, architecture = np.random.default_rng(seed), Architecture(4, 1, **shape)
    drawn = [initial_weights(architecture, rng) for _ in range(members)]
    weights = {name: 2 * np.stack([member[name] for member in drawn]) for name in drawn[0]}
    center, width = rng.uniform([[-0.5], [1]], [[0.5], [3]], (2, architecture.features))
    offset = rng.uniform(-1, 1, 4) * (architecture.form == "paper")
    scaling = Scaling(center, width, offset, *rng.uniform(1, 3, (2, 4)), np.asarray(0.1))
    box, free = np.array([[-2.0] * 4 + [-1], [3] * 4 + [2]]), np.outer([-np.inf, np.inf], np.ones(4))
    names = CARTPOLE.state_names, CARTPOLE.action_names
    return don_gym.Surrogate(architecture, scaling, weights, *names, box, free, rng.uniform(-2, 3, (50, 4)))


def flax_members(model, x, u, h):
    a = model.architecture
    profile = np.pad(u, ((0, 0), (0, (a.sensors - 1) * a.inputs)))
    with jax.enable_x64():
        return np.array(jax.jit(jax.vmap(lambda w: apply(a, w, model.scaling, x, profile, h)))(model.weights))


MODELS = {
    **{name: lambda name=name: don_gym.load(name) for name in SHIPPED},
    "odd sizes": lambda: random_model(0, width=5, depth=3, trunk_depth=2, basis=1),
    "paper": lambda: random_model(1, form="paper", angles=(0,), width=33, depth=1),
    "mirrored ensemble": lambda: random_model(2, 3, angles=(0, 3), ignore=(2,), mirror=True),
}


@pytest.mark.parametrize("name", MODELS)
def test_the_kernel_equals_the_flax_model(name):
    model, rng = MODELS[name](), np.random.default_rng(0)
    x, (low, high) = model.starts[:37], model.domain[:, len(model.state_names) :]
    actions, h = rng.uniform(-1, 1, (37, len(low))), rng.uniform(0, model.max_step, 37)
    u, spread = (high + low) / 2 + (high - low) / 2 * actions, model.scaling.spread
    members = flax_members(model, x, u, h)
    np.testing.assert_allclose(model.step(x, u, h) / spread, members.mean(axis=0) / spread, rtol=0, atol=1e-9)
    disagreement = np.sqrt(np.mean((members / spread).var(axis=0), axis=-1))
    np.testing.assert_allclose(model.uncertainty(x, u, h), disagreement, atol=1e-9)

    envs = gym.make_vec("DeepONet-v0", 37, model=model, task=don_gym.Task(lambda x, u: 0))
    envs.reset(options={"state": x})
    info = envs.step(actions, dt=h)[4]
    np.testing.assert_allclose(info["state"] / spread, members.mean(axis=0) / spread, rtol=0, atol=2e-5)
    np.testing.assert_allclose(info.get("uncertainty", 0), disagreement, atol=2e-5)


def test_the_listed_weights_are_the_flax_models():
    model = random_model(0, angles=(0,), depth=3)
    arguments = model.scaling, np.zeros(4), np.zeros(1), 0.1
    made = jax.eval_shape(DeepONet(model.architecture).init, jax.random.key(0), *arguments)["params"]
    shapes = {"/".join(key.key for key in path): leaf.shape for path, leaf in jax.tree.leaves_with_path(made)}
    assert shapes == model.architecture.weight_shapes()


def test_a_long_step_is_split_and_a_zero_step_stays():
    model, x = don_gym.load("pendulum"), np.array([1.0, 2.0])
    h = 0.9 * model.max_step
    np.testing.assert_allclose(
        model.step(x, 1.0, 3 * h), model.rollout(x, 1.0, h * np.arange(4))[-1], atol=1e-12
    )
    np.testing.assert_array_equal(model.step(x, 1.0, 0.0), x)
    assert model.step(np.zeros((3, 1, 2)), np.zeros((5, 1)), 0.1).shape == (3, 5, 2)
    assert model.step(np.zeros((0, 2)), 0.0, 0.1).shape == (0, 2)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (([0, 0, 0], 0, 0.1), "shape"),
        (([0, np.nan], 0, 0.1), "finite"),
        (([0, 0], None, 0.1), "input"),
        (([0, 0], 0, -1), "negative"),
        ((np.zeros((3, 2)), np.zeros(4), 0.1), "batch"),
    ],
)
def test_a_bad_step_is_named(arguments, cause):
    with pytest.raises(InputError, match=cause):
        don_gym.load("pendulum").step(*arguments)


def test_a_saved_model_comes_back_whole_and_is_not_overwritten(tmp_path):
    model, path = (
        replace(MODELS["mirrored ensemble"](), recipe={"seed": 2}),
        tmp_path / "new" / "m.safetensors",
    )
    back = don_gym.load(model.save(path))
    np.testing.assert_equal(vars(back), vars(model))
    with pytest.raises(InputError, match="already exists"):
        don_gym.load("pendulum").save(path)
    assert don_gym.load(path).members == 3
    assert don_gym.load(don_gym.load("pendulum").save(path, overwrite=True)).members == 1
    assert [file.name for file in path.parent.iterdir()] == [path.name]


def test_no_damage_to_a_file_goes_unseen(tmp_path):
    path, rng = don_gym.load("pendulum").save(tmp_path / "m.safetensors"), np.random.default_rng(0)
    whole = path.read_bytes()
    damaged = [b"", b"time,x\n0,1\n", whole[:100], whole[:-1]]
    damaged += [
        whole[:i] + bytes([whole[i] ^ 1]) + whole[i + 1 :] for i in rng.integers(len(whole), size=200)
    ]
    for content in damaged:
        path.write_bytes(content)
        with pytest.raises(InputError, match=r"m\.safetensors"):
            gym.make("DeepONetPendulum-v0", model=path)


def test_a_newer_file_asks_for_an_upgrade(tmp_path):
    path = don_gym.load("pendulum").save(tmp_path / "m.safetensors")
    with safe_open(path, "np") as file:
        marks = file.metadata()
    save_file(load_file(path), tmp_path / "newer.safetensors", marks | {"format_version": "1000"})
    with pytest.raises(InputError, match="upgrade"):
        don_gym.load(tmp_path / "newer.safetensors")


@pytest.mark.parametrize("name", SHIPPED)
def test_shipped_models_are_small_and_describe_themselves(name, cli, tmp_path):
    assert don_gym.load(name).save(tmp_path / "m").stat().st_size < 200_000
    described = json.loads(cli("info", name, "--json").out)
    assert (described["recipe"]["system"], described["recipe"]["seed"]) == (name, 0)
    assert described["state_names"][0] in cli("info", name).out


def test_a_mistake_on_the_command_line_exits_2_with_one_message(cli):
    result = cli("info", "pendulun")
    assert (result.code, result.out, result.err.count("\n")) == (2, "", 1)
    assert "pendulum" in result.err


def test_saving_twice_gives_the_same_bytes(tmp_path):
    model = don_gym.load("pendulum")
    data = don_gym.Transitions(np.ones((3, 2)), np.ones((3, 1)), np.ones(3), np.ones((3, 2)))
    for thing, load in ((model, don_gym.load), (data, don_gym.Transitions.load)):
        saved = set()
        for _ in range(6):
            thing.save(tmp_path / "file", overwrite=True)
            saved.add((tmp_path / "file").read_bytes())
            thing = load(tmp_path / "file")
        assert len(saved) == 1
