"""What don-gym fit hands to the fitter from each kind of source, and what it and don-gym info then say."""

import json
from dataclasses import replace

import numpy as np
import pytest

import don_gym
from don_gym import identification
from don_gym.reports.summary import describe_in_words


@pytest.fixture
def fitted(monkeypatch, tmp_path):
    """The arguments of each fit, which is skipped."""
    calls = []
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(
        identification,
        "fit",
        lambda data, **options: calls.append((data, options)) or don_gym.load("pendulum"),
    )
    return calls


def test_log_with_commas_in_its_names(cli, fitted, tmp_path):
    rows = "".join(f"2025-03-30 {clock},{k},1,2,3\n" for k, clock in enumerate(["01:30", "01:45", "03:00"]))
    (tmp_path / "log.csv").write_text('time,"T, °C (probe 1)",b,u,sun\n' + rows, "utf-8")
    names = [
        "--state",
        "T, °C (probe 1),b",
        "--action",
        "u",
        "--disturbance",
        "sun",
        "--angle",
        "T, °C (probe 1)",
    ]
    result = cli("fit", "log.csv", "--time", "time", "--timezone", "Europe/Berlin", *names, "--out", "m")
    ((data, options),) = fitted
    assert (data.state_names, data.input_names) == (("T, °C (probe 1)", "b"), ("u", "sun"))
    assert options["angles"] == ("T, °C (probe 1)",)
    assert result.out.startswith("Read 2 steps, typically of 15 min, that span 30 min\n")
    assert json.loads(cli("info", "m", "--json").out)["recipe"]["timezone"] == "Europe/Berlin"


def test_env_id(cli, fitted):
    assert cli("fit", "CartPole-v1", "--true-steps", 30, "--seed", 3, "--out", "m").code == 0
    ((data, _),) = fitted
    np.testing.assert_array_equal(data.state, don_gym.collect("CartPole-v1", 30, seed=3).state)
    assert data.original.name == "CartPole-v1"


@pytest.mark.parametrize(
    ("command", "cause"),
    [
        ("CartPole-v1", "--true-steps N"),
        ("CartPol-v1 --true-steps 5", "Did you mean"),
        ("CartPole-v1 --true-steps 5 --state x", "takes no --state"),
        ("a.csv b.csv --true-steps 5", "one env's id"),
    ],
)
def test_mistakes_with_an_env(cli, fitted, command, cause):
    result = cli("fit", *command.split(), "--out", "m")
    assert (result.code, fitted) == (2, []) and cause in result.err


def test_summary_shows_time_structure_and_noise():
    model = don_gym.load("pendulum")
    angle, rate = model.state_names
    text = describe_in_words(
        replace(
            model,
            recipe={"dt": 0.004, "span": 44_000.0},
            held_out={"found": ["It mirrors."]},
            noise={"process": np.diag([0, 0.25]), "sensor": np.array([0.01, 0.02])},
            units={angle: "rad"},
        )
    )
    for part in (
        "of 4 ms, that span 12.2 h",
        "Found: It mirrors.",
        f"{angle} 0.01 rad, {rate} 0.02",
        f"{rate} 0.5",
    ):
        assert part in text
