"""don-gym export"""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from don_gym.cli.options import Json, Overwrite, show
from don_gym.errors import InputError, unknown

if TYPE_CHECKING:
    from don_gym.export.block import Block

PARTS = ("model", "estimator", "controller", "network")


def command(
    source: Annotated[
        str,
        typer.Argument(
            metavar="MODEL_OR_POLICY", help="A model file, a shipped model's name, or a policy's folder."
        ),
    ],
    out: Annotated[Path, typer.Option(metavar="FILE.onnx|FILE.c|FILE.fmu", help="The file to write.")],
    part: Annotated[
        str | None,
        typer.Option(
            help="model, estimator, controller (estimator, policy and limits) or network (the policy "
            "alone). By default a policy gives its controller, or as ONNX its network."
        ),
    ] = None,
    precision: Annotated[
        str | None,
        typer.Option(
            help="float64 (the default for C and FMUs), float32, "
            "or mixed (ONNX only, and its default: float32 in and out, float64 inside)."
        ),
    ] = None,
    as_json: Json = False,
    overwrite: Overwrite = False,
) -> None:
    """Write a model or a trained policy as ONNX, as C99 or as an FMI 2.0 FMU, in physical units."""
    from don_gym.export.writing import choose, write

    form, precision = choose(out, precision, overwrite)
    block, hint = _block(source, part, form, precision)
    result = {"out": out, "kind": block.kind, "format": form, "precision": precision}
    result |= write(block, out, form, precision)
    lines = [f"  {label:<10} {text}" for label, text in _details(result).items() if text]
    show(result, "\n".join([f"Wrote the {block.kind} to {out}", *lines, *[hint] * bool(hint)]), as_json)


def _block(source: str, part: str | None, form: str, precision: str) -> tuple["Block", str]:
    """What to export, and a word on the part that it cannot run without, if the user did not choose."""
    from don_gym import agents, load
    from don_gym.agents.policies.actor import Actor
    from don_gym.agents.policies.export import controller_block, network_block, why_no_controller
    from don_gym.archive import kind_of
    from don_gym.deeponet.storage import SHIPPED
    from don_gym.export.estimator import estimator_block
    from don_gym.export.model import model_block

    if part not in (None, *PARTS):
        raise unknown("part", part, PARTS)
    if source not in SHIPPED and (Path(source).is_dir() or kind_of(source) == "policy"):
        policy = agents.load(source)
        model, has_network = policy.model, isinstance(policy.controller, Actor)
        if part == "network":
            return network_block(policy), ""
        if part is None and has_network and form == "onnx":
            incomplete = model is not None and (model.hidden or policy.rules.tracked)
            hint = "To act on readings, with the estimator and without an offset, use --part controller."
            return network_block(policy), hint if incomplete else ""
        if part is None and has_network and (reason := why_no_controller(policy)):
            return network_block(policy), f"This is the network alone, since the policy {reason}."
        if part in (None, "controller"):
            return controller_block(policy, precision), ""
        if model is None:
            raise InputError("This policy was trained on known equations, so it has only a network.")
    elif part in ("controller", "network"):
        raise InputError(f"{source} is a model, so it has no {part}. Give a folder from don-gym train.")
    else:
        model = load(source)
    if part == "estimator":
        return estimator_block(model, precision), ""
    hint = "It has hidden states. For the filter that finds them from readings, use --part estimator."
    return model_block(model, precision), hint if model.hidden and part is None else ""


def _details(result: dict[str, Any]) -> dict[str, str]:
    if result["format"] == "onnx":
        return {
            side: ", ".join(f"{name} ({', '.join(map(str, shape))})" for name, shape in result[side].items())
            for side in ("inputs", "outputs")
        }
    if result["format"] == "fmu":
        binary = result["binary"] or f"none, only sources: {result['why_no_binary']}"
        return {f"{role}s": ", ".join(names) for role, names in result["variables"].items()} | {
            "binary": binary
        }
    sizes = ", ".join(f"{result[f'{part}_bytes']:,} of {part}" for part in ("table", "state", "stack"))
    return {"header": f"{result['header']}, which describes {result['prefix']}_step", "bytes": sizes}
