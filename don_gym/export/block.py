"""What gets exported: a step from state to state, with named inputs and outputs."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from don_gym.export.graph import Function
from don_gym.export.tracing import trace


@dataclass(frozen=True, eq=False)
class Port:
    """An array that goes into a step, comes out of it, or is kept between steps.

    Attributes:
        name: an identifier, the same in every format.
        start: its value before the first step, which also gives its shape.
        about: what it is, for a reader.
        columns: the user's name for each entry of a vector. Any text can stand here.
        prefix: goes before those names in an FMU, where another port has the same columns.
        optional: whether NaN may stand for an entry that is not known.
        limits: (2, size), the range that it stays in, or is meant to.
    """

    name: str
    start: Any
    about: str
    columns: tuple[str, ...] = ()
    prefix: str = ""
    optional: bool = False
    limits: Any = None

    @property
    def shape(self) -> tuple[int, ...]:
        return np.shape(self.start)

    @property
    def size(self) -> int:
        return np.size(self.start)


@dataclass(frozen=True, eq=False)
class Block:
    """The one description from which C, an FMU and ONNX are all written. Empty ports are left out of them.

    Attributes:
        kind: "model", "estimator", "controller" or "policy".
        about: a sentence on what one step does.
        step: plain NumPy for one system, without a batch axis. It takes ``state`` and ``inputs`` by name,
            and returns the ``outputs`` and each "next_" state by name.
        dt: the usual length of a step, in seconds.
        units: by column.
        facts: for ONNX's metadata, ready for JSON.
    """

    kind: str
    about: str
    step: Callable[..., Mapping[str, Any]]
    state: tuple[Port, ...]
    inputs: tuple[Port, ...]
    outputs: tuple[Port, ...]
    dt: float
    units: Mapping[str, str] = field(default_factory=dict)
    facts: Mapping[str, Any] = field(default_factory=dict)

    def ports(self, side: str) -> list[Port]:
        """Those of "state", "inputs" or "outputs" that are not empty."""
        return [port for port in getattr(self, side) if port.size]

    def graph(self) -> Function:
        """The step, with one more output, "valid": whether its inputs and results are all usable numbers."""
        given = self.state + self.inputs
        produced = {f"next_{port.name}": port for port in self.ports("state")}
        produced |= {port.name: port for port in self.ports("outputs")}

        def checked(**values: Any) -> dict[str, Any]:
            found = self.step(**values)
            results = {name: np.broadcast_to(found[name], port.shape) for name, port in produced.items()}
            pairs = [(port, values[port.name]) for port in given]
            pairs += [(port, results[name]) for name, port in produced.items()]
            numbers = np.concatenate([np.ravel(x) for port, x in pairs if not port.optional])
            valid = np.isfinite(numbers).all()
            return results | {"valid": valid & (values["dt"] >= 0) if "dt" in values else valid}

        return trace(self.kind, checked, {port.name: port.shape for port in given})
