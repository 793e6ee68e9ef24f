"""don-gym reproduce"""

from pathlib import Path
from typing import Annotated

import typer

from don_gym.cli.options import Json, Overwrite, Seed, show

_NAMES = "pendulum, small_steps, predator_prey, cartpole, lorenz, generator, baselines, sensors or bounds"


def command(
    out: Annotated[
        Path, typer.Option(help="The folder of the results. A run in it goes on where it stopped.")
    ],
    experiment: Annotated[str | None, typer.Argument(help=f"Only this one: {_NAMES}.")] = None,
    seed: Seed = 0,
    seeds: Annotated[
        int | None,
        typer.Option(min=1, max=1000, help="How many seeds, from --seed on: 3, or 1 with --quick."),
    ] = None,
    quick: Annotated[
        bool,
        typer.Option("--quick", help="A tiny budget that checks that all runs. Its figures mean nothing."),
    ] = False,
    overwrite: Overwrite = False,
    as_json: Json = False,
) -> None:
    """Run the paper's experiments from fresh data, and write the models, plots, JSON and a page."""
    from don_gym.reports.reproduction import in_words
    from don_gym.studies.runner import reproduce

    chosen = None if experiment is None else [experiment]
    results = reproduce(out, chosen, seed=seed, seeds=seeds, quick=quick, overwrite=overwrite)
    show(results, f"{in_words(results)}\n\nWrote {out / 'index.html'}", as_json)
