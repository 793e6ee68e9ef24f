"""Fit seeded, unlike systems with the default settings, beside a linear model and an MLP.

    python benchmarks/generated.py [SEED...] [--count 40] [--fresh] [--only WORD...] [--max-rows N]

Develop on the default seeds, and report --fresh ones. A line gives the seed, the family, measured/all states
x inputs, the rows, the noise, the three errors, and ours over the better baseline's. docs/accuracy.md has the
method.
"""

import argparse
import json
import sys
import time
import traceback
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from sysid import baselines
from sysid.cache import cached
from sysid.problems import Problem, Spec, make, specify
from sysid.scores import WARMUP, Steps, forecast_of, step_error, transitions, window_error

import don_gym

FIRST_FRESH_SEED = 3080


def baseline_errors(problem: Problem) -> dict[str, float]:
    spec, train, test = problem.spec, problem.train, problem.test

    def compute() -> dict[str, float]:
        if isinstance(train, Steps):
            steps = {"linear": baselines.linear_step(train), "mlp": baselines.mlp_step(train)}
            return {name: step_error(step, test) for name, step in steps.items()}
        forecasts = {
            "linear": baselines.linear_forecast(train, spec.horizon),
            "mlp": baselines.mlp_forecast(train, spec.horizon, history=spec.needs_history),
        }
        return {name: window_error(forecast, test, spec.horizon) for name, forecast in forecasts.items()}

    return cached(compute, transitions(train).next_state, transitions(test).next_state, WARMUP, spec.horizon)


def fit_and_score(problem: Problem, seed: int = 0, save: Path | None = None) -> dict[str, Any]:
    """The error of the default fit, its CPU seconds, and what it said. A crash is an infinite error."""
    spec, test, began = problem.spec, problem.test, time.process_time()
    try:
        history = "auto" if spec.needs_history else None
        model = don_gym.fit(transitions(problem.train), history=history, seed=seed, progress=False)
        result = {"cpu": time.process_time() - began}
        result["said"] = [*model.held_out.get("found", ()), *model.held_out.get("warnings", ())]
        if save:
            model.save(save / f"generated_{spec.seed}.safetensors", overwrite=True)
        if isinstance(test, Steps):
            return result | {"fit": step_error(model.step, test)}
        return result | {"fit": window_error(forecast_of(model, test[0].dt), test, spec.horizon)}
    except Exception as error:
        traceback.print_exc()
        return {"fit": np.inf, "cpu": time.process_time() - began, "said": [repr(error)]}


def words_of(spec: Spec) -> set[str]:
    return {spec.family, "log" if spec.is_log else "steps", "noisy" if spec.noise else "clean", *spec.traits}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("seeds", nargs="*", type=int, metavar="SEED", help="in place of --count")
    parser.add_argument("--count", type=int, default=40, help="how many seeds, from the first")
    parser.add_argument("--fresh", action="store_true", help=f"count from seed {FIRST_FRESH_SEED}")
    parser.add_argument("--only", nargs="+", default=[], help="a family, a trait, log, steps, clean, noisy")
    parser.add_argument("--max-rows", type=int, default=100_000, help="skip the systems with more")
    parser.add_argument("--rows", type=int, help="give every system this many")
    parser.add_argument("--list", action="store_true", help="only describe the systems")
    parser.add_argument("--no-fit", action="store_true", help="only score the baselines, which are cached")
    parser.add_argument("--save", type=Path, metavar="FOLDER", help="keep the models")
    parser.add_argument("--verbose", "-v", action="store_true", help="show each fit's findings and warnings")
    parser.add_argument("--json", action="store_true")
    args = parser.parse_args()
    first, out = FIRST_FRESH_SEED * args.fresh, sys.stderr if args.json else sys.stdout
    specs = [specify(seed) for seed in args.seeds or range(first, first + args.count)]
    specs = [replace(spec, rows=args.rows or spec.rows) for spec in specs]
    specs = [spec for spec in specs if spec.rows <= args.max_rows and words_of(spec) >= set(args.only)]
    if not specs:
        parser.error("no system fits that choice")
    results = []
    for spec in specs:
        line, said = str(spec), []
        if not args.list:
            try:
                problem = make(spec)
            except RuntimeError as error:
                print(error, file=out, flush=True)
                continue
            result = {"seed": spec.seed} | baseline_errors(problem)
            line += f"  linear {result['linear']:<8.3g} MLP {result['mlp']:<8.3g}"
            if not args.no_fit:
                result |= fit_and_score(problem, save=args.save)
                result["ratio"] = ratio = result["fit"] / min(result["linear"], result["mlp"])
                line += f" fit {result['fit']:<8.3g} {ratio:5.2f} {'won ' if ratio < 1 else 'LOST'}"
                line += f" {result['cpu']:4.0f} s"
                said = result["said"] * args.verbose
            results.append(result)
        print(f"{line}  {', '.join(sorted(spec.traits))}", *said, sep="\n       ", file=out, flush=True)
    if ratios := [result["ratio"] for result in results if "ratio" in result]:
        won = sum(ratio < 1 for ratio in ratios)
        print(
            f"Beat both baselines on {won} of {len(ratios)} ({won / len(ratios):.0%}). Error over the better "
            f"one's: median {np.median(ratios):.2f}, worst {max(ratios):.2f}.",
            file=out,
        )
    if args.json:
        print(json.dumps(results, indent=2))


if __name__ == "__main__":
    main()
