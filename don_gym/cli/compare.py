"""don-gym compare"""

from pathlib import Path
from typing import Annotated

import typer

from don_gym.cli.options import Json, Overwrite, Seed, show
from don_gym.cli.timing import Dt, Horizon, timing
from don_gym.files import claim


def command(
    task: Annotated[
        str,
        typer.Argument(help="The truth: Pendulum, CartPole, CartPoleSwingUp, PredatorPrey, or any env id."),
    ],
    out: Annotated[Path, typer.Option(help="Folder for the JSON, the page and the animation.")],
    policy: Annotated[
        Path | None, typer.Option(help="A saved policy's folder; without one, actions are random.")
    ] = None,
    model: Annotated[
        str | None, typer.Option(help="A model file; by default the policy's own, or the shipped one.")
    ] = None,
    episodes: Annotated[int, typer.Option(min=1, help="Paired episodes, with seeds from --seed on.")] = 100,
    dt: Dt = None,
    horizon: Horizon = None,
    seed: Seed = 0,
    as_json: Json = False,
    overwrite: Overwrite = False,
) -> None:
    """Run a surrogate and the true env on paired seeds, and write a page that shows how they differ."""
    claim(out, overwrite=overwrite, folder=True)

    from don_gym import agents
    from don_gym.progress import progress_bar

    acting = None if policy is None else agents.load(policy)
    result = agents.compare(acting, task, episodes, seed, model, timing(dt, horizon=horizon))
    with progress_bar("Drawing the page", 1) as report:
        report(0, "")
        page = result.save(out, overwrite=overwrite)
    show(result.summary | {"page": page}, f"{result}\nOpen {page.absolute()}", as_json)
