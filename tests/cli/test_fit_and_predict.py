"""don-gym fit and don-gym predict, as a user runs them."""

import json
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import don_gym

ROOT = Path(__file__).parents[2]


@pytest.fixture
def files(tmp_path, monkeypatch, heater, hidden_model, full_model):
    monkeypatch.chdir(tmp_path)
    hidden_model.save("hidden.safetensors")
    full_model.save("full.safetensors")
    log = heater.frame(heater.log(160, seed=5))
    log.to_csv("log.csv", index=False)
    return log


def test_fit_prints_notes_and_a_verdict_and_predict_needs_no_more_flags(files, cli):
    files.assign(t=1000 * files.t, block=files.block.mask(files.index == 70)).to_csv("ms.csv", index=False)
    columns = ["--time", "t", "--time-unit", "ms", "--state", "sensor,block", "--action", "heat"]
    fitted = cli("fit", "ms.csv", *columns, "--iterations", 4, "--out", "m.safetensors")
    assert fitted.code == 0
    assert "1 row with a missing reading" in fitted.out
    assert "linear model" in fitted.out and fitted.out.endswith(cli("info", "m.safetensors").out)
    scores = json.loads(cli("predict", "m.safetensors", "ms.csv", "--json").out)
    assert max(scores["rmse"].values()) < 0.02


def test_fit_reads_saved_transitions(files, cli):
    don_gym.read_log("log.csv", time="t", state=["sensor", "block"], action="heat").save("steps.data")
    result = json.loads(cli("fit", "steps.data", "--iterations", 4, "--out", "m.safetensors", "--json").out)
    assert result["state_names"] == ["sensor", "block"]
    assert result["held_out"]["rmse"][0] < 0.02
    assert "takes no --dt" in cli("fit", "steps.data", "--dt", 1, "--out", "other").err


def test_warmup_reads_no_later_output(files, cli):
    files.assign(sensor=files.sensor.where(files.index < 30)).to_csv("blank.csv", index=False)
    files.assign(sensor=files.sensor.where(files.index < 30, 99)).to_csv("wrong.csv", index=False)
    printed = {
        name: cli(
            "predict",
            "hidden.safetensors",
            f"{name}.csv",
            "--time",
            "t",
            "--warmup",
            30,
            "--out",
            name,
            "--json",
        )
        for name in ("log", "blank", "wrong")
    }
    assert Path("log").read_text() == Path("blank").read_text() == Path("wrong").read_text()
    written = pd.read_csv("log")
    assert (list(written), len(written)) == (["t", "sensor"], len(files))
    error = np.sqrt(np.mean((written.sensor - files.sensor)[30:] ** 2))
    assert json.loads(printed["log"].out)["rmse"]["sensor"] == pytest.approx(error)
    assert error < 0.02
    assert json.loads(printed["blank"].out)["rmse"]["sensor"] is None


def test_window_scores_match_rollouts_by_hand(files, cli, full_model):
    files.rename(columns={"sensor": "a", "block": "b", "heat": "c"}).to_csv("named.csv", index=False)
    renamed = ["--state", "a,b", "--action", "c"]
    result = cli(
        "predict", "full.safetensors", "named.csv", *renamed, "--window", 5, "--out", "p.csv", "--json"
    )
    y, u, t = files[["sensor", "block"]].to_numpy(), files[["heat"]].to_numpy(), files.t.to_numpy()
    paths = {k: full_model.rollout(y[k], u[k : k + 21], t[k : k + 21])[1:] for k in range(0, 140, 2)}
    errors = np.vstack([path - y[k + 1 : k + 21] for k, path in paths.items()])
    assert list(json.loads(result.out)["rmse"].values()) == pytest.approx(np.sqrt(np.mean(errors**2, axis=0)))
    written = pd.read_csv("p.csv")
    assert (list(written), len(written)) == (["time", "sensor", "block"], 160)
    np.testing.assert_allclose(written[["sensor", "block"]][21:41], paths[20])


def test_a_window_starts_on_time_between_two_close_rows(files, cli, full_model):
    result = cli("predict", "full.safetensors", "log.csv", "--window", 6.6, "--json")
    y, u, t = files[["sensor", "block"]].to_numpy(), files[["heat"]].to_numpy(), files.t.to_numpy()
    errors = []
    for begin in np.arange(0, t[-1], 0.66):
        first = np.searchsorted(t, begin - 1e-9)
        if first < len(t) and t[first] + 6.6 <= t[-1]:
            x = [np.interp(begin, t, column) for column in y.T]
            x, rows = full_model.step(x, u[first - 1], max(0, t[first] - begin)), slice(first, first + 27)
            errors.append((full_model.rollout(x, u[rows], t[rows]) - y[rows])[1:])
    wanted = np.sqrt(np.mean(np.square(errors), axis=(0, 1)))
    assert list(json.loads(result.out)["rmse"].values()) == pytest.approx(wanted)


def test_blanks_and_unseen_inputs_are_noted(files, cli):
    files.assign(heat=5 * files.heat.mask(files.index == 90)).to_csv("hot.csv", index=False)
    result = cli("predict", "full.safetensors", "hot.csv", "--out", "p.csv")
    assert "Held the last input through 1 row" in result.out
    assert "heat is outside the range" in result.out
    assert pd.read_csv("p.csv").notna().all(axis=None)


def test_names_stay_text_in_the_page_and_the_csv(files, cli, hidden_model):
    name = "=<b>$x^$"
    replace(hidden_model, state_names=(name, "hidden1")).save("odd.safetensors")
    flags = ["--time", "t", "--state", "sensor", "--window", 4, "--out", "p.csv", "--page", "p.html"]
    assert cli("predict", "odd.safetensors", "log.csv", *flags).code == 0
    page = Path("p.html").read_text()
    assert "<b>" not in page and "&lt;b&gt;" in page and "data:image/png" in page
    assert Path("p.csv").read_text().startswith(f"t,'{name}\n")


@pytest.mark.parametrize(
    ("command", "cause"),
    [
        ("fit log.csv --time t --state sensr --out m", "sensor"),
        ("fit log.csv --time t --state sensor --angle block --out m", "Unknown state 'block'"),
        ("fit log.csv --time t --state sensor --history lots --out m", "auto or a number"),
        ("fit log.csv --time t --state sensor --out full.safetensors", "already exists"),
        ("fit log.csv --time t --state sensor --out log.csv --overwrite", "one of the logs"),
        ("fit pendulum --history auto --out m", "takes no --history"),
        ("fit pendulm --out m", "Did you mean 'pendulum'"),
        ("fit full.safetensors --out m", "not a don_gym data file"),
        ("predict full.safetensors log.csv --window 1 --warmup 3", "not both"),
        ("predict full.safetensors log.csv --window 1000", "No window of 1000 s fits"),
        ("predict full.safetensors log.csv --window 0.01", "No window of 0.01 s fits"),
        ("predict full.safetensors log.csv --warmup 160", "leaves none"),
        ("predict full.safetensors log.csv --state sensor", "must name 2 columns"),
        ("predict full.safetensors log.csv --out log.csv --overwrite", "named twice"),
        ("predict hidden.safetensors log.csv", "--time"),
    ],
)
def test_mistakes_get_one_message(files, cli, command, cause):
    result = cli(*command.split())
    assert result.code == 2
    assert cause in result.err
    assert not Path("m").exists()


@pytest.mark.slow
def test_fit_repeats_a_recipe(cli, tmp_path):
    assert cli("fit", "pendulum", "--iterations", 1, "--out", tmp_path / "m").code == 0
    assert don_gym.load(tmp_path / "m").recipe["system"] == "pendulum"


TCLAB = pytest.param("tclab", marks=pytest.mark.xfail(strict=True, reason="1.2 °C, not 0.6"))
TANKS = pytest.param("cascaded_tanks", marks=pytest.mark.xfail(reason="0.32 V, not 0.29; rounding moves it"))


@pytest.mark.slow
@pytest.mark.parametrize("name", ["rig_pendulum", "unbalanced_disk", TANKS, TCLAB])
def test_measured_data_meet_their_targets(measured, name):
    script = [sys.executable, ROOT / "benchmarks" / "measured.py", name, "--data", measured, "--json"]
    result = json.loads(subprocess.run(script, capture_output=True, text=True, check=True).stdout)[name]
    assert np.all(np.array(result["median"]) <= result["target"])
