"""Exported files, run by ONNX Runtime."""

import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import don_gym
from don_gym import agents
from don_gym.deeponet.storage import SHIPPED

onnxruntime = pytest.importorskip("onnxruntime")
FIXTURES = Path(__file__).parents[1] / "compatibility" / "format_1"


@pytest.fixture
def exported(cli, tmp_path):
    def export(source, *flags):
        result = cli("export", source, "--out", tmp_path / "out.onnx", *flags)
        assert result.code == 0, result.err
        session = onnxruntime.InferenceSession(tmp_path / "out.onnx", providers=["CPUExecutionProvider"])
        names = [output.name for output in session.get_outputs()]
        return lambda **inputs: dict(zip(names, session.run(None, inputs), strict=True))

    return export


def samples(model, count, dtype=np.float32):
    rng, n = np.random.default_rng(count), len(model.state_names)
    given = {
        "state": model.starts[rng.integers(len(model.starts), size=count)],
        "action": rng.uniform(*model.domain[:, n:], (count, len(model.action_names))),
        "dt": rng.uniform(0, 3 * model.max_step, count),
    }
    return {name: array.astype(dtype) for name, array in given.items() if array.size}


@pytest.mark.parametrize("source", [*SHIPPED, FIXTURES / "model.safetensors"], ids=lambda s: Path(s).name)
def test_a_model_agrees_at_any_batch_size_and_dt(exported, source):
    model, run = don_gym.load(source), exported(source)
    for count in (1, 300):
        given = samples(model, count)
        wanted = model.step(given["state"], given.get("action"), given["dt"])
        np.testing.assert_allclose(run(**given)["next_state"], wanted, atol=1e-5, rtol=0)


@pytest.mark.parametrize(("precision", "tolerance"), [("float32", 1e-4), ("float64", 1e-8)])
def test_other_precisions(exported, precision, tolerance):
    model = don_gym.load("pendulum")
    given = samples(model, 100, precision)
    reached = exported("pendulum", "--precision", precision)(**given)["next_state"]
    assert reached.dtype == precision
    np.testing.assert_allclose(reached, model.step(*given.values()), atol=tolerance, rtol=0)


@pytest.mark.parametrize("form", ["increment", "paper"])
def test_an_ensemble_with_hard_stops_in_either_form(exported, tmp_path, form):
    model, rng = don_gym.load("predator_prey"), np.random.default_rng(0)
    weights = {name: w + 0.001 * rng.standard_normal((3, *w.shape[1:])) for name, w in model.weights.items()}
    shape, limits = replace(model.architecture, form=form), np.array([[0, -np.inf], [np.inf, 5]])
    model = replace(model, weights=weights, limits=limits, architecture=shape)
    given = samples(model, 100)
    found = exported(model.save(tmp_path / "model"))(**given)
    np.testing.assert_allclose(found["next_state"], model.step(*given.values()), atol=1e-5, rtol=0)
    np.testing.assert_allclose(found["uncertainty"], model.uncertainty(*given.values()), atol=1e-5, rtol=0)


@pytest.mark.parametrize("algo", ["sac", "td3", "ppo", "svg"])
def test_a_policy_agrees_and_gives_physical_inputs_and_its_dt(exported, tmp_path, algo):
    if algo == "svg":
        policy = agents.load(FIXTURES)
    else:
        timing = {"dt": (0.05, 0.5), "agent_dt": True}
        policy = agents.train("DeepONetPendulum-v0", algo, env_kwargs=timing, steps=300, progress=False)
    seen = np.random.default_rng(0).uniform([-1, -1, -8], [1, 1, 8], (50, 3)).astype(np.float32)
    found, wanted = (
        exported(policy.save(tmp_path))(observation=seen),
        policy.predict(seen, None, None, True)[0],
    )
    np.testing.assert_allclose(found["action"], wanted, atol=1e-5, rtol=0)
    np.testing.assert_allclose(found["input"], 2 * wanted[:, :1], atol=1e-5, rtol=0)
    np.testing.assert_allclose(found["input"], policy.to_input(wanted), atol=1e-5, rtol=0)
    np.testing.assert_allclose(found["dt"], np.interp(wanted[:, 1], [-1, 1], [0.05, 0.5]), atol=1e-5, rtol=0)


def test_mistakes_are_named_and_nothing_is_replaced(cli, tmp_path):
    out, saved = tmp_path / "out.onnx", don_gym.load("pendulum").save(tmp_path / "model")
    assert json.loads(cli("export", "pendulum", "--out", out, "--json").out)["kind"] == "model"
    before = out.read_bytes(), saved.read_bytes()
    for args, cause in [
        (["lorenz", "--out", out], "already exists"),
        (["lorenz", "--out", saved, "--overwrite"], "saved model"),
        (["lorenz", "--out", out, "--overwrite", "--precision", "half"], "precision"),
        (
            [agents.train("DeepONetPendulum-v0", "mpc").save(tmp_path), "--out", out, "--overwrite"],
            "no network",
        ),
    ]:
        result = cli("export", *args)
        assert result.code == 2 and cause in result.err
    assert (out.read_bytes(), saved.read_bytes()) == before
