"""Options and output that the subcommands share."""

from typing import Annotated, Any

import typer

from don_gym.files import to_json

Seed = Annotated[int, typer.Option(min=0, max=2**31 - 1, help="Seed of every random draw.")]
Json = Annotated[bool, typer.Option("--json", help="Print the result as JSON.")]
Overwrite = Annotated[bool, typer.Option("--overwrite", help="Replace an earlier result at --out.")]


def show(result: Any, text: str, as_json: bool) -> None:
    """Print a command's result on standard output, in one of its two forms."""
    print(to_json(result) if as_json else text)


def names(text: str | None) -> list[str]:
    """The entries of a comma-separated option."""
    return [name.strip() for name in (text or "").split(",") if name.strip()]
