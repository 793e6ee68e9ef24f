"""don-gym sweep"""

from pathlib import Path
from typing import Annotated

import typer

from don_gym.cli.options import Json, show


def command(
    file: Annotated[Path, typer.Argument(metavar="FILE.toml", help="Tasks, algorithms, timings and seeds.")],
    out: Annotated[
        Path, typer.Option(help="Folder for the results. A sweep in it goes on where it stopped.")
    ],
    jobs: Annotated[
        int | None, typer.Option(min=1, help="Runs at once; by default one for each core.")
    ] = None,
    ray: Annotated[
        str | None, typer.Option(metavar="ADDRESS", help="Run on the Ray cluster at this address.")
    ] = None,
    tensorboard: Annotated[
        bool, typer.Option("--tensorboard", help="Keep TensorBoard logs in each run's folder.")
    ] = False,
    seed: Annotated[
        int, typer.Option(min=0, max=2**31 - 1, help="The first seed, if the file only counts its seeds.")
    ] = 0,
    as_json: Json = False,
    overwrite: Annotated[
        bool, typer.Option("--overwrite", help="Write into a folder that holds other files.")
    ] = False,
) -> None:
    """Train and score tasks × algorithms × timings × seeds. Exits 1 if any run failed."""
    from don_gym.agents.evaluation.sweep.runner import sweep
    from don_gym.reports.sweep import in_words

    summary = sweep(file, out, seed=seed, jobs=jobs, ray=ray, tensorboard=tensorboard, overwrite=overwrite)
    page = out / "index.html"
    show(summary | {"page": page}, f"{in_words(summary)}\n\nOpen {page.absolute()}", as_json)
    raise typer.Exit(1 if summary["failed"] else 0)
