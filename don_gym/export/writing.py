"""Writes a block to a file, in the format that the file's name asks for."""

import re
from pathlib import Path
from typing import Any

from don_gym.archive import kind_of
from don_gym.errors import InputError, unknown
from don_gym.export.block import Block
from don_gym.export.c_files import prefix_of, to_c
from don_gym.export.fmu import to_fmu
from don_gym.files import claim, write_atomic

PRECISIONS = {
    "onnx": ("mixed", "float32", "float64"),
    "c": ("float64", "float32"),
    "fmu": ("float64", "float32"),
}
"""By format, with the default first."""


def choose(out: Path, precision: str | None, overwrite: bool) -> tuple[str, str]:
    """The format and the precision, after checking that the files may be written."""
    suffix = out.suffix.lower()[1:]
    if suffix in ("h", "hpp", "cc", "cpp", "so", "dll", "dylib"):
        raise InputError(
            f"--out must end in .onnx, .fmu or .c, not .{suffix}. A .c file comes with its header."
        )
    form = suffix if suffix in PRECISIONS else "onnx"
    if precision is not None and precision not in PRECISIONS[form]:
        raise unknown(f"precision for .{form}:", precision, PRECISIONS[form])
    if form == "c" and (re.search(r"""["'\\]|\?\?""", out.name) or not out.name.isprintable()):
        raise InputError(f"C cannot include a header named after {out.name!r}. Choose a plainer name.")
    for path in [out, out.with_suffix(".h")] if form == "c" else [out]:
        if kind_of(path):
            raise InputError(f"--out {path} is a saved {kind_of(path)}, which an export cannot stand in for.")
        claim(path, overwrite=overwrite)
    return form, precision or PRECISIONS[form][0]


def write(block: Block, out: Path, form: str, precision: str) -> dict[str, Any]:
    """Write the file, and beside a C file its header. Returns what a user needs to know, ready for JSON."""
    if form == "onnx":
        from don_gym.export.onnx_file import signature, to_onnx

        graph = to_onnx(block, precision)
        write_atomic(out, graph.SerializeToString())
        return signature(graph)
    name = prefix_of(out.stem, block.kind)
    if form == "fmu":
        fmu = to_fmu(block, name, to_c(block, name, f"{name}_step.h", precision))
        write_atomic(out, fmu.content)
        return {"variables": fmu.variables, "binary": fmu.binary, "why_no_binary": fmu.why_no_binary}
    header = out.with_suffix(".h")
    code = to_c(block, name, header.name, precision)
    write_atomic(header, code.header)
    write_atomic(out, code.source)
    sizes = {
        "table_bytes": code.table_bytes,
        "state_bytes": code.state_bytes,
        "stack_bytes": code.stack_bytes,
    }
    return {"header": header, "prefix": name, **sizes}
