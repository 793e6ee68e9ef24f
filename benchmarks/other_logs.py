"""Fit logs that other Python projects ship, beside a linear model and an MLP.

    python benchmarks/other_logs.py FOLDER [NAME...] [--seed 0]

FOLDER holds those projects' source archives from PyPI, which are read and never run or unpacked.
The circuit needs h5py. docs/accuracy.md has the scores, and credits the data.
"""

import argparse
import tarfile
import time
from functools import partial
from pathlib import Path

from sysid import baselines
from sysid.cache import cached
from sysid.packaged import LOGS, opened
from sysid.scores import Run, forecast_of, transitions, window_error

import don_gym


def compared(train: list[Run], test: list[Run], horizon: int, seed: int) -> str:
    def others() -> list[float]:
        linear, mlp = (
            baselines.linear_forecast(train, horizon),
            baselines.mlp_forecast(train, horizon, history=True),
        )
        return [window_error(each, test, horizon) for each in (linear, mlp)]

    linear, mlp = cached(others, horizon, *(run.outputs for run in (*train, *test)))
    began = time.process_time()
    model = don_gym.fit(transitions(train), history="auto", seed=seed, progress=False)
    seconds = time.process_time() - began
    error = window_error(forecast_of(model, test[0].dt), test, horizon)
    return f"don_gym {error:.3g} in {seconds:.0f} CPU s, linear {linear:.3g}, MLP {mlp:.3g}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("folder", type=Path, metavar="FOLDER")
    parser.add_argument("names", nargs="*", metavar="NAME", help=", ".join(LOGS))
    parser.add_argument("--seed", type=int, default=0)
    args = parser.parse_args()
    if unknown := sorted(set(args.names) - set(LOGS)):
        parser.error(f"no log {', '.join(unknown)}; the names are {', '.join(LOGS)}")
    paths = {name: args.folder / f"{LOGS[name].archive}.tar.gz" for name in args.names or LOGS}
    if missing := sorted({path.name for path in paths.values() if not path.is_file()}):
        parser.error(f"{args.folder} lacks {', '.join(missing)}")
    for name, path in paths.items():
        with tarfile.open(path) as archive:
            train, test = LOGS[name].read(partial(opened, archive))
        size = f"{sum(map(len, train)):,} rows"
        print(f"{name}, {size}: {compared(train, test, LOGS[name].horizon, args.seed)}", flush=True)


if __name__ == "__main__":
    main()
