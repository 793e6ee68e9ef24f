"""Records plain NumPy code as a graph, by running it on symbolic arrays.

``compute.trace`` records formulas number by number. Here a matrix stays one node, as networks need.
"""

import inspect
import math
from collections.abc import Callable, Iterator, Mapping
from functools import cache
from types import SimpleNamespace
from typing import Any

import numpy as np
from numpy.lib.array_utils import normalize_axis_tuple
from numpy.lib.mixins import NDArrayOperatorsMixin

from don_gym.export.graph import ELEMENTWISE, Function, Node, constant

Shape = tuple[int, ...]


def _method(function: Any) -> Callable[..., Any]:
    return lambda *args, **options: function(*args, **options)


class Value(NDArrayOperatorsMixin):
    """An array whose shape is known and whose entries are not."""

    def __init__(self, node: Node) -> None:
        self.node, self.shape, self.size, self.ndim = node, node.shape, node.size, len(node.shape)

    sum, mean, max, min, any, all = map(_method, (np.sum, np.mean, np.max, np.min, np.any, np.all))
    argmax, clip, ravel, repeat = map(_method, (np.argmax, np.clip, np.ravel, np.repeat))
    dtype = np.dtype(float)
    T, mT = property(np.transpose), property(np.matrix_transpose)

    def reshape(self, *shape: Any) -> Any:
        return _rearrange(lambda a: a.reshape(*shape), self)

    def astype(self, _: Any) -> "Value":
        return self

    def __getitem__(self, key: Any) -> Any:
        return _rearrange(lambda a: a[key], self)

    def __len__(self) -> int:
        return self.shape[0]

    def __iter__(self) -> Iterator[Any]:
        return (self[i] for i in range(len(self)))

    def __bool__(self) -> bool:
        raise TypeError("Exported code cannot branch on a value: use np.where.")

    def __array__(self, *_: Any, **__: Any) -> np.ndarray:
        raise TypeError("Exported code cannot make an array of values: use np.stack.")

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *args: Any, **options: Any) -> Any:
        name = ufunc.__name__
        if method != "__call__" or options or (name not in ELEMENTWISE and name not in _FUNCTIONS):
            raise TypeError(f"Exported code cannot use np.{name} in this way.")
        return _elementwise(name, *args) if name in ELEMENTWISE else _FUNCTIONS[name](*args)

    def __array_function__(self, function: Any, _: Any, args: Any, options: Any) -> Any:
        name = function.__name__
        if name in _FUNCTIONS:
            return _FUNCTIONS[name](*args, **options)
        if name in _JOINS:
            return _rearrange(lambda *parts: function(parts, *args[1:], **options), *args[0])
        if name in _MOVES:
            return _rearrange(lambda a: function(a, *args[1:], **options), args[0])
        raise TypeError(f"Exported code cannot use np.{name}.")


def _node(x: Any) -> Node:
    return x.node if isinstance(x, Value) else constant(x)


def _value(op: str, shape: Shape, *operands: Any, detail: Any = None) -> Any:
    """An empty result is a plain array, so that no format meets one."""
    return Value(Node(op, shape, tuple(map(_node, operands)), detail)) if all(shape) else np.zeros(shape)


def _rearrange(function: Callable[..., Any], *arrays: Any) -> Any:
    """Apply a ``function`` that only moves entries: it runs on their numbers, and 0 stands for zero."""
    nodes = [constant(0.0), *map(_node, arrays)]
    starts = np.cumsum([0, *(node.size for node in nodes)])
    moved = function(*(np.arange(*starts[i : i + 2]).reshape(nodes[i].shape) for i in range(1, len(nodes))))

    def gather(index: np.ndarray) -> Any:
        source = np.searchsorted(starts, index, side="right") - 1
        used = np.unique(source)
        shifts = np.zeros(len(nodes), int)
        shifts[used] = np.cumsum([0, *(nodes[i].size for i in used)])[:-1] - starts[used]
        index, sources = np.asarray(index + shifts[source]), tuple(nodes[i] for i in used)
        if all(node.op == "constant" for node in sources):
            return np.concatenate([[], *(node.detail.ravel() for node in sources)])[index]
        if len(sources) == 1 and sources[0].op == "gather":
            index, sources = np.asarray(sources[0].detail.ravel()[index]), sources[0].operands
        return Value(Node("gather", index.shape, sources, index))

    return [gather(part) for part in moved] if isinstance(moved, list | tuple) else gather(moved)


def _of_rank(x: Any, rank: int) -> Any:
    return x if np.ndim(x) == rank else np.reshape(x, (1,) * (rank - np.ndim(x)) + np.shape(x))


_NEUTRAL = {"add": 0, "subtract": 0, "multiply": 1, "divide": 1, "minimum": np.inf, "maximum": -np.inf}


def _elementwise(op: str, *args: Any) -> Any:
    shape = np.broadcast_shapes(*map(np.shape, args))
    if op in _NEUTRAL and not isinstance(args[1], Value) and np.all(np.equal(args[1], _NEUTRAL[op])):
        return args[0] if args[0].shape == shape else np.broadcast_to(args[0], shape)
    if op == "power" and not isinstance(args[1], Value) and np.ndim(args[1]) == 0 and args[1] == 2:
        return args[0] * args[0]
    if op == "where" and not isinstance(args[0], Value):
        return _rearrange(lambda a, b: np.where(args[0], a, b), *args[1:])
    return _value(op, shape, *(_of_rank(x, len(shape)) for x in args))


def _matmul(a: Any, b: Any) -> Any:
    if np.ndim(b) == 1:
        return _matmul(a, b[:, None])[..., 0]
    if np.ndim(a) == 1:
        return _matmul(a[None], b)[..., 0, :]
    if a.shape[-1] != b.shape[-2]:
        raise ValueError(f"Cannot multiply matrices of shapes {a.shape} and {b.shape}.")
    shape = (*np.broadcast_shapes(a.shape[:-2], b.shape[:-2]), a.shape[-2], b.shape[-1])
    return _value("matmul", shape, _of_rank(a, len(shape)), _of_rank(b, len(shape)))


def _reduction(op: str) -> Callable[..., Any]:
    def reduce(a: Value, axis: Any = None, keepdims: bool = False) -> Any:
        axes = normalize_axis_tuple(range(a.ndim) if axis is None else axis, a.ndim)
        kept = [i for i in range(a.ndim) if i not in axes]
        shape = tuple(a.shape[i] for i in kept)
        rows = np.transpose(a, [*kept, *axes]).reshape(*shape, -1)
        result = rows[..., 0] if rows.shape[-1] == 1 else _value("reduce", shape, rows, detail=op)
        return np.expand_dims(result, axes) if keepdims else result

    return reduce


def _mean(a: Value, axis: Any = None, keepdims: bool = False) -> Any:
    total = np.sum(a, axis, keepdims=keepdims)
    return total / (a.size // total.size)


def _argmax(a: Any, axis: int) -> Any:
    rows = np.moveaxis(a, axis, -1)
    count = rows.shape[-1]
    return np.where(rows == rows.max(axis=-1, keepdims=True), np.arange(count), count).min(axis=-1)


def _solve(a: Any, b: Any) -> Any:
    """Gauss-Jordan elimination without pivoting, which is stable for a positive definite matrix."""
    if np.ndim(b) == 1:
        return _solve(a, b[:, None])[:, 0]
    if len(a) == 1:
        return b / a
    system = np.concatenate([a, b], axis=1)
    return _elimination(system.shape).repeat(len(a), system)[:, : b.shape[1]]


@cache
def _elimination(shape: Shape) -> "Subroutine":
    """Each round drops the first column and moves the pivot's row to the end, so all rounds are alike."""

    def eliminate(system: Any) -> Any:
        pivot = np.append(system[0, 1:] / system[0, 0], 0.0)
        others = np.hstack([system[1:, 1:], np.zeros((len(system) - 1, 1))])
        return np.vstack([others - system[1:, :1] * pivot, pivot])

    return Subroutine("eliminate", eliminate, shape)


def _round(a: Value) -> Any:
    """Halves go to the even neighbour, as in NumPy."""
    nearest = np.floor(a + 0.5)
    return nearest - (nearest - a == 0.5) * (nearest % 2)


def _clip(a: Any, low: Any, high: Any) -> Any:
    a = a if low is None else np.maximum(a, low)
    return a if high is None else np.minimum(a, high)


def _truth(a: Any) -> Any:
    known = isinstance(a, Value) and a.node.op in ("less", "less_equal", "equal")
    return a if known else 1.0 - (a == 0)


_JOINS = ("concatenate", "stack", "hstack", "vstack", "column_stack")
_MOVES = {
    *("atleast_1d", "atleast_2d", "broadcast_to", "expand_dims", "ravel", "reshape", "squeeze"),
    *("matrix_transpose", "moveaxis", "swapaxes", "transpose"),
    *("diag", "diagonal", "flip", "repeat", "roll", "split", "take", "tile"),
}
_FUNCTIONS: dict[str, Callable[..., Any]] = {
    "all": lambda a, *args, **options: np.min(_truth(a), *args, **options),
    "any": lambda a, *args, **options: np.max(_truth(a), *args, **options),
    "append": lambda a, b, axis=None: _rearrange(lambda x, y: np.append(x, y, axis), a, b),
    "argmax": _argmax,
    "bitwise_and": np.multiply,
    "bitwise_or": np.maximum,
    "ceil": lambda a: -np.floor(-a),
    "clip": _clip,
    "expit": lambda a: (np.tanh(a * 0.5) + 1.0) * 0.5,
    "expm1": lambda a: np.tanh(a * 0.5) * (np.exp(a) + 1.0),
    "full_like": lambda a, value: np.full(a.shape, value, float),
    "greater": lambda a, b: np.less(b, a),
    "greater_equal": lambda a, b: np.less_equal(b, a),
    "invert": lambda a: 1.0 - a,
    "isfinite": lambda a: abs(a) < np.inf,
    "isnan": lambda a: a != a,
    "logical_and": lambda a, b: _truth(a) * _truth(b),
    "logical_not": lambda a: a == 0,
    "logical_or": lambda a, b: np.maximum(_truth(a), _truth(b)),
    "matmul": _matmul,
    "max": _reduction("maximum"),
    "mean": _mean,
    "min": _reduction("minimum"),
    "ndim": lambda a: a.ndim,
    "not_equal": lambda a, b: 1.0 - np.equal(a, b),
    "ones_like": lambda a: np.ones(a.shape),
    "outer": lambda a, b: np.ravel(a)[:, None] * np.ravel(b),
    "remainder": lambda a, b: a - np.floor(a / b) * b,
    "rint": _round,
    "round": _round,
    "shape": lambda a: a.shape,
    "sign": lambda a: np.where(a > 0, 1.0, np.where(a < 0, -1.0, a)),
    "solve": _solve,
    "square": lambda a: a * a,
    "sum": _reduction("add"),
    "where": lambda *args: _elementwise("where", *args),
    "zeros_like": lambda a: np.zeros(a.shape),
}

NAMESPACE: Any = SimpleNamespace(**vars(np) | {"asarray": lambda a, _: a, "result_type": lambda *_: float})
"""The ``xp`` under which a ``Program`` runs on values."""


def trace(name: str, function: Callable[..., Mapping[str, Any]], shapes: Mapping[str, Shape]) -> Function:
    """The graph of ``function``, which takes arrays of these ``shapes`` by name and returns named arrays."""
    given = {key: _value("input", shape) for key, shape in shapes.items()}
    results = function(**given)
    inputs = {key: x.node for key, x in given.items() if x.size}
    return Function(name, inputs, {key: _node(x) for key, x in results.items()})


class Subroutine:
    """A function of arrays that is traced once and called from many places, which keeps exported C short."""

    def __init__(self, name: str, function: Callable[..., Any], *shapes: Shape) -> None:
        named = dict(zip(inspect.signature(function).parameters, shapes, strict=False))
        self._shapes = shapes
        self._function = trace(name, lambda **given: {"result": function(**given)}, named)

    def __call__(self, *args: Any) -> Any:
        """Leading axes of the arguments broadcast, and the function runs for one row after another."""
        pairs = [(x, shape) for x, shape in zip(args, self._shapes, strict=True) if all(shape)]
        rows = np.broadcast_shapes(*(np.shape(x)[: np.ndim(x) - len(shape)] for x, shape in pairs))
        flat = [np.broadcast_to(x, rows + shape).reshape(math.prod(rows), *shape) for x, shape in pairs]
        shape = self._function.outputs["result"].shape
        return _value("call", (math.prod(rows), *shape), *flat, detail=self._function).reshape(rows + shape)

    def repeat(self, count: Any, x: Any, *rest: Any) -> Any:
        """``x`` after ``count`` rounds of ``x = function(x, *rest)``. The count must be finite."""
        rest = tuple(value for value in rest if value.size)
        return _value("repeat", x.shape, count, x, *rest, detail=self._function)
