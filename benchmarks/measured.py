"""Fit measured logs, flawed logs and MuJoCo steps with the default settings, and score them.

    python benchmarks/measured.py [NAME...] [--seeds 0 1 2] [--dev [FOLD]] [--save FOLDER] [--data FOLDER]

Logs run through `don-gym fit` and `don-gym predict`. With --dev no test file is opened: a part of the
training files is held back and scored instead. docs/accuracy.md has the scores, and credits the data.
"""

import argparse
import contextlib
import inspect
import io
import json
import shutil
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from sysid.cache import cached
from sysid.datasets import LOGS, SHARED, Split, split
from sysid.scores import Steps, step_error

import don_gym
from don_gym import fit  # now, since a peer's imports are not in its time either
from don_gym.cli.main import main as command_line

ENVS = {"HalfCheetah-v5": 20_000, "Swimmer-v5": 5_000}
SHARE_OF_MLP_ERROR = 0.9
Result = dict[str, Any]


def run(*args: object) -> Result:
    with contextlib.redirect_stdout(io.StringIO()) as printed:
        try:
            command_line([*map(str, args), "--json"])
        except SystemExit as stop:
            if stop.code:
                raise
    return json.loads(printed.getvalue())


def measure_log(files: Split, seed: int, model: Path) -> Result:
    case = files.case
    inputs = f"--action {case.action}"
    if case.disturbance:  # an older release, run for its time, takes them as actions
        known = "disturbance" in inspect.signature(don_gym.read_log).parameters
        inputs += f" --disturbance {case.disturbance}" if known else f",{case.disturbance}"
    options, began = f"{case.clock} --state {case.state} {inputs} {case.options}", time.process_time()
    fitted = run("fit", *files.train, *options.split(), "--seed", seed, "--out", model)
    result = {"cpu": time.process_time() - began, "size": f"{fitted['parameters']:,} parameters", "rmse": []}
    result["size"] += f", {fitted['hidden_states']} hidden states"
    result["said"] = [*fitted["held_out"].get("found", ()), *fitted["held_out"].get("warnings", ())]
    return result if files.test is None else result | score_log(files, model)


def score_log(files: Split, model: Path) -> Result:
    case = files.case
    mode = ("--window", case.window) if case.window else ("--warmup", case.warmup)
    scores = run("predict", model, files.test, *mode, *case.test_columns.split())

    def summarise(errors: dict[str, float | None]) -> list[float]:
        rmse = pd.Series(errors, dtype=float).fillna(np.inf)
        if case.relative:
            return [rmse[case.relative] / pd.read_csv(files.test)[case.relative].std(ddof=0)]
        groups = [rmse[rmse.index.str.startswith(prefix)] for prefix in case.pooled]
        return [np.sqrt(np.mean(group**2)) for group in groups] or rmse.tolist()

    beside = {"held state": summarise(scores["hold_rmse"])}
    if shares := [share for share in scores.get("coverage", {}).values() if share is not None]:
        beside["in the band, least and most"] = [min(shares), max(shares)]
    return {"rmse": summarise(scores["rmse"]), "beside": beside}


def measure_env(name: str, seed: int, model: Path, *, dev: bool) -> Result:
    """The one-step error on fresh random steps. Outside development, the MLP is timed in the same run."""
    from sysid import baselines

    data, fresh = don_gym.collect(name, ENVS[name], seed=seed), don_gym.collect(name, 20_000, seed=1000 + dev)
    train, test = (Steps(each.state, each.action, each.dt, each.next_state) for each in (data, fresh))

    def mlp() -> tuple[float, float]:
        began = time.process_time()
        step = baselines.mlp_step(train, seed, early_stopping=False)
        return time.process_time() - began, step_error(step, test)

    seconds, error = cached(mlp, train.end, test.end) if dev else mlp()
    began = time.process_time()
    fitted = fit(data, seed=seed, progress=False)
    cpu = time.process_time() - began
    fitted.save(model)
    return {
        "cpu": cpu,
        "size": f"{fitted.architecture.parameters:,} parameters, {cpu / seconds:.1f} times the MLP's time",
        "said": [*fitted.held_out.get("found", ()), *fitted.held_out.get("warnings", ())],
        "rmse": [step_error(fitted.step, test)],
        "beside": {"linear": [step_error(baselines.linear_step(train), test)], "MLP": [error]},
    }


def figures(values: Any) -> str:
    return ", ".join(f"{value:.3g}" for value in values)


def main() -> None:
    names = [*LOGS, *ENVS]
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("names", nargs="*", metavar="NAME", help=", ".join(names))
    parser.add_argument("--data", type=Path, default=SHARED / "data")
    parser.add_argument("--seeds", type=int, nargs="+", default=[0, 1, 2])
    parser.add_argument("--dev", type=int, nargs="?", const=0, metavar="FOLD", help="0 is the last part")
    parser.add_argument("--save", type=Path, metavar="FOLDER", help="keep the models")
    parser.add_argument("--json", action="store_true")
    args = parser.parse_args()
    results, out, dev = {}, sys.stderr if args.json else sys.stdout, args.dev is not None
    for name in args.names or names:
        if name not in names or (name in LOGS and not (args.data / LOGS[name].folder).is_dir()):
            parser.error(f"no data set {name} in {args.data}; the names are {', '.join(names)}")
    for name in args.names or names:
        runs = []
        for seed in args.seeds:
            with tempfile.TemporaryDirectory() as scratch:
                model = Path(scratch, f"{name}_{seed}{'_dev' * dev}.safetensors")
                if name in ENVS:
                    result = measure_env(name, seed, model, dev=dev)
                else:
                    result = measure_log(split(LOGS[name], args.data, args.dev, Path(scratch)), seed, model)
                if args.save:
                    args.save.mkdir(parents=True, exist_ok=True)
                    shutil.copy(model, args.save)
            runs.append({"seed": seed} | result)
            beside = "; ".join(f"{key} {figures(value)}" for key, value in result.get("beside", {}).items())
            score = f"RMSE {figures(result['rmse'])} ({beside}), " if beside else ""
            line = f"{name}, seed {seed}: {score}{result['cpu']:.0f} CPU s, {result['size']}"
            print(line, *result["said"], sep="\n    ", file=out, flush=True)
        median = np.median([result["rmse"] for result in runs], axis=0)
        if name in ENVS:
            target = SHARE_OF_MLP_ERROR * np.median([result["beside"]["MLP"] for result in runs], axis=0)
        else:
            target = np.array(LOGS[name].target)
        if len(median) and (name in ENVS or not dev):
            outcome = "met" if (median <= target).all() else "MISSED"
            print(
                f"{name}: median {figures(median)}; target {figures(target)} {outcome}", file=out, flush=True
            )
        results[name] = {"runs": runs, "median": median.tolist(), "target": target.tolist()}
    if args.json:
        print(json.dumps(results, indent=2))


if __name__ == "__main__":
    main()
