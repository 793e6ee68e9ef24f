"""Writes a graph's functions as C99: loops of fixed length over one scratch array on the stack."""

import textwrap
from collections import Counter
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from don_gym.export.graph import ELEMENTWISE, Function, Node

_OPERATORS = {
    "add": "({} + {})",
    "subtract": "({} - {})",
    "multiply": "({} * {})",
    "divide": "({} / {})",
    "negative": "(-{})",
    "minimum": "minimum({}, {})",
    "maximum": "maximum({}, {})",
    "less": "(real)({} < {})",
    "less_equal": "(real)({} <= {})",
    "equal": "equal({}, {})",
    "where": "({} != 0 ? {} : {})",
}
_LIBM = {"absolute": "fabs", "power": "pow", "arctan2": "atan2"}
"""Where its name is not NumPy's."""
_HELPERS = {
    # Unlike fmin and fmax, these two pass NaN on.
    "minimum": "static real minimum(real a, real b) { return a < b || isnan(a) ? a : b; }",
    "maximum": "static real maximum(real a, real b) { return a > b || isnan(a) ? a : b; }",
    "equal": "static real equal(real a, real b) { return (real)(a <= b && a >= b); }",
}
_LONGEST_FORMULA = 6
"""How many arrays one statement may read, so that it stays readable."""


@dataclass(eq=False)
class _Array:
    """A parameter, a table, or a part of the scratch array, whose ``start`` is chosen last."""

    name: str
    size: int
    start: int = 0


class _View(NamedTuple):
    """Entries of an array. ``places`` are evenly spaced along each axis, except in a copy."""

    array: _Array
    places: np.ndarray

    def at(self, key: Any) -> "_View":
        return _View(self.array, self.places[key])


class _Formula(NamedTuple):
    """C with a ``{}`` for each view. As a statement, it runs for each entry of the broadcast views."""

    text: str
    views: tuple[_View, ...] = ()


class CodeWriter:
    """Collects the tables and the static functions of one C file, whose numbers have the type ``real``."""

    def __init__(self, dtype: Any) -> None:
        self.dtype, self.suffix = dtype, "f" * (dtype == np.float32)
        self.table_bytes = 0
        self.scratch: dict[Function, int] = {}
        """By function: how many numbers it keeps on the stack, with the functions that it calls."""
        self._names: dict[Function, str] = {}
        self._tables: dict[tuple[str, bytes], _Array] = {}
        self._declarations: list[str] = []
        self._definitions: list[str] = []

    def source(self) -> str:
        """Everything that has been defined."""
        code = "\n\n".join(self._definitions)
        helpers = "\n".join(text for name, text in _HELPERS.items() if f"{name}(" in code)
        return "\n\n".join(filter(None, [*self._declarations, helpers, code]))

    def number(self, value: float) -> str:
        """A literal that reads back as the same number."""
        with np.errstate(over="ignore"):
            value = self.dtype(value)
        if not np.isfinite(value):
            return "(real)NAN" if np.isnan(value) else f"(real){'-' * int(value < 0)}INFINITY"
        return str(value) + self.suffix

    def table(self, values: np.ndarray) -> _Array:
        """A constant array, of numbers or of indices, which is declared once."""
        whole = values.dtype.kind == "i"
        kind = "real" if not whole else "unsigned short" if values.max() < 2**16 else "long"
        width = {"real": np.dtype(self.dtype).itemsize, "unsigned short": 2, "long": 4}[kind]
        key = kind, values.tobytes()
        if key not in self._tables:
            array = self._tables[key] = _Array(f"table{len(self._tables)}", values.size)
            self.table_bytes += width * values.size
            entries = [str(x) if whole else self.number(x) for x in values.ravel()]
            rows = ",\n".join("    " + ", ".join(entries[i : i + 4]) for i in range(0, len(entries), 4))
            self._declarations.append(f"static const {kind} {array.name}[{array.size}] = {{\n{rows}\n}};")
        return self._tables[key]

    def define(self, function: Function) -> str:
        """The name of a C function that takes a pointer for each input, and then for each output."""
        if function not in self._names:
            name = self._names[function] = f"{function.name}_{len(self._names)}"
            body = _Body(self, function)
            own = body.allocate()
            called = [self.scratch[node.detail] for node in function.nodes() if node.op in ("call", "repeat")]
            self.scratch[function] = own + max(called, default=0)
            read = {view.array.name for statement in body.statements for view in statement.views}
            lines = [f"real w[{own}] = {{0}};"] * bool(own)
            lines += [f"(void){key};" for key in function.inputs if key not in read]
            lines += [self._loops(statement) for statement in body.statements]
            parameters = [f"const real *{key}" for key in function.inputs]
            parameters += [f"real *{key}_out" for key in function.outputs]
            code = textwrap.indent("\n".join(lines), "    ")
            self._definitions.append(f"static void {name}({', '.join(parameters)})\n{{\n{code}\n}}")
        return self._names[function]

    def _loops(self, statement: _Formula) -> str:
        indices = np.broadcast_arrays(*(view.places for view in statement.views))
        axes = [(axis, length) for axis, length in enumerate(indices[0].shape) if length > 1]
        counters = ["ijk"[depth] if depth < 3 else f"i{depth}" for depth in range(len(axes))]
        entries = []
        for view, index in zip(statement.views, indices, strict=True):
            steps, first = _strides(view.places), view.array.start + int(index.flat[0])
            if steps is None:
                terms, first = [f"{self.table(index).name}[i]"], view.array.start
            else:
                steps = [0] * (index.ndim - len(steps)) + steps
                pairs = [(steps[axis], name) for (axis, _), name in zip(axes, counters, strict=True)]
                terms = [name if step == 1 else f"{step} * {name}" for step, name in pairs if step]
            entries.append(
                f"{view.array.name}[{' + '.join([str(first)] * bool(first or not terms) + terms)}]"
            )
        heads = [f"for (int {i} = 0; {i} < {n}; ++{i})" for i, (_, n) in zip(counters, axes, strict=True)]
        lines = [*heads, statement.text.format(*entries)]
        return "\n".join(textwrap.indent(line, "    " * depth) for depth, line in enumerate(lines))


def _strides(index: np.ndarray) -> list[int] | None:
    """The spacing along each axis, or None if it is not even."""
    gaps = [np.diff(index, axis=axis) for axis in range(index.ndim)]
    if any(gap.size and (gap != gap.flat[0]).any() for gap in gaps):
        return None
    return [int(gap.flat[0]) if gap.size else 0 for gap in gaps]


class _Body:
    """The statements of one function. A value that is read only once joins its reader's loop."""

    def __init__(self, writer: CodeWriter, function: Function) -> None:
        self._writer = writer
        self.statements: list[_Formula] = []
        self._values = {node: _read(_whole(key, node.shape)) for key, node in function.inputs.items()}
        nodes = function.nodes()
        readers = Counter([*(x for node in nodes for x in node.operands), *function.outputs.values()])
        for node in nodes:
            if node.op in ELEMENTWISE:
                self._values[node] = self._elementwise(node)
                if readers[node] > 1 or len(self._values[node].views) > _LONGEST_FORMULA:
                    self._view(node)
            elif node.op not in ("input", "constant"):
                self._values[node] = _read(getattr(self, f"_{node.op}")(node))
        for key, node in function.outputs.items():
            self._assign(_whole(f"{key}_out", node.shape), self._formula(node))

    def allocate(self) -> int:
        """Place the values in the scratch array, reusing the room of dead ones, and return its length."""
        uses = [[view.array for view in line.views if view.array.name == "w"] for line in self.statements]
        last = {array: i for i, arrays in enumerate(uses) for array in arrays}
        live: list[_Array] = []
        for i, arrays in enumerate(uses):
            live = [array for array in live if last[array] >= i]
            for array in arrays:
                if array not in live:
                    for other in sorted(live, key=lambda other: other.start):
                        if array.start + array.size > other.start:
                            array.start = other.start + other.size
                    live.append(array)
        return max((array.start + array.size for array in last), default=0)

    def _formula(self, node: Node) -> _Formula:
        if node.op != "constant":
            return self._values[node]
        if len(np.unique(node.detail)) > 1:
            return _read(self._view(node))
        number = self._writer.number(node.detail.flat[0])
        return _Formula(f"({number})" if number.startswith("-") else number)

    def _view(self, node: Node) -> _View:
        """Where the node's entries are, after storing them if need be."""
        if node.op == "constant":
            return _View(self._writer.table(node.detail), np.arange(node.size).reshape(node.shape))
        if self._values[node].text != "{}":
            self._values[node] = _read(self._assign(_whole("w", node.shape), self._values[node]))
        return self._values[node].views[0]

    def _assign(self, target: _View, formula: _Formula) -> _View:
        self.statements.append(_Formula(f"{{}} = {formula.text};", (target, *formula.views)))
        return target

    def _elementwise(self, node: Node) -> _Formula:
        for x in node.operands:
            if x.op in ELEMENTWISE and x.size < node.size:  # or it would be computed again for each copy
                self._view(x)
        parts = [self._formula(x) for x in node.operands]
        call = f"{_LIBM.get(node.op, node.op)}{self._writer.suffix}({', '.join(['{}'] * len(parts))})"
        text = _OPERATORS.get(node.op, call).format(*(part.text for part in parts))
        return _Formula(text, tuple(view for part in parts for view in part.views))

    def _gather(self, node: Node) -> _View:
        if len(node.operands) == 1 and node.operands[0].op != "constant":
            source = self._view(node.operands[0])
            picked = _View(source.array, np.asarray(source.places.ravel()[node.detail]))
            if _strides(picked.places) is not None:
                return picked
        result, index = _whole("w", node.shape), node.detail.ravel()
        for x in node.operands:
            places = np.flatnonzero((index >= 0) & (index < x.size))
            if len(places):
                formula = self._formula(x)
                formula = _read(self._view(x)) if formula.views else formula
                views = [_View(result.array, places)]
                views += [_View(view.array, view.places.ravel()[index[places]]) for view in formula.views]
                target, *sources = _in_rows(views)
                self._assign(target, _Formula(formula.text, tuple(sources)))
            index = index - x.size
        return result

    def _matmul(self, node: Node) -> _View:
        # The innermost loop runs along rows of the result, which compilers can vectorise.
        (a, b), result = map(self._view, node.operands), self._assign(_whole("w", node.shape), _Formula("0"))
        views = result.at(np.s_[..., None, :]), a.at(np.s_[..., None]), b.at(np.s_[..., None, :, :])
        self.statements.append(_Formula("{} += {} * {};", views))
        return result

    def _reduce(self, node: Node) -> _View:
        rows = self._view(node.operands[0])
        result = self._assign(_whole("w", node.shape), _read(rows.at(np.s_[..., 0])))
        total = result.at(np.s_[..., None])
        self._assign(total, _Formula(_OPERATORS[node.detail], (total, rows.at(np.s_[..., 1:]))))
        return result

    def _pointers(self, node: Node, rows: int) -> _View:
        """The start of each of the node's rows, which are first copied if their entries are not adjacent."""
        view = self._view(node)
        if (np.diff(view.places.reshape(rows, -1)) != 1).any():
            view = self._assign(_whole("w", node.shape), _read(view))
        return _View(view.array, view.places.reshape(rows, -1)[:, 0])

    def _call(self, node: Node) -> _View:
        result, rows = _whole("w", node.shape), node.shape[0]
        views = [self._pointers(x, rows) for x in node.operands]
        views.append(_View(result.array, result.places.reshape(rows, -1)[:, 0]))
        text = f"{self._writer.define(node.detail)}({', '.join(['&{}'] * len(views))});"
        self.statements.append(_Formula(text, tuple(views)))
        return result

    def _repeat(self, node: Node) -> _View:
        count, start, *rest = node.operands
        result = self._assign(_whole("w", node.shape), self._formula(start))
        x, moved = (_View(array, np.zeros(1, int)) for array in (result.array, _Array("w", node.size)))
        arguments = [x, *(self._pointers(operand, 1) for operand in rest), moved]
        text = (
            "for (long left = (long){}; left > 0; --left) {{\n"
            f"    {self._writer.define(node.detail)}({', '.join(['&{}'] * len(arguments))});\n"
            f"    for (int i = 0; i < {node.size}; ++i)\n"
            "        (&{})[i] = (&{})[i];\n}}"
        )
        self.statements.append(_Formula(text, (self._view(count), *arguments, x, moved)))
        return result


def _whole(name: str, shape: tuple[int, ...]) -> _View:
    index = np.arange(np.prod(shape, dtype=int)).reshape(shape)
    return _View(_Array(name, index.size), index)


def _read(view: _View) -> _Formula:
    return _Formula("{}", (view,))


def _in_rows(views: list[_View]) -> list[_View]:
    """Flat views in rows of such a length that all are evenly spaced, if there is one. That saves tables."""
    size = views[0].places.size
    for length in (length for length in range(size, 1, -1) if size % length == 0):
        folded = [_View(view.array, view.places.reshape(-1, length)) for view in views]
        if all(_strides(view.places) is not None for view in folded):
            return folded
    return views
