"""Exported C, compiled with every warning an error."""

import json
import re
import subprocess

import numpy as np
import pytest

import don_gym
from don_gym.export.model import model_block


def test_every_form_of_network_agrees(any_model, in_c, samples):
    c, (given, args) = in_c(model_block(any_model, "float64")), samples(any_model, 10)
    np.testing.assert_array_equal(c.state, any_model.starts[0])
    for i, (state, doubt) in enumerate(zip(any_model.step(*args), any_model.uncertainty(*args), strict=True)):
        c.state[:] = given["state"][i]
        found = c.step(**{name: rows[i] for name, rows in given.items()})
        np.testing.assert_allclose(c.state, state, atol=1e-10, rtol=0)
        assert found.get("uncertainty", 0) == pytest.approx(doubt, abs=1e-10)


@pytest.mark.parametrize(("precision", "error"), [("float64", 1e-10), ("float32", 1e-5)])
def test_a_bad_step_is_refused_and_changes_nothing(in_c, precision, error):
    model = don_gym.load("pendulum")
    c = in_c(model_block(model, precision), precision, "-O2")
    start = c.state.copy()
    for dt, torque in [(np.nan, 0), (np.inf, 0), (-1e-9, 0), (1e30, 0), (0.1, np.nan), (0.1, np.inf)]:
        assert c.step(dt=dt, action=[torque]) is None and (c.state == start).all()
    assert c.step(dt=0.25, action=[1.0]) is not None
    np.testing.assert_allclose(c.state, model.step(start, 1.0, 0.25), atol=error, rtol=0)


def test_names_stay_text_and_two_exports_link_into_one_program(cli, cc, oddly_named, tmp_path):
    odd = cli("export", oddly_named.save(tmp_path / "model"), "--out", tmp_path / "2 tanks.c", "--json")
    assert cli("export", "lorenz", "--out", tmp_path / "lorenz.c").code == 0
    assert json.loads(odd.out)["prefix"] == "model_2_tanks"
    header = (tmp_path / "2 tanks.h").read_text(encoding="utf-8")
    assert '"T *\\/ x /\\* ?\\?/" in "°C *\\/"' in header and "温度" in header
    (tmp_path / "main.c").write_text(
        '#include "2 tanks.h"\n#include "lorenz.h"\n'
        "int main(void) {\n"
        "    model_2_tanks_state tanks; lorenz_state lorenz; double u[MODEL_2_TANKS_ACTION_COUNT] = {0};\n"
        "    model_2_tanks_reset(&tanks); lorenz_reset(&lorenz);\n"
        "    return model_2_tanks_step(&tanks, 0.1, u, 0) + lorenz_step(&lorenz, LORENZ_DT)\n"
        "        + (MODEL_2_TANKS_STATE_COUNT != 5) + (MODEL_2_TANKS_STATE_COUNT_2 != 3);\n}\n"
    )
    cc(*tmp_path.glob("*.c"), "-o", tmp_path / "main", "-lm")
    subprocess.run([tmp_path / "main"], check=True)
    source = (tmp_path / "2 tanks.c").read_text()
    assert re.findall(r"#include (.*)", source + header) == ['"2 tanks.h"', "<math.h>"]
    assert not re.search(r"alloc|^static (?!const)[^(]*$", source, re.M)


def test_mistakes_are_named_and_a_header_is_not_replaced(cli, tmp_path):
    (tmp_path / "mine.h").write_text("mine")
    for name, flags, cause in [
        ("mine.c", [], "mine.h already exists"),
        ("other.h", [], ".onnx, .fmu or .c"),
        ('a"b.c', [], "plainer name"),
        ("other.c", ["--precision", "mixed"], "float64, float32"),
    ]:
        result = cli("export", "pendulum", "--out", tmp_path / name, *flags)
        assert result.code == 2 and cause in result.err
    assert [path.read_text() for path in tmp_path.iterdir()] == ["mine"]
