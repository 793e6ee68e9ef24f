"""Arithmetic on ``DOUBLES`` small float64 matrices at once, each in one lane of the vector registers.

A *stack* is a C-contiguous array whose last axis has ``DOUBLES`` entries, and is left out of its indices.
No index is checked.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba.core import cgutils, types
from numba.core.types.containers import BaseTuple
from numba.extending import intrinsic

from don_gym.compute.jit import inline
from don_gym.compute.machine import DOUBLES
from don_gym.compute.simd.lanes import Lanes, spread

_VECTOR = Lanes(types.float64, DOUBLES)


def _entry(array: Any, index: Any) -> Any:
    return array.dtype if (len(index) if isinstance(index, BaseTuple) else 1) == array.ndim else _VECTOR


def _address(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    kind, index = signature.args[:2]
    array, several = context.make_array(kind)(context, builder, args[0]), isinstance(index, BaseTuple)
    pairs = zip(cgutils.unpack_tuple(builder, args[1]), index, strict=True) if several else [(args[1], index)]
    flat = context.get_constant(types.intp, 0)
    for pair, length in zip(pairs, cgutils.unpack_tuple(builder, array.shape), strict=False):
        flat = builder.add(builder.mul(flat, length), context.cast(builder, *pair, types.intp))
    first = builder.bitcast(array.data, context.get_value_type(_entry(kind, index)).as_pointer())
    return builder.gep(first, [flat])


@intrinsic
def at(typing: Any, array: Any, index: Any) -> Any:
    """``array[index]``: the lanes of a stack, or the number of a plain C-contiguous array."""

    def lower(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.load(_address(context, builder, signature, args), align=1)

    return _entry(array, index)(array, index), lower


@intrinsic
def put(typing: Any, stack: Any, index: Any, value: Any) -> Any:
    """Write lanes, a mask, or one number for all lanes."""

    def lower(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        vector = spread(context, builder, args[2], value, _VECTOR)
        builder.store(vector, _address(context, builder, signature, args), align=1)
        return context.get_dummy_value()

    return types.none(stack, index, value), lower


@intrinsic
def each(typing: Any, value: Any) -> Any:
    """A number in every lane."""
    return _VECTOR(value), lambda context, builder, _, args: spread(context, builder, args[0], value, _VECTOR)


def _addresses(context: Any, builder: Any, signature: Any, args: Any) -> list[Any]:
    array, rows = (context.make_array(signature.args[i])(context, builder, args[i]) for i in (0, 1))
    length = context.get_constant(types.intp, 1)
    for size in cgutils.unpack_tuple(builder, array.shape)[1:]:
        length = builder.mul(length, size)
    first = builder.gep(array.data, [builder.add(builder.mul(args[2], length), args[3])])
    places = (builder.load(builder.gep(rows.data, [length.type(lane)])) for lane in range(DOUBLES))
    return [builder.gep(first, [builder.mul(row, length)]) for row in places]


@intrinsic
def gather(typing: Any, array: Any, rows: Any, ahead: Any, column: Any) -> Any:
    """Lanes from so far ``ahead`` of the ``rows`` (DOUBLES,). The ``column`` counts over all other axes."""

    def lower(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        vector = context.get_value_type(_VECTOR)(None)
        for lane, address in enumerate(_addresses(context, builder, signature, args)):
            vector = builder.insert_element(vector, builder.load(address), ir.IntType(32)(lane))
        return vector

    return _VECTOR(array, rows, types.intp, types.intp), lower


@intrinsic
def scatter(typing: Any, array: Any, rows: Any, ahead: Any, column: Any, value: Any) -> Any:
    """Write lanes where ``gather`` would read them."""

    def lower(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        for lane, address in enumerate(_addresses(context, builder, signature, args)):
            builder.store(builder.extract_element(args[4], ir.IntType(32)(lane)), address)
        return context.get_dummy_value()

    return types.none(array, rows, types.intp, types.intp, _VECTOR), lower


@inline
def tanh(x: Any) -> Any:
    """To 1e-12, also of a tiny value: a Padé approximant at x / 4, with its angle doubled twice."""
    y = np.fmin(np.fmax(x, -19.0), 19.0) * 0.25
    s = y * y
    above = y * ((135135.0 + 17325.0 * s) + (s * s) * (378.0 + s))
    below = (135135.0 + 62370.0 * s) + (s * s) * (3150.0 + 28.0 * s)
    above, below = (above + above) * below, above * above + below * below
    return (above + above) * below / (above * above + below * below)


@inline
def diagonal(matrix: Any, n: int, value: Any) -> None:
    for i in range(n):
        for j in range(n):
            put(matrix, (i, j), 0.0)
        put(matrix, (i, i), value)


@inline
def add_row(matrix: Any, i: int, factor: Any, other: Any, k: int) -> None:
    """To row i, a multiple of the other's row k."""
    for j in range(matrix.shape[1]):
        put(matrix, (i, j), at(matrix, (i, j)) + factor * at(other, (k, j)))


@inline
def times(out: Any, vector: Any, matrix: Any) -> None:
    """Write vector·matrix at the start of ``out``, which needs room for a multiple of four entries.

    All lanes share the ``matrix``, which needs three more numbers behind it.
    """
    for j in range(0, matrix.shape[1], 4):
        a = b = c = d = each(0.0)
        for k in range(len(matrix)):
            x = at(vector, k)
            a, b = a + x * at(matrix, (k, j)), b + x * at(matrix, (k, j + 1))
            c, d = c + x * at(matrix, (k, j + 2)), d + x * at(matrix, (k, j + 3))
        put(out, j, a)
        put(out, j + 1, b)
        put(out, j + 2, c)
        put(out, j + 3, d)


@inline
def product(out: Any, left: Any, right: Any, rows: int, inner: int, keep: bool, first: int = 0) -> None:
    """Write left[:rows, :inner]·right[:inner] into ``out`` from its ``first`` column; with ``keep``, add it.

    All lanes may share the ``left`` matrix.
    """
    for i in range(0, rows, 4):
        i1, i2, i3 = min(i + 1, rows - 1), min(i + 2, rows - 1), min(i + 3, rows - 1)
        for column in range(right.shape[1]):
            j, a = first + column, each(0.0)
            b = c = d = a
            if keep:
                a, b, c, d = at(out, (i, j)), at(out, (i1, j)), at(out, (i2, j)), at(out, (i3, j))
            for k in range(inner):
                x = at(right, (k, column))
                a, b = a + at(left, (i, k)) * x, b + at(left, (i1, k)) * x
                c, d = c + at(left, (i2, k)) * x, d + at(left, (i3, k)) * x
            put(out, (i, j), a)
            put(out, (i1, j), b)
            put(out, (i2, j), c)
            put(out, (i3, j), d)


@inline
def transpose(matrix: Any) -> None:
    for i in range(len(matrix)):
        for j in range(i):
            above = at(matrix, (j, i))
            put(matrix, (j, i), at(matrix, (i, j)))
            put(matrix, (i, j), above)
