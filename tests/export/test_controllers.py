"""Exported controllers and estimators, each in a loop of its own beside Python's."""

import json
import runpy
from functools import cache
from pathlib import Path

import numpy as np
import pytest
from scipy.linalg import expm

from don_gym import Task, agents
from don_gym.agents.policies.actor import Actor
from don_gym.agents.policies.export import controller_block
from don_gym.envs.setup import make_setup
from don_gym.export.estimator import estimator_block
from don_gym.export.writing import write

pytestmark = pytest.mark.filterwarnings("ignore:.*left the range that the model")
FIXTURES = Path(__file__).parents[1] / "compatibility" / "format_1"
NAMES = {"readings": ("x0", "x1"), "disturbance": ("d0",), "setpoint": ("x0", "x1"), "applied": ("u0", "u1")}


@pytest.fixture(scope="module")
def policies(rooms):
    @cache
    def make(algo):
        task = Task.track(rooms.model, {"x0": (-1, 1), "x1": (-1, 1)}, limits={"x0": (None, 1.2)})
        problem = {"model": rooms.model, "task": task, "dt": 1.0}
        if algo == "pid":
            return agents.train("DeepONet-v0", algo, 0, problem, progress=False)
        # Nearly proportional to the errors, which end the observation.
        setup, rng = make_setup(**problem), np.random.default_rng(0)
        size = setup.observation_space().shape[0]
        first = np.eye(size, 2, 2 - size) + 0.02 * rng.normal(size=(size, 2))
        layers = (first, np.full(2, 0.1)), (2 * np.eye(2), np.zeros(2))
        return agents.Policy._trained_on(
            setup, "svg", Actor(layers, "silu", True, 2, np.zeros(size), np.ones(size)), {}
        )

    return make


def closed_loop(field, step, steps):
    """The actions on a plant with a wrong gain, through all that a controller must ride out."""
    rng, x, dt, actions = np.random.default_rng(0), np.array([0.2, -0.1, 0.0]), 0.0, []
    for k in range(steps):
        readings, weather = x[:2] + rng.normal(0, 0.01, 2), np.sin(k / 9)
        readings = {5: [np.nan, readings[1]], 6: [np.nan] * 2, 11: [9999.0, np.inf]}.get(k, readings)
        setpoint = {0: [0.5, 0.3], 15: [np.nan, -0.4], 30: [3.0, 2.5], 70: [0.0, 0.1]}.get(k, [np.nan] * 2)
        applied = {0: [0.4, -0.2], 20: [np.nan, 0.0]}.get(k, [np.nan] * 2)
        disturbance = [weather if k % 7 else np.nan]
        actions.append(
            step(dt=dt, readings=readings, disturbance=disturbance, setpoint=setpoint, applied=applied)
        )
        dt = {8: 0.0, 24: 12.5}.get(k, rng.integers(2, 7) / 4)
        x = expm(dt * field)[:3] @ np.r_[x, 0.8 * actions[-1][:2], weather]
    return np.array(actions)


def in_python(policy):
    controller, clock = agents.Controller(policy), [0.0]

    def step(dt, **given):
        named = {
            key: {n: v for n, v in zip(NAMES[key], given[key], strict=True) if not np.isnan(v)}
            for key in NAMES
        }
        clock[0] += dt
        actions = controller.step(
            clock[0], named["readings"] | named["disturbance"] | named["applied"], named["setpoint"]
        )
        return np.array([*actions.values(), controller.in_domain, *controller.estimate.values()])

    return step


def joined(found):
    return np.concatenate([np.ravel(found[name]) for name in ("action", "in_domain", "estimate")])


@pytest.mark.parametrize("algo", ["network", "pid"])
def test_c_and_onnx_follow_python(rooms, policies, in_c, in_onnx, algo):
    wanted, block = (
        closed_loop(rooms.field, in_python(policies(algo)), 150),
        controller_block(policies(algo), "float64"),
    )
    assert set(wanted[:, 2]) == {0, 1} and np.abs(wanted[:, :2]).max() == 2 and np.ptp(wanted[:, 1]) > 2
    c, run, memory = in_c(block, level="-O0"), in_onnx(block), [np.zeros((2, block.state[0].size))]
    assert c.step(dt=0.0, readings=[0.0, 0.0]) is None, "the first step needs a set point"
    found = closed_loop(rooms.field, lambda **given: joined(c.step(**given)), 150)
    np.testing.assert_allclose(found, wanted, atol=1e-7, rtol=0)

    def batched(**given):
        """The second row is reset at every step."""
        found = run(
            memory=memory[0] * [[1], [0]], **{name: np.array([x, x], float) for name, x in given.items()}
        )
        memory[0] = np.nan_to_num(found["next_memory"])
        return joined({name: rows[0] for name, rows in found.items()})

    np.testing.assert_allclose(closed_loop(rooms.field, batched, 35), wanted[:35], atol=1e-7, rtol=0)


def test_an_fmu_follows_python_and_keeps_its_own_sample_time(rooms, policies, cc, tmp_path):
    fmpy, path, policy = pytest.importorskip("fmpy"), tmp_path / "pid.fmu", policies("pid")
    write(controller_block(policy, "float64"), path, "fmu", "float64")
    assert pytest.importorskip("fmpy.validation").validate_fmu(str(path)) == []
    description = fmpy.read_model_description(path)
    at = {x.name: x.valueReference for x in description.modelVariables}
    assert list(at)[:5] == ["x0", "x1", "d0", "setpoint.x0", "setpoint.x1"]
    fmu = fmpy.instantiate_fmu(fmpy.extract(path, tmp_path / "pid"), description)
    start = {"sample_time": 1.0, "x0": 0.1, "x1": 0.2, "d0": 0, "setpoint.x0": 0.5, "setpoint.x1": 0}
    start |= {"applied.u0": 0.3, "applied.u1": -0.6, "use_applied": 1}
    fmu.enterInitializationMode()
    fmu.setReal([at[name] for name in start], start.values())
    fmu.exitInitializationMode()
    outputs, controller = [at["u0"], at["u1"]], agents.Controller(policy, {"u0": 0.3, "u1": -0.6})
    assert fmu.getReal(outputs) == [0.3, -0.6]
    for k in range(60):
        if k % 10 == 0:
            wanted = controller.step(k / 10, {"x0": k / 100, "x1": 0.2, "d0": 0}, {"x0": 0.5, "x1": 0})
            saved = fmu.getFMUstate()
            fmu.doStep(k / 10, 5.0)
            fmu.setFMUstate(saved)
            fmu.freeFMUstate(saved)
        fmu.setReal([at["x0"], at["use_applied"]], [k / 100, k == 0])
        fmu.doStep(k / 10, 0.1)
        assert fmu.getReal(outputs) == pytest.approx(list(wanted.values()), abs=1e-9)
    fmu.freeInstance()


def test_the_estimator_is_the_kalman_filter_of_a_linear_plant(rooms, in_c, in_onnx):
    model, rng = rooms.model, np.random.default_rng(0)
    block = estimator_block(model, "float64")
    c, run, x, spread = in_c(block), in_onnx(block), model.encoder["mean"], model.encoder["covariance"]
    memory = {port.name: port.start[None] for port in block.state}
    dts, inputs, readings = (
        np.append(0, rng.uniform(0.2, 2.5, 11)),
        rng.normal(size=(13, 3)),
        rng.normal(size=(12, 2)),
    )
    readings[9, 0] = np.nan
    for k, (dt, u, y) in enumerate(zip(dts, inputs, readings, strict=False)):
        step, rows = expm(dt * rooms.field)[:3], np.eye(2, 3)[np.isfinite(y)]
        x, spread = step @ np.append(x, u), step[:, :3] @ spread @ step[:, :3].T + dt * model.noise["process"]
        gain = spread @ rows.T @ np.linalg.inv(rows @ spread @ rows.T + 1e-4 * np.eye(len(rows)))
        x, spread = x + gain @ (y[np.isfinite(y)] - rows @ x), spread - gain @ rows @ spread
        given = {"dt": dt, "action": u[:2], "disturbance": u[2:], "readings": y}
        found = run(**memory, **{name: np.array([value]) for name, value in given.items()})
        memory = {name: found[f"next_{name}"] for name in memory}
        c.step(**given)
        np.testing.assert_allclose(memory["state"][0], x, atol=1e-5, rtol=0)
        np.testing.assert_allclose(memory["covariance"][0], spread, atol=1e-9, rtol=1e-4)
        np.testing.assert_allclose(c.state[:3], x, atol=1e-5, rtol=0)
        if k == 8:
            np.testing.assert_allclose(
                c.state[:3], model.warm_up(readings[:9], inputs[1:10], dts[:9].cumsum()), atol=1e-5
            )


def test_the_command_picks_the_part(cli, cc, policies, tmp_path):
    network, pid = (policies(algo).save(tmp_path / algo) for algo in ("network", "pid"))
    for source, name, part, kind in [
        (network, "a.onnx", [], "policy"),
        (pid, "b.onnx", [], "controller"),
        (FIXTURES, "c.c", [], "controller"),
        (network, "d.c", ["--part", "network", "--precision", "float32"], "policy"),
        (pid, "e.onnx", ["--part", "model"], "model"),
        (pid, "f.c", ["--part", "estimator"], "estimator"),
    ]:
        assert (
            json.loads(cli("export", source, "--out", tmp_path / name, *part, "--json").out)["kind"] == kind
        )
    cc("-fsyntax-only", *tmp_path.glob("*.c"))
    assert "--part controller" in cli("export", network, "--out", tmp_path / "g.onnx").out
    for source, part, cause in [
        (pid, "network", "no network"),
        ("lorenz", "controller", "is a model"),
        (pid, "filter", "Unknown part"),
    ]:
        result = cli("export", source, "--out", tmp_path / "h.c", "--part", part)
        assert result.code == 2 and cause in result.err


@pytest.mark.slow
@pytest.mark.parametrize("algo", ["svg", "pid"])
def test_c_follows_python_for_ten_thousand_steps_on_the_heater(cc, monkeypatch, tmp_path_factory, algo):
    benchmarks = Path(__file__).parents[2] / "benchmarks"
    monkeypatch.syspath_prepend(benchmarks)
    (folder := tmp_path_factory.getbasetemp() / "heater").mkdir(exist_ok=True)
    found = runpy.run_path(str(benchmarks / "exported.py"))["measure"](algo, folder)["float64"]
    assert max(found["gap"]) < 1e-4 and np.ptp(found["rows"][:, 2]) > 50
