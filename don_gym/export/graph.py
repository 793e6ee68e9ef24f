"""A computation on arrays of fixed shapes, in the few operations that every export format implements."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

ELEMENTWISE = {
    *("add", "subtract", "multiply", "divide", "power", "negative", "absolute", "minimum", "maximum"),
    *("floor", "sqrt", "exp", "log", "tanh", "sin", "cos", "arctan2", "less", "less_equal", "equal", "where"),
}
"""Each is the NumPy function of that name, on operands of one rank that broadcast. Truth is 0 or 1."""


@dataclass(frozen=True, eq=False)
class Node:
    """An array, and how it is computed. Beside the ``ELEMENTWISE`` ones, ``op`` is one of:

    - "input": a parameter of the function.
    - "constant": the array ``detail``.
    - "gather": the entries ``detail`` of the operands, flattened and joined. This is every change of shape.
    - "matmul": a product of matrices, or of stacks of them.
    - "reduce": the operation ``detail``, which is add, minimum or maximum, over the last axis.
    - "call": the Function ``detail``, once for each row of the operands.
    - "repeat": for operands (count, x, *rest), ``x = detail(x, *rest)`` so many times.
    """

    op: str
    shape: tuple[int, ...]
    operands: tuple["Node", ...] = ()
    detail: Any = None

    @property
    def size(self) -> int:
        return math.prod(self.shape)


def constant(value: Any) -> Node:
    """The node of a number or an array."""
    array = np.array(value, np.float64)
    return Node("constant", array.shape, detail=array)


@dataclass(frozen=True, eq=False)
class Function:
    """Named results, computed from named inputs and from nothing else."""

    name: str
    inputs: dict[str, Node]
    outputs: dict[str, Node]

    def nodes(self) -> list[Node]:
        """Every node that the outputs need, each after its operands."""
        ordered: dict[Node, None] = {}
        pending = list(self.outputs.values())[::-1]
        while pending:
            missing = [operand for operand in pending[-1].operands if operand not in ordered]
            if missing:
                pending += missing[::-1]
            else:
                ordered[pending.pop()] = None
        return list(ordered)
