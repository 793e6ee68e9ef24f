"""Writes a block as an ONNX model. Every array gains a first axis, the batch, whose rows never mix."""

from collections.abc import Iterator, Sequence
from itertools import count
from typing import Any

import numpy as np

from don_gym.errors import InputError
from don_gym.export.block import Block
from don_gym.export.graph import Function, Node
from don_gym.files import to_json
from don_gym.version import __version__

try:
    import onnx
    from onnx import helper, numpy_helper
except ImportError:
    raise InputError("Export to ONNX needs the onnx extra of don_gym, or `pip install onnx`.") from None

FORMAT_VERSION = 1
OPSET, IR_VERSION = 17, 8
"""Old enough for every runtime in use."""
_TYPES = {
    "mixed": (np.float32, np.float64),
    "float32": (np.float32, np.float32),
    "float64": (np.float64, np.float64),
}
"""By precision: the type of the inputs and outputs, and that of the arithmetic."""
_OPERATORS = {
    "add": "Add",
    "subtract": "Sub",
    "multiply": "Mul",
    "divide": "Div",
    "power": "Pow",
    "negative": "Neg",
    "absolute": "Abs",
    "minimum": "Min",
    "maximum": "Max",
    "floor": "Floor",
    "sqrt": "Sqrt",
    "exp": "Exp",
    "log": "Log",
    "tanh": "Tanh",
    "sin": "Sin",
}
_COMPARISONS = {"less": "Less", "less_equal": "LessOrEqual", "equal": "Equal"}


def to_onnx(block: Block, precision: str) -> onnx.ModelProto:
    """The checked model. A row whose inputs or results are not usable numbers gives NaN in every output."""
    (edge, dtype), function = _TYPES[precision], block.graph()
    writer = _Writer(dtype)
    *results, valid = writer.inline(function, [writer.cast(name, dtype) for name in function.inputs])
    outputs = {name: node for name, node in function.outputs.items() if name != "valid"}
    for (name, node), result in zip(outputs.items(), results, strict=True):
        usable = writer.cast(writer.reshape(valid, 0, *[1] * len(node.shape)), np.bool_)
        masked = writer.op("Where", usable, result, writer.constant(np.nan))
        writer.nodes.append(helper.make_node("Cast", [masked], [name], to=_code(edge)))
    given, produced = (
        [
            helper.make_tensor_value_info(name, _code(edge), ["batch", *node.shape])
            for name, node in side.items()
        ]
        for side in (function.inputs, outputs)
    )
    graph = helper.make_graph(
        writer.nodes, f"don_gym.{block.kind}", given, produced, list(writer.constants.values())
    )
    model = helper.make_model(
        graph,
        opset_imports=[helper.make_opsetid("", OPSET)],
        ir_version=IR_VERSION,
        producer_name="don_gym",
        producer_version=__version__,
        doc_string=block.about,
    )
    facts = {
        "format_version": FORMAT_VERSION,
        "initial": {port.name: port.start for port in block.ports("state")},
        "columns": {p.name: p.columns for p in block.state + block.inputs + block.outputs if p.columns},
        **block.facts,
    }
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


class _Writer:
    """Collects ONNX nodes. Its methods take and return the names of tensors."""

    def __init__(self, dtype: Any) -> None:
        self.dtype = dtype
        self.nodes: list[Any] = []
        self.constants: dict[Any, Any] = {}
        self._numbers: Iterator[int] = count()

    def op(self, kind: str, *operands: str, **attributes: Any) -> str:
        name = f"{kind.lower()}_{next(self._numbers)}"
        self.nodes.append(helper.make_node(kind, operands, [name], **attributes))
        return name

    def constant(self, value: Any, dtype: Any = None) -> str:
        with np.errstate(over="ignore"):
            array = np.array(value, dtype or self.dtype)
        key = array.dtype, array.shape, array.tobytes()
        if key not in self.constants:
            self.constants[key] = numpy_helper.from_array(array, f"constant_{next(self._numbers)}")
        return self.constants[key].name

    def cast(self, x: str, dtype: Any) -> str:
        return self.op("Cast", x, to=_code(dtype))

    def reshape(self, x: str, *shape: int) -> str:
        """In ``shape``, a 0 keeps the batch axis as it is."""
        return self.op("Reshape", x, self.constant(shape, np.int64))

    def inline(self, function: Function, arguments: Sequence[str]) -> list[str]:
        """The outputs of ``function``. Constants have no batch axis until they need one."""
        names = dict(zip(function.inputs.values(), arguments, strict=True))

        def plain(node: Node) -> str:
            return self.constant(node.detail) if node.op == "constant" else names[node]

        def batched(node: Node) -> str:
            if node.op != "constant":
                return names[node]
            rows = self.op("Shape", arguments[0], end=1)
            shape = self.op("Concat", rows, self.constant(node.shape, np.int64), axis=0)
            return self.op("Expand", plain(node), shape)

        structural: dict[str, Any] = {"gather": self._gather, "call": self._call, "repeat": self._repeat}
        for node in function.nodes():
            if node.op in structural:
                names[node] = structural[node.op](node, *map(batched, node.operands))
            elif node.operands:
                names[node] = self._arithmetic(node, *map(plain, node.operands))
        return [batched(node) for node in function.outputs.values()]

    def _arithmetic(self, node: Node, *x: str) -> str:
        if node.op in _COMPARISONS:
            return self.cast(self.op(_COMPARISONS[node.op], *x), self.dtype)
        if node.op == "where":
            return self.op("Where", self.cast(x[0], np.bool_), *x[1:])
        if node.op == "cos":  # ONNX Runtime has long had a sine for doubles, but not a cosine
            return self.op("Sin", self.op("Add", x[0], self.constant(np.pi / 2)))
        if node.op == "arctan2":
            return self._arctan2(*x)
        if node.op == "reduce" and node.detail == "add":
            return self.op("ReduceSum", x[0], self.constant([len(node.shape) + 1], np.int64), keepdims=0)
        if node.op == "reduce":
            return self.op(f"Reduce{_OPERATORS[node.detail]}", x[0], axes=[len(node.shape) + 1], keepdims=0)
        return self.op("MatMul" if node.op == "matmul" else _OPERATORS[node.op], *x)

    def _arctan2(self, y: str, x: str) -> str:
        """From the arc tangent in float32, the only one that runtimes have."""
        zero = self.constant(0.0)
        slope = self.op("Where", self.op("Equal", y, zero), zero, self.op("Div", y, self.op("Abs", x)))
        angle = self.cast(self.op("Atan", self.cast(slope, np.float32)), self.dtype)
        half_turn = self.op("Where", self.op("Less", y, zero), self.constant(-np.pi), self.constant(np.pi))
        return self.op("Where", self.op("Less", x, zero), self.op("Sub", half_turn, angle), angle)

    def _gather(self, node: Node, *sources: str) -> str:
        in_order = np.array_equal(node.detail.ravel(), np.arange(sum(x.size for x in node.operands)))
        if in_order and len(sources) == 1:
            return self.reshape(sources[0], 0, *node.shape)
        flat = [self.reshape(name, 0, x.size) for name, x in zip(sources, node.operands, strict=True)]
        joined = self.op("Concat", *flat, axis=1) if len(flat) > 1 else flat[0]
        if in_order:
            return self.reshape(joined, 0, *node.shape)
        return self.op("Gather", joined, self.constant(node.detail, np.int64), axis=1)

    def _call(self, node: Node, *arguments: str) -> str:
        """The rows of the call join the batch."""
        flat = [
            self.reshape(name, -1, *x.shape[1:]) for name, x in zip(arguments, node.operands, strict=True)
        ]
        return self.reshape(self.inline(node.detail, flat)[0], -1, *node.shape)

    def _repeat(self, node: Node, counts: str, start: str, *rest: str) -> str:
        """Loops as often as the batch's largest count, and each row stands still after its own."""
        most = self.op("ReduceMax", self.op("Concat", counts, self.constant([0]), axis=0), keepdims=0)
        counts = self.reshape(counts, 0, *[1] * len(node.shape))
        outer, self.nodes = self.nodes, []
        index, going, x = (f"carried_{next(self._numbers)}" for _ in range(3))
        due = self.op("Less", self.cast(index, self.dtype), counts)
        moved, more = (
            self.op("Where", due, self.inline(node.detail, [x, *rest])[0], x),
            self.op("Identity", going),
        )

        def described(name: str, dtype: Any) -> Any:
            return helper.make_tensor_value_info(name, _code(dtype), None if dtype is self.dtype else [])

        inputs = [described(index, np.int64), described(going, np.bool_), described(x, self.dtype)]
        outputs = [described(more, np.bool_), described(moved, self.dtype)]
        body, self.nodes = helper.make_graph(self.nodes, node.detail.name, inputs, outputs), outer
        return self.op("Loop", self.cast(most, np.int64), self.constant(True, np.bool_), start, body=body)
