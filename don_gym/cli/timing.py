"""The options that set an env's clock."""

from typing import Annotated, Any

import typer

from don_gym.errors import InputError

Dt = Annotated[str | None, typer.Option(metavar="SECONDS|LOW,HIGH", help="The step, or a range of steps.")]
Horizon = Annotated[float | None, typer.Option(help="An episode's length in seconds.")]
AgentDt = Annotated[bool, typer.Option("--agent-dt", help="The agent picks each step within --dt's range.")]
ObserveDt = Annotated[bool, typer.Option("--observe-dt", help="The agent sees the coming step's length.")]
SwitchCost = Annotated[float | None, typer.Option(help="Subtracted from the reward at every decision.")]
DiscountRate = Annotated[float | None, typer.Option(help="The env's discount rate, per second.")]


def timing(dt: str | None, **others: Any) -> dict[str, Any]:
    """The env arguments among these that the user gave."""
    given = {name: value for name, value in others.items() if value is not None and value is not False}
    if dt is None:
        return given
    try:
        steps = tuple(float(part) for part in dt.split(","))
    except ValueError:
        steps = ()
    if len(steps) not in (1, 2):
        raise InputError(f"--dt takes seconds, as one number or as LOW,HIGH, not {dt!r}.")
    return given | {"dt": steps[0] if len(steps) == 1 else steps}
