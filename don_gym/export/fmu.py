"""Wraps a block's C as an FMI 2.0 co-simulation FMU. ``fmi2.c`` is the part that every such FMU shares."""

import io
import os
import shlex
import shutil
import subprocess
import sys
import tempfile
import uuid
import zipfile
from pathlib import Path
from typing import NamedTuple
from xml.etree import ElementTree

import numpy as np

from don_gym.export.block import Block, Port
from don_gym.export.c_files import CFiles, arguments, distinct
from don_gym.version import __version__

_ROLES = {
    "state": ("AT_START", {"causality": "output", "initial": "exact"}),
    "input": ("ALWAYS", {"causality": "input"}),
    "output": ("NEVER", {"causality": "output", "initial": "calculated"}),
    "parameter": ("AT_START", {"causality": "parameter", "variability": "fixed"}),
}
"""When a variable can be set, and its attributes in the XML."""


class Fmu(NamedTuple):
    """The archive, its variables' names by role, the path of the binary in it, or why it has none."""

    content: bytes
    variables: dict[str, list[str]]
    binary: str | None
    why_no_binary: str | None


class _Variable(NamedTuple):
    name: str
    role: str
    start: float
    about: str
    unit: str = ""
    port: Port | None = None
    """The one that it is an entry of."""


def to_fmu(block: Block, name: str, code: CFiles) -> Fmu:
    """``code`` is the block's C, whose source includes "``name``_step.h"."""
    variables = _variables(block)
    guid = "{" + str(uuid.uuid5(uuid.NAMESPACE_OID, code.header + code.source)) + "}"
    sources = {
        f"{name}_step.h": code.header,
        f"{name}_step.c": code.source,
        "fmi2_variables.h": _glue(block, name, guid, variables),
        "fmi2.c": Path(__file__).with_name("fmi2.c").read_text(encoding="utf-8"),
    }
    files = {"modelDescription.xml": _description(block, name, guid, variables)}
    files |= {f"sources/{path}": text.encode() for path, text in sources.items()}
    binaries, why_not = _compile(name, sources)
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as archive:
        for path, content in (files | binaries).items():
            entry = zipfile.ZipInfo(path)  # with a fixed date, so that one model gives the same bytes
            entry.external_attr = 0o100644 << 16
            archive.writestr(entry, content, zipfile.ZIP_DEFLATED)
    roles = {role: [x.name for x in variables if x.role == role] for role in _ROLES}
    return Fmu(buffer.getvalue(), roles, next(iter(binaries), None), why_not)


def _text(text: str) -> str:
    """A user's text without the control characters that XML or FMI forbid. ElementTree escapes the rest."""
    return "".join(c if c.isprintable() else " " for c in text) or "_"


def _switched(port: Port) -> bool:
    """Whether an input is absent by default. Few tools can send NaN, so it gets a switch."""
    return bool(np.isnan(port.start).all())


def _variables(block: Block) -> list[_Variable]:
    def entries(port: Port, role: str) -> list[_Variable]:
        numbered = [f"{port.name}[{i + 1}]" for i in range(port.size)] if port.shape else [port.name]
        starts = np.nan_to_num(np.ravel(port.start))
        return [
            _Variable(port.prefix + column, role, float(start), port.about, block.units.get(column, ""), port)
            for column, start in zip(port.columns or numbered, starts, strict=True)
        ]

    inputs = [port for port in arguments(block) if port.name != "dt"]
    found = [x for port in block.ports("state") if port.columns for x in entries(port, "state")]
    found += [x for port in inputs for x in entries(port, "input")]
    found += [x for port in block.ports("outputs") for x in entries(port, "output")]
    for port in filter(_switched, inputs):
        found.append(_Variable(f"use_{port.name}", "input", 0.0, f"1 while {port.prefix}* count, else 0"))
    if block.kind != "model":
        about = "the least time between two runs; with 0, it runs at every communication step"
        found.append(_Variable("sample_time", "parameter", 0.0, about, "s"))
    names = distinct(_text(x.name) for x in found)
    return [
        x._replace(name=name, unit=x.unit and _text(x.unit)) for x, name in zip(found, names, strict=True)
    ]


def _description(block: Block, name: str, guid: str, variables: list[_Variable]) -> bytes:
    add = ElementTree.SubElement
    root = ElementTree.Element(
        "fmiModelDescription",
        fmiVersion="2.0",
        modelName=name,
        guid=guid,
        description=block.about,
        generationTool=f"don_gym {__version__}",
        variableNamingConvention="flat",
    )
    abilities = "canHandleVariableCommunicationStepSize canNotUseMemoryManagementFunctions"
    abilities += " canGetAndSetFMUstate canSerializeFMUstate"
    interface = add(
        root, "CoSimulation", {"modelIdentifier": name} | dict.fromkeys(abilities.split(), "true")
    )
    files = add(interface, "SourceFiles")
    for path in ("fmi2.c", f"{name}_step.c"):
        add(files, "File", name=path)
    if units := sorted({x.unit for x in variables} - {""}):
        add(root, "UnitDefinitions").extend([ElementTree.Element("Unit", name=unit) for unit in units])
    add(add(root, "LogCategories"), "Category", name="logStatusError")
    add(
        root, "DefaultExperiment", startTime="0", stopTime=f"{100 * block.dt:.9g}", stepSize=f"{block.dt:.9g}"
    )
    listed, structure = add(root, "ModelVariables"), add(root, "ModelStructure")
    outputs, unknowns = add(structure, "Outputs"), []
    for i, x in enumerate(variables):
        attributes = {"name": x.name, "valueReference": str(i), "description": x.about} | _ROLES[x.role][1]
        value = ({} if x.role == "output" else {"start": repr(x.start)}) | (
            {"unit": x.unit} if x.unit else {}
        )
        add(add(listed, "ScalarVariable", attributes), "Real", value)
        if x.role in ("state", "output"):  # they change only in a step, so they close no algebraic loop
            add(outputs, "Unknown", index=str(i + 1), dependencies="")
        if x.role == "output":
            unknowns.append(ElementTree.Element("Unknown", index=str(i + 1)))
    if unknowns:
        add(structure, "InitialUnknowns").extend(unknowns)
    ElementTree.indent(root)
    return ElementTree.tostring(root, "UTF-8", xml_declaration=True)


def _glue(block: Block, name: str, guid: str, variables: list[_Variable]) -> str:
    """The header through which ``fmi2.c`` calls the block's step."""
    first = {x.port: i for i, x in reversed(list(enumerate(variables)))}
    switches = (i for i, x in enumerate(variables) if x.port is None)
    passed = ["memory"] * bool(block.state)
    for port in arguments(block) + block.ports("outputs"):
        if port.name == "dt" and port in block.inputs:
            passed.append(f"({name}_real)dt")
        elif port in block.inputs and _switched(port):
            passed.append(f"values[{next(switches)}] > 0.5 ? x + {first[port]} : NULL")
        else:
            passed.append(f"x + {first[port]}")
    shown = [port for port in block.ports("state") if port.columns]
    written = [(port, f"memory->{port.name}[i]") for port in shown]
    written += [(port, f"x[{first[port]} + i]") for port in block.ports("outputs")]

    def each(port: Port, statement: str) -> str:
        return f"    for (int i = 0; i < {port.size}; ++i)\n        {statement};"

    lines = [
        f"/* Exported by don_gym {__version__}: the variables of modelDescription.xml, for fmi2.c. */\n",
        f'#include <math.h>\n\n#include "{name}_step.h"\n',
        f"#ifndef FMI2_OVERRIDE_FUNCTION_PREFIX\n#define FMI2_FUNCTION_PREFIX {name}_\n#endif\n",
        f'#define GUID "{guid}"',
        f"#define VARIABLES {len(variables)}",
        f"#define SAMPLE_TIME ({next(switches, -1)}) /* its value reference, or -1 for a model */\n",
        "enum { NEVER, AT_START, ALWAYS };",
        f"static const char settable[VARIABLES] = {{{', '.join(_ROLES[x.role][0] for x in variables)}}};",
        f"static const double starts[VARIABLES] = {{{', '.join(repr(x.start) for x in variables)}}};\n",
        f"typedef {name + '_state' if block.state else 'char'} Memory;\n",
        f"static void reset(Memory *memory) {{ {name + '_reset' if block.state else '(void)'}(memory); }}\n",
        "static int advance(Memory *memory, double dt, double *values)\n{",
        f"    {name}_real x[VARIABLES];\n    (void)memory, (void)dt;",
        f"    for (int i = 0; i < VARIABLES; ++i)\n        x[i] = ({name}_real)values[i];",
        *(each(port, f"memory->{port.name}[i] = x[{first[port]} + i]") for port in shown),
        f"    if ({name}_step({', '.join(passed)}))\n        return 1;",
        *(each(port, f"values[{first[port]} + i] = (double){source}") for port, source in written),
        "    return 0;\n}\n",
    ]
    return "\n".join(lines)


def _compile(name: str, sources: dict[str, str]) -> tuple[dict[str, bytes], str | None]:
    """The shared library for this platform under its path in the FMU, or the reason that there is none."""
    chosen = shlex.split(os.environ.get("CC", ""), posix=os.name != "nt")
    compiler = chosen or list(filter(shutil.which, ("cc", "gcc", "clang")))[:1]
    if not compiler:
        return {}, "no C compiler was found; install one, or name it in the variable CC"
    system, suffix = {"win32": ("win", "dll"), "darwin": ("darwin", "dylib")}.get(
        sys.platform, ("linux", "so")
    )
    library = f"{name}.{suffix}"
    flags = ["-std=c99", "-O2", "-shared", "-fPIC", "-fvisibility=hidden", "-DDON_GYM_NO_FMI_HEADERS"]
    with tempfile.TemporaryDirectory() as folder:
        for path, text in sources.items():
            Path(folder, path).write_text(text, encoding="utf-8")
        command = [*compiler, *flags, "fmi2.c", f"{name}_step.c", "-o", library, "-lm"]
        try:
            subprocess.run(command, cwd=folder, check=True, capture_output=True, text=True, errors="replace")
            content = Path(folder, library).read_bytes()
        except subprocess.CalledProcessError as error:
            return (
                {},
                f"{compiler[0]} failed: {error.stderr.strip()[:300] or f'exit code {error.returncode}'}",
            )
        except OSError as error:
            return {}, f"{compiler[0]} failed: {error.strerror}"
    return {f"binaries/{system}{64 if sys.maxsize > 2**32 else 32}/{library}": content}, None
