"""don-gym export"""

from pathlib import Path
from typing import Annotated, Any

import typer

from don_gym.cli.options import Json, Overwrite, show


def command(
    source: Annotated[
        str,
        typer.Argument(
            metavar="MODEL_OR_POLICY", help="A model file, a shipped model's name, or a policy's folder."
        ),
    ],
    out: Annotated[Path, typer.Option(metavar="FILE.onnx|FILE.c|FILE.fmu", help="The file to write.")],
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
    from don_gym import agents, load
    from don_gym.agents.policies.export import network_block
    from don_gym.archive import kind_of
    from don_gym.deeponet.storage import SHIPPED
    from don_gym.export.model import model_block
    from don_gym.export.writing import choose, write

    form, precision = choose(out, precision, overwrite)
    if source not in SHIPPED and (Path(source).is_dir() or kind_of(source) == "policy"):
        block = network_block(agents.load(source))
    else:
        block = model_block(load(source), precision)
    result = {"out": out, "kind": block.kind, "format": form, "precision": precision}
    result |= write(block, out, form, precision)
    lines = [f"  {label:<10} {text}" for label, text in _details(result).items() if text]
    show(result, "\n".join([f"Wrote the {block.kind} to {out}", *lines]), as_json)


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
