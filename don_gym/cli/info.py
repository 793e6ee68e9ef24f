"""don-gym info"""

from typing import Annotated

import typer

from don_gym.cli.options import Json, show


def command(
    model: Annotated[str, typer.Argument(help="A model file, or a shipped model's name.")],
    as_json: Json = False,
) -> None:
    """Describe a model: its names, size, domain, recipe and held-out error."""
    from don_gym.deeponet.storage import load
    from don_gym.reports.summary import describe, describe_in_words

    surrogate = load(model)
    show(describe(surrogate), describe_in_words(surrogate), as_json)
