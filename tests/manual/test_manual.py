"""The examples and the README's code, at small budgets, and the manual's links."""

import re
import runpy
import sys
from functools import partial
from pathlib import Path

import gymnasium as gym
import pytest

from don_gym import agents
from don_gym.agents.evaluation.sweep.plan import read_plan

ROOT = Path(__file__).parents[2]
CHECKS = {
    "control": lambda v: abs(v["x"] - v["upright"]).max() < 1e-3,
    "export_onnx": lambda v: v["gap"] < 1e-5,
    "learn_any_env": lambda v: v["achieved"] > 60,  # random actions earn 22
    "learn_gymnasium_pendulum": lambda v: v["achieved"] > -700,  # random actions earn -1,200
    "many_envs": lambda v: -1 < v["value"] < 0 and abs(v["slope"]).max() > 0,
    "own_system": lambda v: abs(v["held"] - 55) < 0.1,
    "train_and_compare": lambda v: v["result"].summary["gap"]["relative"] < 0.01,
    "twin": lambda v: abs(v["earned"][0.02] - v["earned"][0.005]) < 1.01 and v["steps"] > 30,
    "two_fmus": lambda v: len(v["errors"]) == 2 and max(map(abs, v["errors"])) < 0.2,
    "uncertainty": lambda v: (
        v["ranks"]["all"] >= 0.7
        and v["metres"]["no penalty"][0] > 5 * v["metres"]["no penalty"][1]
        and v["metres"]["a penalty"][1] > 4 * v["metres"]["no penalty"][1]
    ),
}


SCRIPTS = [
    pytest.param(path, id=path.stem, marks=[pytest.mark.slow] * path.stem.startswith(("learn_", "two_fmus")))
    for path in sorted((ROOT / "examples").glob("*.py"))
]


@pytest.mark.parametrize("script", SCRIPTS)
def test_example(script, tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "argv", [str(script), "--quick"])
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    assert CHECKS[script.stem](runpy.run_path(str(script), run_name="__main__"))


def test_the_example_sweep_is_sound():
    assert len(read_plan(ROOT / "examples" / "sweep.toml")) == 2 * 2 * 2 * 3


BLOCKS = re.findall(r"```python\n(.*?)```", (ROOT / "README.md").read_text(), re.S)


def test_the_readmes_code(capsys, monkeypatch, tmp_path):
    monkeypatch.setattr(agents, "train", partial(agents.train, steps=500), raising=False)
    monkeypatch.chdir(tmp_path)
    exec(BLOCKS[0], {})
    assert "gap" in capsys.readouterr().out.lower()


@pytest.mark.slow
def test_the_readmes_twin_and_learning():
    names = {"gym": gym, "agents": agents}
    exec(re.sub(r"\d+_000", "400", BLOCKS[1]), names)
    assert names["twin"].reset(seed=0)[0].shape == (17,)
    assert names["policy"].history["true_steps"] == 400


@pytest.mark.parametrize("page", [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))], ids=lambda p: p.name)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        path = page.parent / target if target else page
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text(), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", line).lower().replace(" ", "-") for line in headings]


@pytest.mark.parametrize("page", [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))], ids=lambda p: p.name)
def test_the_files_that_a_page_names_exist(page):
    folders = {path.name for home in (ROOT, ROOT / "don_gym") for path in home.iterdir() if path.is_dir()}
    for folder, rest in re.findall(r"[` ](\w+)/((?:\w+/)*(?:\w+\.py|\w+/(?=`)))", page.read_text()):
        if folder in folders:
            assert (ROOT / folder / rest).exists() or (ROOT / "don_gym" / folder / rest).exists(), (
                f"{folder}/{rest}"
            )
