"""don-gym demo"""

from itertools import count
from pathlib import Path
from typing import Annotated

import typer

from don_gym.cli.options import Json, Overwrite, Seed, show
from don_gym.files import claim


def command(
    out: Annotated[
        Path | None, typer.Option(help="Folder for the results; by default a new one under runs/.")
    ] = None,
    quick: Annotated[
        bool, typer.Option("--quick", help="A smoke run of seconds, too short to learn the task.")
    ] = False,
    seed: Seed = 0,
    as_json: Json = False,
    overwrite: Overwrite = False,
) -> None:
    """Collect from the true pendulum, fit a DeepONet, train SAC on it, and compare it with the truth."""
    folder = _fresh_folder() if out is None else claim(out, overwrite=overwrite, folder=True)

    from don_gym.agents.demo import FULL, QUICK, run_demo

    budget = QUICK if quick else FULL
    result, page = run_demo(folder, seed, budget)
    lines = [
        f"Fitted a DeepONet to {budget.true_steps:,} true steps, and trained SAC on that model alone.",
        str(result),
        *["This was a smoke run: the policy is barely trained. Leave out --quick for the real one."] * quick,
        f"Open {page.absolute()}",
    ]
    facts = {"quick": quick, "true_steps": budget.true_steps, "out": folder, "page": page}
    show(result.summary | facts, "\n".join(lines), as_json)


def _fresh_folder() -> Path:
    """Made at once, so that two demos at the same time cannot pick the same one."""
    Path("runs").mkdir(exist_ok=True)
    numbers = count(1)
    while True:
        folder = Path("runs", f"demo-{next(numbers)}")
        try:
            folder.mkdir()
        except FileExistsError:
            continue
        return folder
