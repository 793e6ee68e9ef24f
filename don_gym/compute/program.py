"""A formula as a list of elementary operations, which NumPy, JAX and the compiled kernels all run."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np

_NAMES = (
    "constant add subtract multiply divide negative absolute minimum maximum floor sqrt sin cos exp "
    "tanh log power arctan2 less less_equal equal logical_and logical_or logical_not where"
)
OPERATIONS = tuple(_NAMES.split())
"""Each but the first is the NumPy function of that name. Truth values are 0 and 1."""


class Instruction(NamedTuple):
    """One operation on earlier values, which are numbered: the inputs first, then one per instruction."""

    op: str
    operands: tuple[int, ...] = ()
    constant: float = 0.0


@dataclass(frozen=True)
class Program:
    """A function from ``inputs`` numbers to ``len(outputs)`` numbers. Hashable, and safe to pickle."""

    inputs: int
    instructions: tuple[Instruction, ...]
    outputs: tuple[int, ...]

    @classmethod
    def unpack(cls, saved: Mapping[str, Any]) -> "Program":
        """The inverse of ``dataclasses.asdict``, after a trip through JSON."""
        lines = tuple(Instruction(op, tuple(args), value) for op, args, value in saved["instructions"])
        return cls(saved["inputs"], lines, tuple(saved["outputs"]))

    def __call__(
        self, *arrays: Any, xp: ModuleType = np, override: Mapping[str, Callable[..., Any]] | None = None
    ) -> Any:
        """Evaluate with ``numpy`` or ``jax.numpy``: arrays (..., k) side by side in, (..., outputs) out.

        ``override`` replaces operations by name, for instance comparisons by smooth margins.
        """
        batch = np.broadcast_shapes(*(array.shape[:-1] for array in arrays))
        zero = xp.zeros(batch, xp.result_type(*arrays, 0.0))
        values = [array[..., i] for array in arrays for i in range(array.shape[-1])]
        for op, operands, constant in self.instructions:
            if op == "constant":
                values.append(constant)
            else:
                function = (override or {}).get(op) or getattr(xp, op)
                values.append(xp.asarray(function(*(values[i] for i in operands)), zero.dtype))
        return xp.stack([zero + values[i] for i in self.outputs], axis=-1)
