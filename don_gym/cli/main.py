"""The entry point: finds the subcommand, and turns a user's mistake into one message and exit code 2."""

import sys
from importlib import import_module

import typer

from don_gym.errors import InputError
from don_gym.version import __version__

COMMANDS = ("demo", "fit", "predict", "train", "compare", "learn", "reproduce", "info", "export", "sweep")


def _root(version: bool = typer.Option(False, "--version", help="Print the version.")) -> None:
    """Learn a system's flow map with a DeepONet, train agents on it, and compare it with the truth."""
    if version:
        print(__version__)
        raise typer.Exit


def main(args: list[str] | None = None) -> None:
    """Run ``don-gym`` with ``args``, or with the process's arguments. Always ends in ``SystemExit``."""
    args = sys.argv[1:] if args is None else args
    app = typer.Typer(
        add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False, rich_markup_mode=None
    )
    app.callback(invoke_without_command=True)(_root)
    for name in args[:1] if args and args[0] in COMMANDS else COMMANDS:
        app.command(name)(import_module(f"don_gym.cli.{name}").command)
    try:
        app(args, prog_name="don-gym")
    except (InputError, OSError) as error:
        print(f"Error: {error}", file=sys.stderr)
        sys.exit(2)
