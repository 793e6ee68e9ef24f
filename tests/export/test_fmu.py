"""Exported FMUs, validated and run by FMPy."""

import json
import zipfile
from pathlib import Path

import numpy as np
import pytest

import don_gym
from don_gym.export.model import model_block
from don_gym.export.writing import write

fmpy = pytest.importorskip("fmpy")
from fmpy.fmi1 import FMICallException  # noqa: E402
from fmpy.validation import validate_fmu  # noqa: E402


@pytest.fixture(scope="module")
def pendulum(cc, tmp_path_factory):
    path = tmp_path_factory.mktemp("fmu") / "pendulum.fmu"
    write(model_block(don_gym.load("pendulum"), "float64"), path, "fmu", "float64")
    return str(path)


@pytest.fixture
def instance(pendulum, tmp_path):
    fmu = fmpy.instantiate_fmu(fmpy.extract(pendulum, tmp_path), fmpy.read_model_description(pendulum))
    fmu.setupExperiment()
    fmu.enterInitializationMode()
    fmu.setReal([0, 1, 2], [1.0, 0.0, 0.5])
    fmu.exitInitializationMode()
    yield fmu
    fmu.freeInstance()


@pytest.mark.parametrize("step", [0.013, 0.75])
def test_fmpy_validates_it_and_runs_it_at_any_step(pendulum, step):
    model = don_gym.load("pendulum")
    assert validate_fmu(pendulum) == []
    variables = fmpy.read_model_description(pendulum).modelVariables
    assert tuple(x.name for x in variables) == model.state_names + model.action_names
    start = {"theta": 2.0, "theta_dot": -1.0, "torque": 0.7}
    run = fmpy.simulate_fmu(pendulum, stop_time=8 * step, output_interval=step, start_values=start)
    wanted = model.rollout([2.0, -1.0], [0.7], run["time"])
    assert len(run) == 9
    np.testing.assert_allclose(np.c_[run["theta"], run["theta_dot"]], wanted, atol=1e-9, rtol=0)


def test_a_saved_state_is_restored_also_from_bytes(instance):
    instance.doStep(0.0, 0.2)
    saved = instance.getFMUstate()
    instance.doStep(0.2, 0.3)
    wanted, stored = instance.getReal([0, 1]), instance.serializeFMUstate(saved)
    for state in (saved, instance.deSerializeFMUstate(stored)):
        instance.setReal([2], [-2.0])
        instance.doStep(0.5, 1.0)
        instance.setFMUstate(state)
        instance.doStep(0.2, 0.3)
        assert instance.getReal([0, 1]) == wanted
        instance.freeFMUstate(state)
    instance.reset()
    assert instance.getReal([0, 1]) == list(don_gym.load("pendulum").starts[0])


def test_misuse_is_an_error_and_changes_nothing(instance):
    for call in (
        lambda: instance.doStep(0.0, -0.1),
        lambda: instance.doStep(0.0, np.nan),
        lambda: instance.setReal([0], [3.0]),
        lambda: instance.setReal([3], [3.0]),
        lambda: instance.getReal([3]),
        lambda: instance.getInteger([0]),
        lambda: instance.deSerializeFMUstate(b"not a state"),
        lambda: (instance.setReal([2], [np.nan]), instance.doStep(0.0, 0.1)),
    ):
        with pytest.raises(FMICallException):
            call()
    assert instance.getReal([0, 1]) == [1.0, 0.0]


def test_without_a_compiler_it_has_sources_that_fit_the_standards_headers(
    cli, cc, oddly_named, tmp_path, monkeypatch
):
    source, out = oddly_named.save(tmp_path / "model"), tmp_path / "odd.fmu"
    with monkeypatch.context() as patch:
        patch.setenv("PATH", "")
        patch.delenv("CC", raising=False)
        assert "no C compiler" in cli("export", source, "--out", out).out
        before = out.read_bytes()
        patch.setenv("CC", "missing-cc")
        result = json.loads(cli("export", source, "--out", out, "--overwrite", "--json").out)
    assert result["binary"] is None and "missing-cc" in result["why_no_binary"] and out.read_bytes() == before
    assert validate_fmu(str(out)) == []
    variables = fmpy.read_model_description(out).modelVariables
    assert [x.name for x in variables[:2]] == list(oddly_named.state_names[:2]) and variables[
        0
    ].unit == "°C */"
    assert [x.name for x in variables[-3:]] == ["line break  _2", "%s%n{0}", "uncertainty_2"]
    zipfile.ZipFile(out).extractall(tmp_path)
    cc("-fsyntax-only", "-isystem", Path(fmpy.__file__).with_name("c-code"), *tmp_path.glob("sources/*.c"))
