"""Writes a block as a C file and its header: one struct of state, a reset and a step."""

import re
import textwrap
import unicodedata
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from don_gym.export.block import Block, Port
from don_gym.export.c_code import CodeWriter
from don_gym.version import __version__


class CFiles(NamedTuple):
    """The two texts, and the bytes of constant tables, of state, and of arrays on the stack."""

    header: str
    source: str
    table_bytes: int
    state_bytes: int
    stack_bytes: int


def identifier(text: str, fallback: str) -> str:
    """The letters and digits of ``text``, as a part of a C name."""
    plain = unicodedata.normalize("NFKD", text).encode("ascii", "ignore").decode()
    return re.sub("[^A-Za-z0-9]+", "_", plain).strip("_")[:40] or fallback


def prefix_of(stem: str, kind: str) -> str:
    """What the public names start with, in a file of that name."""
    name = identifier(stem, kind)
    return f"{kind}_{name}" if name[0].isdigit() else name


def distinct(names: Iterable[str]) -> list[str]:
    """``names``, with a number after each repeated one."""
    found: dict[str, None] = {}
    for name in names:
        free, number = name, 1
        while free in found:
            free = f"{name}_{(number := number + 1)}"
        found[free] = None
    return list(found)


def _quoted(text: str) -> str:
    """A user's text for a comment, where it cannot end the comment or the line, or form a trigraph."""
    shown = "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in text)
    return '"' + re.sub(r"(?<=\*)(?=/)|(?<=/)(?=\*)|(?<=\?)(?=\?)", r"\\", shown) + '"'


def _comment(*paragraphs: str) -> str:
    lines = [line for paragraph in paragraphs for line in textwrap.wrap(paragraph, 100)]
    return f"/* {lines[0]} */" if len(lines) == 1 else "\n".join(["/*", *(f" * {x}" for x in lines), " */"])


def arguments(block: Block) -> list[Port]:
    """The inputs in the order that the C step takes them: dt first."""
    return sorted(block.ports("inputs"), key=lambda port: port.name != "dt")


def _step_signature(block: Block, name: str) -> str:
    parameters = [f"{name}_state *self"] * bool(block.state)
    for port in arguments(block):
        parameters.append(f"const {name}_real *{port.name}" if port.shape else f"{name}_real {port.name}")
    parameters += [f"{name}_real *{port.name}" for port in block.ports("outputs")]
    return f"int {name}_step(\n    " + ",\n    ".join(parameters) + ")"


def _positions(block: Block, name: str, port: Port) -> str:
    """An enum of where each of the user's columns is in the port."""
    stem = f"{name}_{port.name}".upper()
    count, *labels = distinct(["COUNT", *(identifier(x, str(i)).upper() for i, x in enumerate(port.columns))])
    lines = []
    for i, (label, column) in enumerate(zip(labels, port.columns, strict=True)):
        unit = f" in {_quoted(block.units[column])}" if block.units.get(column) else ""
        span = "" if port.limits is None else ", from {:g} to {:g}".format(*port.limits[:, i])
        lines.append(f"    {stem}_{label} = {i}, /* {_quoted(column)}{unit}{span} */")
    return "\n".join(
        [f"/* Positions in {port.name}. */", "enum {", *lines, f"    {stem}_{count} = {port.size}", "};"]
    )


def _described(ports: Sequence[Port]) -> list[str]:
    return [f"{port.name}{f'[{port.size}]' * bool(port.shape)}: {port.about}." for port in ports]


def _header(block: Block, name: str, ctype: str, stack_bytes: int) -> str:
    parts = [
        _comment(
            f"This {block.kind} was exported by don_gym {__version__}. Values are in the data's units.",
            "It is C99, allocates nothing, keeps no global state, and needs only libm.",
        ),
        f"#ifndef DON_GYM_{name}_H\n#define DON_GYM_{name}_H",
        '#ifdef __cplusplus\nextern "C" {\n#endif',
        f"typedef {ctype} {name}_real;",
        f"/* The usual length of a step, in seconds. */\n#define {name.upper()}_DT {float(block.dt)!r}",
    ]
    ports = [*block.ports("state"), *arguments(block), *block.ports("outputs")]
    parts += [_positions(block, name, port) for port in ports if port.columns]
    if block.state:
        fields = [f"    {name}_real {p.name}[{p.size}]; /* {p.about} */" for p in block.ports("state")]
        parts.append("/* All that lasts from step to step. A copy of it is a snapshot. */")
        parts[-1] += "\n".join(["\ntypedef struct {", *fields, f"}} {name}_state;"])
        parts.append(f"/* Call this before the first step. */\nvoid {name}_reset({name}_state *self);")
    notes = [block.about, *_described(arguments(block))]
    if block.ports("outputs"):
        notes += ["It writes these, where the pointer is not null:", *_described(block.ports("outputs"))]
    if optional := [port.name for port in arguments(block) if port.optional and port.shape]:
        notes.append(f"A null pointer for {', '.join(optional)} stands for NAN in every entry.")
    notes.append(
        "Returns 0. If an input or a result is not finite, or dt is negative or wildly long, it returns 1 "
        f"and changes nothing. Its arrays take {stack_bytes} bytes of stack."
    )
    parts += [
        f"{_comment(*notes)}\n{_step_signature(block, name)};",
        "#ifdef __cplusplus\n}\n#endif",
        "#endif",
    ]
    return "\n\n".join(parts) + "\n"


def _copy(target: str, entry: str, size: int, condition: str = "") -> str:
    return f"    for (int i = 0; {condition}i < {size}; ++i)\n        {target}[i] = {entry};"


def to_c(block: Block, name: str, header_file: str, precision: str) -> CFiles:
    """``name`` starts every public name, and the source includes ``header_file``."""
    dtype, ctype = (np.float32, "float") if precision == "float32" else (np.float64, "double")
    writer, function = CodeWriter(dtype), block.graph()
    state, outputs = block.ports("state"), block.ports("outputs")

    given = {port.name: f"self->{port.name}" for port in state}
    for port in arguments(block):
        given[port.name] = port.name if port.shape else f"&{port.name}"
        if port.optional and port.shape:
            given[port.name] += f" ? {port.name} : {writer.table(np.full(port.size, np.nan)).name}"
    pointers = [given[key] for key in function.inputs] + [f"found.{key}" for key in function.outputs]
    step = [
        _step_signature(block, name),
        "{",
        "    struct { real "
        + ", ".join(f"{key}[{x.size}]" for key, x in function.outputs.items())
        + "; } found;",
        f"    {writer.define(function)}({', '.join(pointers)});",
        "    if (found.valid[0] < 1)\n        return 1;",
        *(_copy(f"self->{port.name}", f"found.next_{port.name}[i]", port.size) for port in state),
        *(_copy(port.name, f"found.{port.name}[i]", port.size, f"{port.name} && ") for port in outputs),
        "    return 0;\n}",
    ]
    starts = [
        _copy(
            f"self->{p.name}",
            f"{writer.table(np.array(p.start, float)).name}[i]" if np.any(p.start) else "0",
            p.size,
        )
        for p in state
    ]
    reset = "\n".join([f"void {name}_reset({name}_state *self)", "{", *starts, "}"])
    parts = [
        f"/* Exported by don_gym {__version__}. The header describes it. */",
        f'#include "{header_file}"\n\n#include <math.h>',
        "#if defined(__FINITE_MATH_ONLY__) && __FINITE_MATH_ONLY__\n"
        '#error "This code tests for NaN: drop -ffast-math, or add -fno-finite-math-only."\n#endif',
        f"typedef {name}_real real;",
        writer.source(),
        *[reset] * bool(state),
        "\n".join(step),
    ]
    width = np.dtype(dtype).itemsize
    stack_bytes = width * (writer.scratch[function] + sum(x.size for x in function.outputs.values()))
    header = _header(block, name, ctype, stack_bytes)
    state_bytes = width * sum(port.size for port in state)
    return CFiles(header, "\n\n".join(parts) + "\n", writer.table_bytes, state_bytes, stack_bytes)
