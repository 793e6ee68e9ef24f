"""Exported files, run by ONNX Runtime."""

import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from gymnasium.spaces import Box, Discrete, Tuple
from scipy.integrate import solve_ivp
from scipy.signal import lfilter

import don_gym
from don_gym import agents
from don_gym.agents.policies.actor import Actor
from don_gym.agents.policies.export import network_block
from don_gym.data.original import Original
from don_gym.deeponet.storage import SHIPPED
from don_gym.export.model import model_block

FIXTURES = Path(__file__).parents[1] / "compatibility" / "format_1"


@pytest.fixture
def exported(cli, in_onnx, tmp_path):
    def export(source, *flags):
        result = cli("export", source, "--out", tmp_path / "out.onnx", *flags)
        assert result.code == 0, result.err
        return in_onnx(tmp_path / "out.onnx")

    return export


@pytest.mark.parametrize("source", [*SHIPPED, FIXTURES / "model.safetensors"], ids=lambda s: Path(s).name)
def test_a_model_agrees_at_any_batch_size_and_dt(exported, samples, source):
    model, run = don_gym.load(source), exported(source)
    for count in (1, 300):
        given, args = samples(model, count, np.float32)
        np.testing.assert_allclose(run(**given)["next_state"], model.step(*args), atol=1e-5, rtol=0)
    assert run(**{name: rows[:0] for name, rows in given.items()})["next_state"].size == 0


@pytest.mark.parametrize(
    ("kind", "bend"), [("polynomial", np.square), ("polynomial", lambda y: y**3), ("network", np.abs)]
)
def test_what_fit_makes_agrees(in_onnx, samples, kind, bend):
    x, u = np.random.default_rng(0).uniform(-1, 1, (2, 200, 1))
    reached = solve_ivp(lambda _, y: bend(y) - y * u[:, 0], (0, 0.1), x[:, 0], rtol=1e-10).y[:, -1:]
    model = don_gym.fit(don_gym.Transitions(x, u, 0.1, reached), iterations=12, progress=False)
    assert model.recipe["kind"] == kind
    for precision, tolerance in (("float32", 1e-4), ("float64", 1e-8)):
        given, args = samples(model, 100, precision)
        found = in_onnx(model_block(model, precision), precision)(**given)["next_state"]
        np.testing.assert_allclose(found, model.step(*args), atol=tolerance, rtol=0)


def test_the_cells_of_a_dead_time_agree(in_onnx, samples):
    u = np.random.default_rng(0).uniform(-1, 1, 100).repeat(4)
    y = lfilter([0, 0, 0, 0, 0.2], [1, -0.8], u)
    data = don_gym.Transitions(y[:-1, None], u[:-1, None], 1.0, y[1:, None], run=np.zeros(399, int))
    model = don_gym.fit(data, history=10, iterations=12, progress=False)
    given, args = samples(model, 100, "float32")
    found = in_onnx(model_block(model, "float32"), "float32")(**given)["next_state"]
    assert model.hidden > 12  # more than Padé's would have
    np.testing.assert_allclose(found, model.step(*args), atol=1e-4, rtol=0)


@pytest.mark.parametrize(("precision", "tolerance"), [("float32", 1e-4), ("float64", 1e-8)])
def test_other_precisions(exported, samples, precision, tolerance):
    model = don_gym.load("pendulum")
    given, args = samples(model, 100, precision)
    reached = exported("pendulum", "--precision", precision)(**given)["next_state"]
    assert reached.dtype == precision
    np.testing.assert_allclose(reached, model.step(*args), atol=tolerance, rtol=0)


def test_every_form_of_network_agrees(any_model, in_onnx, samples):
    given, args = samples(any_model, 50)
    found = in_onnx(model_block(any_model, "float64"))(**given)
    np.testing.assert_allclose(found["next_state"], any_model.step(*args), atol=1e-10, rtol=0)
    assert ("uncertainty" in found) == (any_model.members > 1)
    np.testing.assert_allclose(found.get("uncertainty", 0), any_model.uncertainty(*args), atol=1e-10, rtol=0)


@pytest.mark.parametrize("any_model", ["paper"], indirect=True)
@pytest.mark.parametrize("precision", ["mixed", "float32"])
def test_a_bad_row_gives_nan_and_leaves_the_others_alone(any_model, in_onnx, samples, precision):
    run, (given, _) = (
        in_onnx(model_block(any_model, precision), precision),
        samples(any_model, 12, np.float32),
    )
    before = run(**given)
    given["dt"][:5] = np.nan, np.inf, -np.inf, -0.01, 1e20
    given["state"][5, 0], given["action"][6, 1] = np.nan, np.inf
    for name, rows in run(**given).items():
        assert np.isnan(rows[:7]).all() and np.isfinite(rows[7:]).all()
        np.testing.assert_array_equal(rows[7:], before[name][7:])


@pytest.mark.parametrize("network", [("relu", True, 4), ("relu", True, 2), ("tanh", False, 4), "saved"])
def test_a_policy_agrees_and_gives_physical_inputs_and_its_dt(exported, tmp_path, network):
    """The networks have the forms that SAC, TD3 and PPO leave, and the saved one is from svg."""
    policy, rng = agents.load(FIXTURES), np.random.default_rng(0)
    if network != "saved":
        layers = tuple(
            (rng.normal(size=size), rng.normal(size=size[1])) for size in ((3, 5), (5, network[2]))
        )
        policy.controller = Actor(layers, *network[:2], 2, np.full(3, 0.1), np.array([1.0, 1, 4]), 1.5)
    seen = rng.uniform([-1, -1, -8], [1, 1, 8], (50, 3)).astype(np.float32)
    run, wanted = exported(policy.save(tmp_path)), policy.predict(seen, None, None, True)[0]
    found = run(observation=seen)
    np.testing.assert_allclose(found["action"], wanted, atol=1e-5, rtol=0)
    np.testing.assert_allclose(found["input"], 2 * wanted[:, :1], atol=1e-5, rtol=0)
    np.testing.assert_allclose(found["input"], policy.to_input(wanted), atol=1e-5, rtol=0)
    np.testing.assert_allclose(found["dt"], np.interp(wanted[:, 1], [-1, 1], [0.05, 0.5]), atol=1e-5, rtol=0)
    seen[0, 0] = np.nan
    assert np.isnan(run(observation=seen)["input"][:, 0]).tolist() == [True] + [False] * 49


def test_a_twins_policy_gives_the_originals_own_actions(in_onnx):
    policy, rng = agents.load(FIXTURES), np.random.default_rng(0)
    actions = Tuple([Discrete(3, start=-1), Box(2, 5, (2,)), Discrete(2), Box(0, 9, (1,), int)])
    original = Original.of("Mixed-v0", actions, Box(-8, 8, (3,)), dt=(0.1, 0.1))
    policy.rules = replace(policy.rules, original=original, action_limits=original.input_limits)
    policy.clock = replace(policy.clock, agent_dt=False)
    policy.controller = Actor(
        ((rng.normal(size=(3, 7)), np.zeros(7)),), "relu", True, 7, np.zeros(3), np.ones(3)
    )
    seen = rng.normal(size=(40, 3))
    found, wanted = (
        in_onnx(network_block(policy))(observation=seen),
        policy.predict(seen, None, None, True)[0],
    )
    np.testing.assert_allclose(found["action"], np.column_stack(wanted), atol=1e-6, rtol=0)
    np.testing.assert_allclose(found["input"][:, :6], policy.to_input(wanted)[:, :6], atol=1e-6, rtol=0)


def test_mistakes_are_named_and_nothing_is_replaced(cli, tmp_path):
    out, saved = tmp_path / "out.onnx", don_gym.load("pendulum").save(tmp_path / "model")
    assert json.loads(cli("export", "pendulum", "--out", out, "--json").out)["kind"] == "model"
    planner = agents.train("DeepONetPendulum-v0", "mpc").save(tmp_path)
    before = out.read_bytes(), saved.read_bytes()
    for args, cause in [
        (["lorenz", "--out", out], "already exists"),
        (["lorenz", "--out", saved, "--overwrite"], "saved model"),
        (["lorenz", "--out", out, "--overwrite", "--precision", "half"], "precision"),
        ([planner, "--out", out, "--overwrite"], "no network"),
        ([planner, "--out", tmp_path / "out.c"], "--algo svg"),
    ]:
        result = cli("export", *args)
        assert result.code == 2 and cause in result.err
    assert (out.read_bytes(), saved.read_bytes()) == before
