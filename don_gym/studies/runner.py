"""Runs experiments into a folder, so that an interrupted run goes on where it stopped.

The folder holds settings.json, a file in models/ for each fit and in runs/ for each seed of an experiment,
and what is made from those: results.json, plots/ and index.html.
"""

import json
import sys
from collections.abc import Sequence
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np

from don_gym.errors import InputError, unknown, whole
from don_gym.files import PathLike, check_version, claim, to_json, write_atomic
from don_gym.reports.reproduction import write_report
from don_gym.studies.experiments import EXPERIMENTS
from don_gym.studies.fits import FITS, Lab
from don_gym.studies.outcomes import Table

FORMAT_VERSION = 1
_KIND = "don_gym.reproduction"


def reproduce(
    out: PathLike,
    experiments: Sequence[str] | None = None,
    *,
    seed: int = 0,
    seeds: int | None = None,
    quick: bool = False,
    overwrite: bool = False,
    progress: bool = True,
) -> dict[str, Any]:
    """Run the named ``experiments``, or all, and return the results of all that are finished in ``out``.

    Args:
        seed, seeds: the first seed and their number, by default three, or one if ``quick``.
        quick: a budget that only shows that everything runs. Its figures mean nothing.
        overwrite: run them afresh. In a folder of other settings, this drops all its earlier results.
    """
    chosen = [experiments] if isinstance(experiments, str) else list(experiments or EXPERIMENTS)
    for name in chosen:
        if name not in EXPERIMENTS:
            raise unknown("experiment", name, EXPERIMENTS)
    seed, count = whole("seed", seed, 0), whole("seeds", (1 if quick else 3) if seeds is None else seeds)
    labs = [Lab(Path(out), each, bool(quick), progress) for each in range(seed, seed + count)]
    marks = {"format": _KIND, "format_version": FORMAT_VERSION}
    budget = {"seeds": [lab.seed for lab in labs], "quick": bool(quick)}
    folder = _open(
        Path(out), marks | budget | {"fits": {n: labs[0].fit(n).settings() for n in FITS}}, overwrite
    )
    if overwrite:
        _forget(labs, chosen)

    for name in chosen:
        for lab in labs:
            path = _run_path(lab, name)
            if progress:
                print(f"{name}, seed {lab.seed}{': already done' * path.exists()}", file=sys.stderr)
            if not path.exists():
                outcome = EXPERIMENTS[name].run(lab)
                tables = [{label: asdict(row) for label, row in rows.items()} for rows in outcome.tables]
                plot = [[panel.thinned() for panel in row] for row in outcome.plot]
                write_atomic(path, to_json(marks | {"tables": tables, "plot": plot}))
        results = _report(folder, labs, marks | budget)
    return results


def _run_path(lab: Lab, name: str) -> Path:
    return lab.folder / "runs" / f"{name}-seed{lab.seed}.json"


def _read(path: Path) -> dict[str, Any]:
    try:
        content = json.loads(path.read_bytes())
    except ValueError:
        content = None
    if not isinstance(content, dict) or content.get("format") != _KIND:
        raise InputError(
            f"{path} is damaged, or is not from don-gym reproduce. Remove it, or pass --overwrite."
        )
    check_version(path, content.get("format_version"), FORMAT_VERSION)
    return content


def _open(folder: Path, settings: dict[str, Any], overwrite: bool) -> Path:
    """Make ``folder`` one of these ``settings``, if that mixes nothing and loses nothing unasked."""
    path = folder / "settings.json"
    claim(folder, overwrite=overwrite or path.exists(), folder=True)
    try:
        if path.exists():
            _compare(folder, _read(path), settings)
            return folder
    except InputError:
        if not overwrite:
            raise
    stale = [f"models/{name}-seed*.safetensors" for name in FITS]
    stale += [pattern for name in EXPERIMENTS for pattern in (f"runs/{name}-seed*.json", f"plots/{name}.png")]
    for pattern in [*stale, "results.json", "index.html"]:
        for file in folder.glob(pattern):
            file.unlink()
    write_atomic(path, to_json(settings))
    return folder


def _compare(folder: Path, found: dict[str, Any], wanted: dict[str, Any]) -> None:
    changes = [
        f"{key} {found.get(key)}, not {wanted[key]}"
        for key in ("seeds", "quick")
        if found.get(key) != wanted[key]
    ]
    if found != wanted:
        what = "; ".join(changes) or "the networks or training of another version"
        raise InputError(
            f"{folder} holds results of other settings ({what}). "
            "Choose another folder, or pass --overwrite (overwrite=True) to drop them."
        )


def _forget(labs: list[Lab], chosen: list[str]) -> None:
    """Remove the chosen experiments' models and results."""
    for lab in labs:
        for name in chosen:
            for path in [_run_path(lab, name), *map(lab.path, EXPERIMENTS[name].fits)]:
                path.unlink(missing_ok=True)


def _report(folder: Path, labs: list[Lab], header: dict[str, Any]) -> dict[str, Any]:
    finished, plots = {}, {}
    for name, experiment in EXPERIMENTS.items():
        if all(_run_path(lab, name).exists() for lab in labs):
            runs = [_read(_run_path(lab, name)) for lab in labs]
            tables = [
                _combine(table, [run["tables"][i] for run in runs], judged=not header["quick"])
                for i, table in enumerate(experiment.tables)
            ]
            finished[name] = {
                "title": experiment.title,
                "description": experiment.description,
                "tables": tables,
            }
            plots[name] = runs[0]["plot"]
    results = json.loads(to_json(header | {"experiments": finished}))
    write_atomic(folder / "results.json", to_json(results))
    write_report(folder, results, plots)
    return results


def _combine(table: Table, runs: list[dict[str, Any]], judged: bool) -> dict[str, Any]:
    """One table over all the seeds. A run that diverged is saved as null, and counts as infinite."""

    def numbers(label: str, key: str) -> np.ndarray:
        return np.nan_to_num(np.array([run[label][key] for run in runs], float), nan=np.inf, posinf=np.inf)

    rows = {}
    for label, first in runs[0].items():
        row: dict[str, Any] = {
            key: None if first[key] is None else np.median(numbers(label, key), axis=0) for key in first
        }
        row |= {"parameters": first["parameters"], "each_seed": numbers(label, "mean")}
        if judged and label in table.targets:
            target = table.targets[label]
            met = all(most is None or mean <= most for mean, most in zip(row["mean"], target, strict=True))
            row |= {"target": target, "met": met}
        rows[label] = row
    return {"caption": table.caption, "columns": table.columns, "published": table.published, "rows": rows}
