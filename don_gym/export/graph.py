"""Writes an ONNX graph as arithmetic on named values."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import count
from typing import Any

import numpy as np

from don_gym.errors import InputError, unknown
from don_gym.files import to_json
from don_gym.version import __version__

try:
    import onnx
    from onnx import helper, numpy_helper
except ImportError:
    raise InputError("Export needs the onnx extra of don_gym, or `pip install onnx`.") from None

FORMAT_VERSION = 1
OPSET, IR_VERSION = 17, 8
"""Old enough for every runtime in use."""
PRECISIONS = {
    "mixed": (np.float32, np.float64),
    "float32": (np.float32, np.float32),
    "float64": (np.float64, np.float64),
}
"""The type of the inputs and outputs, and that of the arithmetic."""


@dataclass(frozen=True)
class Value:
    """A tensor in a graph. Its operators add nodes, and take arrays and numbers as constants."""

    graph: "Graph"
    name: str

    def __add__(self, other: Any) -> "Value":
        return self.graph.op("Add", self, other)

    def __sub__(self, other: Any) -> "Value":
        return self.graph.op("Sub", self, other)

    def __mul__(self, other: Any) -> "Value":
        return self.graph.op("Mul", self, other)

    def __truediv__(self, other: Any) -> "Value":
        return self.graph.op("Div", self, other)

    def __matmul__(self, other: Any) -> "Value":
        return self.graph.op("MatMul", self, other)

    def clip(self, low: Any, high: Any) -> "Value":
        """Unlike ONNX's Clip, this takes a limit for each entry."""
        return self.graph.op("Min", self.graph.op("Max", self, low), high)

    def columns(self, picked: Sequence[int]) -> "Value":
        """The entries ``picked`` of the last axis."""
        return self.graph.op("Gather", self, self.graph.integers(picked), axis=-1)


class Graph:
    """A graph under construction, or the body of a loop inside ``outer``."""

    def __init__(self, precision: str, outer: "Graph | None" = None) -> None:
        if precision not in PRECISIONS:
            raise unknown("precision", precision, PRECISIONS)
        self.precision, (self.edge, self.dtype) = precision, PRECISIONS[precision]
        self._numbers: Iterator[int] = outer._numbers if outer else count()
        self._nodes: list[Any] = []
        self._inputs: list[Any] = []
        self._outputs: list[Any] = []

    def op(self, kind: str, *operands: Any, **attributes: Any) -> Value:
        """Add one node, and return its output."""
        return self.ops(kind, operands, 1, **attributes)[0]

    def ops(self, kind: str, operands: Sequence[Any], outputs: int, **attributes: Any) -> list[Value]:
        """Add one node with several outputs."""
        names = [(x if isinstance(x, Value) else self.constant(x)).name for x in operands]
        results = [f"{kind.lower()}_{next(self._numbers)}" for _ in range(outputs)]
        self._nodes.append(helper.make_node(kind, names, results, **attributes))
        return [Value(self, name) for name in results]

    def constant(self, value: Any, dtype: Any = None) -> Value:
        """An array, by default in the type of the arithmetic."""
        with np.errstate(over="ignore"):
            return self.op("Constant", value=numpy_helper.from_array(np.array(value, dtype or self.dtype)))

    def integers(self, values: Any) -> Value:
        """Indices, axes or a shape."""
        return self.constant(values, np.int64)

    def cast(self, value: Value, dtype: Any) -> Value:
        """``value`` in another type."""
        return self.op("Cast", value, to=_code(dtype))

    def input(self, name: str, *shape: int) -> Value:
        """Declare an input of shape (batch, *shape)."""
        self._inputs.append(helper.make_tensor_value_info(name, _code(self.edge), ["batch", *shape]))
        return self.cast(Value(self, name), self.dtype)

    def output(self, name: str, value: Value, *shape: int) -> None:
        """Declare an output of shape (batch, *shape)."""
        self._nodes.append(helper.make_node("Cast", [value.name], [name], to=_code(self.edge)))
        self._outputs.append(helper.make_tensor_value_info(name, _code(self.edge), ["batch", *shape]))

    def repeat(self, times: Value, body: Any, *start: Value) -> list[Value]:
        """Apply ``body(index, *values)``, which returns as many values, ``times`` times."""
        inner, kinds = Graph(self.precision, self), [np.int64, np.bool_, *[self.dtype] * len(start)]
        index, going, *values = given = [Value(inner, f"carried_{next(self._numbers)}") for _ in kinds]
        results = [inner.op("Identity", going), *body(inner.cast(index, self.dtype), *values)]

        def described(tensors: list[Value], types: list[Any]) -> list[Any]:
            return [
                helper.make_tensor_value_info(x.name, _code(kind), None if kind is self.dtype else [])
                for x, kind in zip(tensors, types, strict=True)
            ]

        loop = helper.make_graph(
            inner._nodes, "piece", described(given, kinds), described(results, kinds[1:])
        )
        operands = [self.cast(times, np.int64), self.constant(True, np.bool_), *start]
        return self.ops("Loop", operands, len(start), body=loop)

    def finish(self, kind: str, facts: Mapping[str, Any]) -> onnx.ModelProto:
        """The checked model, with ``facts`` as JSON in its metadata."""
        model = helper.make_model(
            helper.make_graph(self._nodes, f"don_gym.{kind}", self._inputs, self._outputs),
            opset_imports=[helper.make_opsetid("", OPSET)],
            ir_version=IR_VERSION,
            producer_name="don_gym",
            producer_version=__version__,
        )
        facts = {"format_version": FORMAT_VERSION, **facts}
        helper.set_model_props(model, {name: to_json(value) for name, value in facts.items()})
        onnx.checker.check_model(model)
        return model


def signature(model: onnx.ModelProto) -> dict[str, dict[str, list[int | str]]]:
    """The names and shapes of a model's "inputs" and "outputs"."""
    return {
        side: {x.name: [d.dim_param or d.dim_value for d in x.type.tensor_type.shape.dim] for x in tensors}
        for side, tensors in (("inputs", model.graph.input), ("outputs", model.graph.output))
    }


def _code(dtype: Any) -> int:
    return helper.np_dtype_to_tensor_dtype(np.dtype(dtype))
