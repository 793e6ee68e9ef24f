"""don-gym train for set points, and its page."""

import json
from dataclasses import replace

import numpy as np
import pytest

from don_gym import agents

NAME = "<T>, in"


@pytest.fixture
def model(linear, tmp_path):
    made = linear([[-0.2]], [[0.3, 0.1]], disturbances=1, state_names=(NAME,))
    return replace(made, held_out={"warnings": ["A <doubt>."]}).save(tmp_path / "model.safetensors")


def test_the_page_sets_a_policy_beside_pid(cli, model, tmp_path):
    flags = ["--target", f"{NAME}=-1:3.5", "--limit", f"{NAME}=:3.2", "--algo", "mpc", "--dt", 1, "--json"]
    result = json.loads(cli("train", "DeepONet-v0", "--model", model, *flags, "--out", tmp_path / "run").out)
    assert agents.load(tmp_path / "run").rules.output_limits[:, 0].tolist() == [-np.inf, 3.2]
    assert len(result["responses"]) == 5 and result["pid"]["loops"][0]["output"] == NAME
    for runs in result["responses"].values():
        assert set(runs) == {"mpc", "pid"}
        assert all(abs(scores["offset"][NAME]) < 0.01 for scores in runs.values())
    # Whatever its tuning, a PID loop's integral of the error after a load is the load times Ti / Kp.
    gains, scores = result["pid"]["loops"][0], result["responses"]["The model"]["pid"]
    assert 0.99 < scores["load_iae"][NAME] / (0.4 * gains["ti"] / gains["kp"]) < 1.3
    assert "cannot hold" in result["warnings"][0] and result["warnings"][-1] == "A <doubt>."
    page = (tmp_path / "run" / "report.html").read_text()
    assert page.count("<img") == 5 and "&lt;doubt&gt;" in page and "<T>" not in page


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("--target x0=3:1", "(low, high)"),
        ("--target x0=:1", "T1=30:60"),
        ("--target x0=0:1 --limit x0=1", "T1=:70"),
        ("--limit x0=:1", "needs --target"),
        ("--target x0=0:1 --move-cost -1", "move_cost"),
        ("--target x0=0:1 --algo pid --steps 5", "no steps"),
    ],
)
def test_mistakes_are_named(cli, linear, tmp_path, flags, cause):
    model = linear([[-0.2]], [[0.3]]).save(tmp_path / "model.safetensors")
    result = cli("train", "DeepONet-v0", "--model", model, *flags.split(), "--out", tmp_path / "run")
    assert result.code == 2 and cause in result.err
