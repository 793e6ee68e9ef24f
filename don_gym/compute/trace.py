"""Turns a plain NumPy function into a Program, by calling it once on symbols.

This is how an equation or a reward is written once and still runs compiled, batched and under JAX.
"""

import math
from collections.abc import Callable
from functools import reduce
from numbers import Real
from typing import Any

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

from don_gym.compute.program import OPERATIONS, Instruction, Program
from don_gym.errors import InputError

_ADVICE = (
    "It must be a formula of NumPy functions and arithmetic: use np.cos for math.cos, np.where for `if`, "
    "np.maximum for max, | and & for `or` and `and`, and leave out float()."
)


class _Traced:
    """Routes NumPy's functions to ``_apply``, entry by entry."""

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        arrays = [_plain(value) for value in inputs]
        out = options.pop("out", None)
        if ufunc is np.matmul:
            result = np.dot(*arrays)
        else:
            entrywise = np.frompyfunc(lambda *args: _apply(ufunc.__name__, *args), ufunc.nin, 1)
            options.pop("dtype", None)
            result = getattr(entrywise, method)(*arrays, **options)
        if out and isinstance(out[0], Symbols):
            out[0][...] = result
            return out[0]
        return _wrap(result)

    def __array_function__(self, function: Any, types: Any, args: Any, options: Any) -> Any:
        if function in _FUNCTIONS:
            return _wrap(_FUNCTIONS[function](*args, **options))
        return _wrap(function(*map(_plain, args), **options))


class Symbol(_Traced, NDArrayOperatorsMixin):
    """One number in a formula: an input, or an operation on other symbols."""

    def __init__(self, op: str, *operands: "Symbol", constant: float = 0.0) -> None:
        self.op, self.operands, self.constant = op, operands, constant

    def __bool__(self) -> bool:
        raise TypeError("it branches on the value of a state or an input")

    def __getattr__(self, name: str) -> Any:
        # On a plain array of symbols, np.cos calls each entry's method of that name.
        if isinstance(getattr(np, name, None), np.ufunc):
            return lambda *others: _apply(getattr(np, name).__name__, self, *others)
        raise AttributeError(f"a single number has no {name!r}")


class Symbols(_Traced, np.ndarray):
    """An array of symbols."""


def _plain(value: Any) -> Any:
    if isinstance(value, list | tuple):
        return type(value)(map(_plain, value))
    return np.asarray(value, dtype=object) if isinstance(value, _Traced) else value


def _wrap(value: Any) -> Any:
    if isinstance(value, np.ndarray) and value.dtype == object:
        return value.view(Symbols) if value.ndim else value.item()
    return value


def _symbol(value: Any) -> Symbol:
    if isinstance(value, Symbol):
        return value
    if not isinstance(value, Real | np.bool_):
        raise TypeError(f"it gives {value!r} where a number belongs")
    return Symbol("constant", constant=float(value))


def _apply(name: str, *args: Any) -> Any:
    if name == "power" and isinstance(args[1], Real) and args[1] in range(1, 9):
        return reduce(np.multiply, [args[0]] * int(float(args[1])))
    if name in _DERIVED:
        return _DERIVED[name](*map(_symbol, args))
    if name not in OPERATIONS:
        raise TypeError(f"np.{name} is not supported")
    return Symbol(name, *map(_symbol, args))


_DERIVED: dict[str, Callable[..., Any]] = {
    "arccos": lambda a: np.arctan2(np.sqrt(1 - a * a), a),
    "arcsin": lambda a: np.arctan2(a, np.sqrt(1 - a * a)),
    "arctan": lambda a: np.arctan2(a, 1.0),
    "bitwise_and": np.logical_and,
    "bitwise_or": np.logical_or,
    "ceil": lambda a: -np.floor(-a),
    "clip": lambda a, low, high: np.minimum(np.maximum(a, low), high),
    "cosh": lambda a: (np.exp(a) + np.exp(-a)) / 2,
    "deg2rad": lambda a: a * (math.pi / 180),
    "fabs": np.absolute,
    "floor_divide": lambda a, b: np.floor(a / b),
    "greater": lambda a, b: b < a,
    "greater_equal": lambda a, b: b <= a,
    "hypot": lambda a, b: np.sqrt(a * a + b * b),
    "invert": np.logical_not,
    "log10": lambda a: np.log(a) / math.log(10),
    "log1p": lambda a: np.log(1 + a),
    "not_equal": lambda a, b: np.logical_not(a == b),
    "positive": lambda a: a,
    "rad2deg": lambda a: a * (180 / math.pi),
    "remainder": lambda a, b: a - b * np.floor(a / b),
    "sign": lambda a: (a > 0) - (a < 0),
    "sinh": lambda a: (np.exp(a) - np.exp(-a)) / 2,
    "square": lambda a: a * a,
    "tan": lambda a: np.sin(a) / np.cos(a),
}


def _clip(a: Any, low: Any, high: Any) -> Any:
    a = a if low is None else np.maximum(a, low)
    return a if high is None else np.minimum(a, high)


def _fold(ufunc: np.ufunc) -> Callable[[Any], Any]:
    return lambda a: reduce(ufunc, _plain(a).ravel())


_FUNCTIONS: dict[Any, Callable[..., Any]] = {
    np.all: _fold(np.logical_and),
    np.any: _fold(np.logical_or),
    np.clip: _clip,
    np.linalg.norm: lambda a: np.sqrt(np.sum(a * a)),
    np.max: _fold(np.maximum),
    np.min: _fold(np.minimum),
    np.where: lambda *args: np.frompyfunc(lambda *three: _apply("where", *three), 3, 1)(*_plain(args)),
}


def trace(function: Callable[..., Any], *sizes: int, name: str) -> Program:
    """The Program of ``function``, which takes one vector for each of ``sizes`` and returns numbers."""
    inputs = [Symbol("input") for _ in range(sum(sizes))]
    vectors = np.split(np.array(inputs, dtype=object), np.cumsum(sizes)[:-1])
    try:
        result = function(*(vector.view(Symbols) for vector in vectors))
        parts = result if isinstance(result, list | tuple) else [result]
        outputs = [_symbol(entry) for part in parts for entry in np.asarray(part, dtype=object).ravel()]
    except IndexError as error:
        raise InputError(
            f"{name} does not fit vectors of {' and '.join(map(str, sizes))} entries: {error}."
        ) from error
    except (TypeError, ValueError, AttributeError) as error:
        raise InputError(f"{name} cannot be compiled: {error}. {_ADVICE}") from error

    place = {id(symbol): i for i, symbol in enumerate(inputs)}
    known: dict[Instruction, int] = {}  # in order of first use; equal terms are computed once
    pending = outputs[::-1]
    while pending:
        symbol = pending[-1]
        missing = [operand for operand in symbol.operands if id(operand) not in place]
        if missing:
            pending += missing
        elif id(pending.pop()) not in place:
            step = Instruction(symbol.op, tuple(place[id(a)] for a in symbol.operands), symbol.constant)
            place[id(symbol)] = known.setdefault(step, len(inputs) + len(known))
    return Program(len(inputs), tuple(known), tuple(place[id(symbol)] for symbol in outputs))
