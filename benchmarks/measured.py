"""Fit four measured data sets with the default settings, and score their test files.

    python benchmarks/measured.py [NAME...] [--data FOLDER] [--seeds 0 1 2] [--json]

Everything runs through `don-gym fit` and `don-gym predict`. docs/your-own-system.md credits the data.
"""

import argparse
import contextlib
import io
import json
import sys
import tempfile
import time
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from don_gym.cli.main import main as don_gym


@dataclass(frozen=True)
class Case:
    train: str
    test: str
    fit: str
    predict: str
    target: tuple[float, ...]


CASES = {
    "rig_pendulum": Case(
        "train_*.csv",
        "test.csv",
        "--time time --state position,velocity --action torque --angle position",
        "--window 0.5",
        (0.04, 0.25),
    ),
    "unbalanced_disk": Case(
        "train.csv", "test.csv", "--dt 0.025 --state th --action u --history auto", "--warmup 50", (0.035,)
    ),
    "cascaded_tanks": Case(
        "dataBenchmark.csv",
        "dataBenchmark.csv",
        "--dt 4 --state yEst --action uEst --history auto",
        "--warmup 50 --state yVal --action uVal",
        (0.30,),
    ),
    "tclab": Case(
        "train_*.csv",
        "test.csv",
        "--time Time --state T1,T2 --action Q1,Q2 --history auto",
        "--warmup 50",
        (2.0, 1.1),
    ),
}


def run(*args: object) -> dict[str, Any]:
    with contextlib.redirect_stdout(io.StringIO()) as printed:
        try:
            don_gym([*map(str, args), "--json"])
        except SystemExit as stop:
            if stop.code:
                raise
    return json.loads(printed.getvalue())


def measure(case: Case, folder: Path, seed: int) -> dict[str, Any]:
    with tempfile.TemporaryDirectory() as scratch:
        model, began = Path(scratch, "model.safetensors"), time.process_time()
        fitted = run(
            "fit", *sorted(folder.glob(case.train)), *case.fit.split(), "--seed", seed, "--out", model
        )
        seconds = time.process_time() - began
        scores = run("predict", model, folder / case.test, *case.predict.split())
    return {
        "seed": seed,
        "rmse": list(scores["rmse"].values()),
        "hidden": fitted["hidden_states"],
        "cpu": seconds,
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("names", nargs="*", metavar="NAME", help=", ".join(CASES))
    parser.add_argument("--data", type=Path, default=Path(__file__).resolve().parents[2] / "shared" / "data")
    parser.add_argument("--seeds", type=int, nargs="+", default=[0, 1, 2])
    parser.add_argument("--json", action="store_true")
    args = parser.parse_args()
    results, words = {}, sys.stderr if args.json else sys.stdout
    for name in args.names or CASES:
        if name not in CASES or not (args.data / name).is_dir():
            parser.error(f"no data set {name} in {args.data}; the names are {', '.join(CASES)}")
        case, runs = CASES[name], []
        for seed in args.seeds:
            runs.append(result := measure(case, args.data / name, seed))
            size = f"{result['hidden']} hidden states, {result['cpu']:.0f} CPU s"
            print(f"{name}, seed {seed}: RMSE {np.round(result['rmse'], 4)}, {size}", file=words, flush=True)
        median = np.median([result["rmse"] for result in runs], axis=0)
        outcome = "met" if (median <= case.target).all() else "MISSED"
        print(
            f"{name}: median {median.round(4)}, target {list(case.target)} {outcome}", file=words, flush=True
        )
        results[name] = {"runs": runs, "median": median.tolist(), "target": case.target}
    if args.json:
        print(json.dumps(results, indent=2))


if __name__ == "__main__":
    main()
