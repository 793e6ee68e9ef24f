"""Arithmetic on the rows of small float64 matrices, four neighbours at a time.

LLVM's own vector loops begin at 16 entries, and leave shorter rows to scalar code. Here the last quad of a
row may pass its end. So a row that is written needs a length that four divides, and a matrix that is read
needs three more numbers behind it. No index is checked.
"""

from typing import Any

import numpy as np
from numba.core import cgutils, types
from numba.core.types.containers import BaseTuple
from numba.extending import intrinsic

from don_gym.compute.jit import inline
from don_gym.compute.simd.lanes import Lanes

_QUAD = Lanes(types.float64, 4)


def _address(context: Any, builder: Any, signature: Any, args: Any, kind: Any) -> Any:
    array, index = context.make_array(signature.args[0])(context, builder, args[0]), signature.args[1]
    several = isinstance(index, BaseTuple)
    pairs = zip(cgutils.unpack_tuple(builder, args[1]), index, strict=True) if several else [(args[1], index)]
    indices = [context.cast(builder, *pair, types.intp) for pair in pairs]
    pointer = cgutils.get_item_pointer(context, builder, signature.args[0], array, indices)
    return builder.bitcast(pointer, context.get_value_type(kind).as_pointer())


def _load(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    return builder.load(_address(context, builder, signature, args, signature.return_type), align=1)


@intrinsic
def one(typing: Any, array: Any, index: Any) -> Any:
    """``array[index]``, without the test for a negative index."""
    return array.dtype(array, index), _load


@intrinsic
def quad(typing: Any, array: Any, index: Any) -> Any:
    """Four numbers from ``array[index]`` on."""
    return _QUAD(array, index), _load


@intrinsic
def put(typing: Any, array: Any, index: Any, value: Any) -> Any:
    """Write a number or a quad at ``array[index]``."""

    def lower(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        builder.store(args[2], _address(context, builder, signature, args, value), align=1)
        return context.get_dummy_value()

    return types.none(array, index, value), lower


@intrinsic
def zeros(typing: Any) -> Any:
    return _QUAD(), lambda context, builder, signature, args: context.get_value_type(_QUAD)(None)


@inline
def quads(length: int) -> Any:
    return range(0, length, 4)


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
def times(out: Any, vector: Any, matrix: Any) -> None:
    """Write vector·matrix at the start of ``out``."""
    inner, columns = matrix.shape
    for j in range(0, columns - 12, 16):
        a = b = c = d = zeros()
        for k in range(inner):
            x = one(vector, k)
            a, b = a + x * quad(matrix, (k, j)), b + x * quad(matrix, (k, j + 4))
            c, d = c + x * quad(matrix, (k, j + 8)), d + x * quad(matrix, (k, j + 12))
        put(out, j, a)
        put(out, j + 4, b)
        put(out, j + 8, c)
        put(out, j + 12, d)
    for j in range((columns + 3) // 16 * 16, columns, 4):
        a, b = one(vector, 0) * quad(matrix, (0, j)) if inner & 1 else zeros(), zeros()
        for k in range(inner & 1, inner, 2):
            a += one(vector, k) * quad(matrix, (k, j))
            b += one(vector, k + 1) * quad(matrix, (k + 1, j))
        put(out, j, a + b)


@inline
def product(out: Any, left: Any, right: Any, rows: int, inner: int, keep: bool) -> None:
    """Write left[:rows, :inner]·right[:inner] into the corner of ``out``, or with ``keep`` add it."""
    for i in quads(rows):
        i1, i2, i3 = min(i + 1, rows - 1), min(i + 2, rows - 1), min(i + 3, rows - 1)
        for j in quads(right.shape[1]):
            a = b = c = d = zeros()
            if keep:
                a, b, c, d = quad(out, (i, j)), quad(out, (i1, j)), quad(out, (i2, j)), quad(out, (i3, j))
            for k in range(inner):
                x = quad(right, (k, j))
                a, b = a + one(left, (i, k)) * x, b + one(left, (i1, k)) * x
                c, d = c + one(left, (i2, k)) * x, d + one(left, (i3, k)) * x
            put(out, (i, j), a)
            put(out, (i1, j), b)
            put(out, (i2, j), c)
            put(out, (i3, j), d)
