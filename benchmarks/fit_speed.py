"""The CPU time of the default fit: beside an earlier commit, beside jax-sysid, and on ten times the rows.

    python benchmarks/fit_speed.py commit REVISION [NAME...] [--seeds 0]
    python benchmarks/fit_speed.py jax-sysid PYTHON [NAME...] [--seeds 0 1 2]
    python benchmarks/fit_speed.py rows [SEED...] [--rows 1000 10000 100000]

PYTHON is that of a venv with jax-sysid. The first two run each fit in a new process, so that JAX's compiling
counts. Numba's kernels are compiled once for each install, and an untimed fit sees to that.
"""

import argparse
import io
import json
import os
import subprocess
import sys
import tarfile
import tempfile
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from generated import fit_and_score
from measured import figures
from sysid.datasets import LOGS, SHARED, split
from sysid.peer import SETTINGS, measure_peer
from sysid.problems import make, specify

HERE = Path(__file__).resolve().parent
NOISY_SEEDS = (6, 14, 38)
"""A log, single steps, and a log with a hidden state."""


def measure(name: str, seed: int, data: Path, package: Path | None = None) -> dict[str, Any]:
    """One run of measured.py, on the don_gym in the folder ``package`` if one is given."""
    env = (
        os.environ | {"JAX_ENABLE_COMPILATION_CACHE": "false"} | ({"PYTHONPATH": package} if package else {})
    )
    command = [sys.executable, HERE / "measured.py", name, "--data", data, "--seeds", str(seed), "--json"]
    done = subprocess.run(command, env=env, capture_output=True, text=True)
    if done.returncode:
        sys.exit(done.stderr)
    return json.loads(done.stdout)[name]["runs"][0]


def compare(name: str, peer: str, pairs: list[tuple[dict[str, Any], dict[str, Any]]]) -> None:
    ours, theirs = (
        {key: np.median([run[key] for run in runs], axis=0) for key in ("cpu", "rmse")}
        for runs in zip(*pairs, strict=True)
    )
    print(
        f"{name}: RMSE {figures(ours['rmse'])} in {ours['cpu']:.0f} CPU s; {peer} {figures(theirs['rmse'])} "
        f"in {theirs['cpu']:.0f}. {ours['cpu'] / theirs['cpu']:.2f} of its time.",
        flush=True,
    )


def beside_commit(args: argparse.Namespace, scratch: Path) -> None:
    folders = ["don_gym", "envs", "agents"]
    archive = subprocess.check_output(["git", "-C", HERE.parent, "archive", args.revision, *folders])
    with tarfile.open(fileobj=io.BytesIO(archive)) as files:
        files.extractall(scratch, filter="data")
    for folder in folders[1:]:
        (scratch / folder).rename(scratch / "don_gym" / folder)
    for package in (None, scratch):
        measure("tanks_spikes", 0, args.data, package)
    for name in args.names or [name for name, case in LOGS.items() if name == case.folder]:
        pairs = [
            (measure(name, seed, args.data), measure(name, seed, args.data, scratch)) for seed in args.seeds
        ]
        compare(name, args.revision, pairs)


def beside_jax_sysid(args: argparse.Namespace, scratch: Path) -> None:
    measure("tanks_spikes", 0, args.data)
    for name in args.names or SETTINGS:
        files = split(LOGS[name], args.data)
        pairs = [
            (
                measure(name, seed, args.data),
                measure_peer(args.python, files, SETTINGS[name] | {"seed": seed}, scratch),
            )
            for seed in args.seeds
        ]
        compare(name, "jax-sysid", pairs)


def with_more_rows(args: argparse.Namespace, scratch: Path) -> None:
    for seed in args.seeds or NOISY_SEEDS:
        problems, before = [make(replace(specify(seed), rows=rows)) for rows in args.rows], None
        fit_and_score(problems[0])  # compiles, which would flatter the first ratio
        for problem in problems:
            now = fit_and_score(problem)
            line = f"{problem.spec}  error {now['fit']:<8.3g} {now['cpu']:5.1f} CPU s"
            if before:
                time, error = (now[key] / before[key] for key in ("cpu", "fit"))
                line += f"; {time:.1f} times the time, {error:.2f} of the error"
            print(line, flush=True)
            before = now


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    commands = parser.add_subparsers(required=True)
    for name, run, first, seeds in (
        ("commit", beside_commit, "revision", [0]),
        ("jax-sysid", beside_jax_sysid, "python", [0, 1, 2]),
    ):
        command = commands.add_parser(name)
        command.add_argument(first)
        command.add_argument("names", nargs="*", metavar="NAME")
        command.add_argument("--data", type=Path, default=SHARED / "data")
        command.add_argument("--seeds", type=int, nargs="+", default=seeds)
        command.set_defaults(run=run)
    command = commands.add_parser("rows")
    command.add_argument("seeds", nargs="*", type=int, metavar="SEED", help="of generated.py")
    command.add_argument("--rows", type=int, nargs="+", default=[1000, 10_000, 100_000])
    command.set_defaults(run=with_more_rows)
    args = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        args.run(args, Path(scratch))


if __name__ == "__main__":
    main()
