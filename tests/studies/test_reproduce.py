import json
from dataclasses import replace

import numpy as np
import pytest

import don_gym
from don_gym import InputError
from don_gym.cli.reproduce import _NAMES
from don_gym.reports import reproduction
from don_gym.studies import reproduce, runner
from don_gym.studies.experiments import EXPERIMENTS
from don_gym.studies.fits import FITS, Fit, Lab
from don_gym.studies.outcomes import Experiment, Outcome, Panel, Row, Table


@pytest.fixture
def toys(monkeypatch):
    """Two experiments that cost nothing. ``calls`` lists their runs, and ``stop`` interrupts one."""

    class Toys:
        calls, stop = [], None

    def experiment(name):
        def run(lab):
            if Toys.stop == (name, lab.seed):
                raise KeyboardInterrupt
            Toys.calls.append((name, lab.seed))
            error = [1.0, 9.0, 2.0, np.inf, np.inf][lab.seed]
            rows = {"good": Row([error], [error / 10]), "<bad>": Row([10 * error])}
            return Outcome([rows], [[Panel("t", "x", {"good": (np.arange(3), np.ones(3))})]])

        table = Table("Error", ("x",), {"Published": (7.0,)}, {"good": (2.0,), "<bad>": (2.0,)})
        return Experiment(name, "A toy.", (), (table,), run)

    monkeypatch.setattr(runner, "EXPERIMENTS", {name: experiment(name) for name in "ab"})
    monkeypatch.setattr(reproduction.page, "png", lambda figure: b"")
    return Toys


def test_figures_are_medians_over_seeds_beside_their_targets(toys, tmp_path):
    results = reproduce(tmp_path, ["a"])
    rows = results["experiments"]["a"]["tables"][0]["rows"]
    assert (rows["good"]["mean"], rows["good"]["std"], rows["good"]["met"]) == ([2.0], [0.2], True)
    assert (rows["<bad>"]["each_seed"], rows["<bad>"]["met"]) == ([[10.0], [90.0], [20.0]], False)
    assert json.loads((tmp_path / "results.json").read_text()) == results
    page = (tmp_path / "index.html").read_text()
    assert "2 ± 0.2" in page and "missed" in page and "&lt;bad&gt;" in page


def test_a_diverged_seed_counts_against_the_median(toys, tmp_path):
    one, two = (reproduce(tmp_path / str(seed), ["a"], seed=seed) for seed in (1, 2))
    assert one["experiments"]["a"]["tables"][0]["rows"]["good"]["mean"] == [9.0]
    assert not two["experiments"]["a"]["tables"][0]["rows"]["good"]["met"]
    assert "diverged" in reproduction.in_words(two)


def test_an_interrupted_run_goes_on_where_it_stopped(toys, tmp_path):
    toys.stop = ("b", 1)
    with pytest.raises(KeyboardInterrupt):
        reproduce(tmp_path)
    assert list(json.loads((tmp_path / "results.json").read_text())["experiments"]) == ["a"]
    toys.stop = None
    assert list(reproduce(tmp_path)["experiments"]) == ["a", "b"]
    assert toys.calls == [(name, seed) for name in "ab" for seed in range(3)]


@pytest.mark.parametrize("other", [{"seed": 1}, {"seeds": 2}, {"quick": True, "seeds": 3}])
def test_other_settings_are_refused_or_replace_everything(toys, tmp_path, other):
    reproduce(tmp_path, ["a"])
    (tmp_path / "notes.txt").write_text("mine")
    with pytest.raises(InputError, match="other settings"):
        reproduce(tmp_path, ["b"], **other)
    assert list(reproduce(tmp_path, ["b"], overwrite=True, **other)["experiments"]) == ["b"]
    assert not list(tmp_path.glob("*/a*")) and (tmp_path / "notes.txt").exists()


def test_results_of_other_networks_are_refused(toys, tmp_path, monkeypatch):
    reproduce(tmp_path, ["a"])
    monkeypatch.setitem(FITS, "pendulum", replace(FITS["pendulum"], angles=()))
    with pytest.raises(InputError, match="another version"):
        reproduce(tmp_path)


def test_overwriting_one_experiment_keeps_the_others(toys, tmp_path):
    reproduce(tmp_path, seeds=1)
    assert list(reproduce(tmp_path, ["b"], seeds=1, overwrite=True)["experiments"]) == ["a", "b"]
    assert toys.calls == [("a", 0), ("b", 0), ("b", 0)]


def test_a_damaged_result_is_named(toys, tmp_path):
    reproduce(tmp_path, ["a"], seeds=1)
    (tmp_path / "runs" / "a-seed0.json").write_text("{")
    with pytest.raises(InputError, match=r"a-seed0\.json is damaged"):
        reproduce(tmp_path, ["a"], seeds=1)


def test_mistakes_exit_2_before_any_work(cli, tmp_path):
    misspelt = cli("reproduce", "lorentz", "--out", tmp_path / "new")
    assert misspelt.code == 2 and "Did you mean 'lorenz'" in misspelt.err and not (tmp_path / "new").exists()
    (tmp_path / "index.html").write_text("mine")
    assert cli("reproduce", "--out", tmp_path).code == 2
    assert (tmp_path / "index.html").read_text() == "mine"


def test_every_fit_has_an_experiment_and_the_help_names_them_all():
    assert {name for experiment in EXPERIMENTS.values() for name in experiment.fits} == set(FITS)
    assert _NAMES.replace(" or", ",").split(", ") == list(EXPERIMENTS)


def test_a_quick_run_says_so_and_keeps_its_models(cli, tmp_path, monkeypatch):
    result = cli("reproduce", "lorenz", "--quick", "--out", tmp_path)
    assert result.code == 0 and "quick run" in result.out and "met" not in result.out.split()
    assert "quick run" in (tmp_path / "index.html").read_text()
    assert (tmp_path / "plots" / "lorenz.png").read_bytes().startswith(b"\x89PNG")
    assert don_gym.load(tmp_path / "models" / "lorenz-seed0.safetensors").recipe["samples"] == 2000
    monkeypatch.delattr(Fit, "run")
    assert Lab(tmp_path, 0, quick=True).model("lorenz_paper").architecture.form == "paper"


@pytest.mark.slow
def test_every_experiment_runs_on_the_quick_budget(cli, tmp_path):
    result = cli("reproduce", "--quick", "--json", "--out", tmp_path)
    assert list(json.loads(result.out)["experiments"]) == list(EXPERIMENTS)


@pytest.mark.slow
@pytest.mark.parametrize(
    "name", ["pendulum", "small_steps", "predator_prey", "cartpole", "lorenz", "generator"]
)
def test_the_targets_are_met_on_the_full_budget(name, tmp_path_factory):
    results = reproduce(tmp_path_factory.getbasetemp() / "paper", [name], seeds=1)
    rows = [row for table in results["experiments"][name]["tables"] for row in table["rows"].values()]
    assert {row["met"] for row in rows if "met" in row} == {True}
