"""The default fit on the paper's experiments, without the baselines that `don-gym reproduce` also trains.

python benchmarks/paper.py [NAME...] [--seeds 0 1 2]
"""

import argparse
import tempfile
from pathlib import Path
from typing import Any

import numpy as np

from don_gym.studies.experiments import EXPERIMENTS
from don_gym.studies.fits import Lab
from don_gym.studies.trials import PAPER

NAMES = ("pendulum", "small_steps", "predator_prey", "cartpole", "lorenz", "generator", "sensors")


class OursAlone(Lab):
    def model(self, name: str) -> Any:
        return super().model(name.removesuffix("_paper"))


def figures(values: Any) -> str:
    return ", ".join("any" if value is None else f"{value:.2g}" for value in values)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("names", nargs="*", metavar="NAME", help=", ".join(NAMES))
    parser.add_argument("--seeds", type=int, nargs="+", default=[0, 1, 2])
    args = parser.parse_args()
    if set(args.names) - set(NAMES):
        parser.error(f"the names are {', '.join(NAMES)}")
    with tempfile.TemporaryDirectory() as folder:
        for name in args.names or NAMES:
            experiment = EXPERIMENTS[name]
            runs = [experiment.run(OursAlone(Path(folder), seed, progress=False)) for seed in args.seeds]
            for i, table in enumerate(experiment.tables):
                for label in runs[0].tables[i]:
                    rows = [run.tables[i][label] for run in runs]
                    if label.startswith((PAPER, "True")):
                        continue
                    line = f"{name}, {label}: {figures(np.median([row.mean for row in rows], axis=0))}"
                    if label in table.targets:
                        line += f" (target {figures(table.targets[label])})"
                    if rows[0].cpu_seconds is not None:
                        seconds = np.median([row.cpu_seconds for row in rows])
                        line += f"; {seconds:.0f} CPU s, {rows[0].parameters:,} parameters"
                    print(f"{line}. {table.caption}", flush=True)


if __name__ == "__main__":
    main()
