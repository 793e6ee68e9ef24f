"""don-gym export"""

from pathlib import Path
from typing import Annotated

import typer

from don_gym.cli.options import Json, Overwrite, show
from don_gym.errors import InputError
from don_gym.files import claim, write_atomic


def command(
    source: Annotated[
        str,
        typer.Argument(metavar="MODEL", help="A model file, a shipped model's name, or a policy's folder."),
    ],
    out: Annotated[Path, typer.Option(metavar="FILE.onnx", help="The file to write.")],
    precision: Annotated[
        str, typer.Option(help="mixed (float32 in and out, float64 inside), float32 or float64.")
    ] = "mixed",
    as_json: Json = False,
    overwrite: Overwrite = False,
) -> None:
    """Write a model or a trained policy as ONNX, in physical units and for any batch size."""
    from don_gym import agents, load
    from don_gym.agents.policies.export import export_policy
    from don_gym.archive import kind_of
    from don_gym.deeponet.storage import SHIPPED
    from don_gym.export.graph import signature
    from don_gym.export.model import export_model

    if kind_of(out):
        raise InputError(f"--out {out} is a saved {kind_of(out)}, which an export cannot stand in for.")
    claim(out, overwrite=overwrite)
    if source not in SHIPPED and (Path(source).is_dir() or kind_of(source) == "policy"):
        kind, graph = "policy", export_policy(agents.load(source), precision)
    else:
        kind, graph = "model", export_model(load(source), precision)
    write_atomic(out, graph.SerializeToString())
    sides = signature(graph)
    lines = [
        f"  {side:<8} " + ", ".join(f"{name} ({', '.join(map(str, shape))})" for name, shape in found.items())
        for side, found in sides.items()
    ]
    result = {"out": out, "kind": kind, "precision": precision, **sides}
    show(result, "\n".join([f"Wrote the {kind} to {out}", *lines]), as_json)
