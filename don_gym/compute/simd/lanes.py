"""A SIMD value for Numba: one number for each of ``LANES`` envs, held in vector registers.

Kernels read like scalar code on such values, and LLVM maps them to whatever vectors the processor has.
Arithmetic, comparisons, ``abs``, ``&``, ``|`` and ``~`` work, also with a plain number on one side. A
*tile* is a C-contiguous array whose last axis has ``LANES`` entries; ``load`` and ``store`` number its rows.
"""

import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba.core import cgutils, types
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from don_gym.compute.dynamics import LANES

_FUSE = ("contract",)  # multiply-adds may fuse; nothing else is reordered


class Lanes(types.Type):
    """The Numba type of ``LANES`` floats or truth values. Any other ``count`` has no tiles."""

    def __init__(self, dtype: Any, count: int = LANES) -> None:
        self.dtype, self.count = dtype, count
        super().__init__(f"Lanes({dtype}, {count})")


@register_model(Lanes)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Lanes) -> None:
        super().__init__(
            manager, kind, ir.VectorType(manager.lookup(kind.dtype).get_value_type(), kind.count)
        )


def spread(context: Any, builder: Any, value: Any, source: Any, target: Lanes) -> Any:
    """``value`` as ``target``: a number fills every lane, and lanes change their type."""
    vector = context.get_value_type(target)
    if source == target:
        return value
    if source == Lanes(types.boolean, target.count):
        return (builder.uitofp if isinstance(target.dtype, types.Float) else builder.zext)(value, vector)
    if isinstance(source, Lanes):
        return (builder.fpext if target.dtype == types.float64 else builder.fptrunc)(value, vector)
    index = ir.IntType(32)
    first = builder.insert_element(vector(None), context.cast(builder, value, source, target.dtype), index(0))
    return builder.shuffle_vector(first, first, ir.VectorType(index, target.count)(None))


def _common(*kinds: Any) -> Lanes | None:
    lanes = [kind for kind in kinds if isinstance(kind, Lanes)]
    return max(lanes, key=lambda kind: getattr(kind.dtype, "bitwidth", 1)) if lanes else None


def _define(function: Any, emit: Callable[..., Any], arity: int, compares: bool = False) -> None:
    def unary(a: Any) -> Any:
        return _common(a)

    def binary(a: Any, b: Any) -> Any:
        kind = _common(a, b)
        return Lanes(types.boolean, kind.count) if kind and compares else kind

    def lower(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        kind: Any = _common(*signature.args)
        return emit(
            builder,
            *(spread(context, builder, *pair, kind) for pair in zip(args, signature.args, strict=True)),
        )

    type_callable(function)(lambda context: unary if arity == 1 else binary)
    for pattern in (
        [(Lanes,)] if arity == 1 else [(Lanes, Lanes), (Lanes, types.Number), (types.Number, Lanes)]
    ):
        lower_builtin(function, *pattern)(lower)


def _llvm(name: str) -> Callable[..., Any]:
    def emit(builder: Any, a: Any) -> Any:
        bits = 64 if isinstance(a.type.element, ir.DoubleType) else 32
        declared = ir.FunctionType(a.type, [a.type])
        return builder.call(
            cgutils.get_or_insert_function(builder.module, declared, f"llvm.{name}.v{a.type.count}f{bits}"),
            [a],
        )

    return emit


def _method(name: str, *first: str, **options: Any) -> Callable[..., Any]:
    return lambda builder, *args: getattr(builder, name)(*first, *args, **options)


for _name, _instruction in {"add": "fadd", "sub": "fsub", "mul": "fmul", "truediv": "fdiv"}.items():
    _define(getattr(operator, _name), _method(_instruction, flags=_FUSE), 2)
    _define(getattr(operator, "i" + _name), _method(_instruction, flags=_FUSE), 2)
for _name, _instruction in {"lt": "<", "le": "<=", "gt": ">", "ge": ">=", "eq": "=="}.items():
    _define(getattr(operator, _name), _method("fcmp_ordered", _instruction), 2, compares=True)
_define(operator.and_, _method("and_"), 2)
_define(operator.or_, _method("or_"), 2)
_define(operator.invert, _method("not_"), 1)
_define(operator.neg, _method("fneg"), 1)
_define(abs, _llvm("fabs"), 1)
_define(np.floor, _llvm("floor"), 1)
_define(np.sqrt, _llvm("sqrt"), 1)
# Both give their second argument where the first is NaN, so clipping also removes NaN.
_define(np.fmin, lambda builder, a, b: builder.select(builder.fcmp_ordered("<", a, b), a, b), 2)
_define(np.fmax, lambda builder, a, b: builder.select(builder.fcmp_ordered(">", a, b), a, b), 2)


def _access(step: int) -> tuple[Any, Any]:
    """Load and store of the vector at the flat index ``step`` times a position, which is not checked."""

    def address(context: Any, builder: Any, array: Any, args: Any) -> Any:
        data = context.make_array(array)(context, builder, args[0]).data
        first = builder.gep(data, [builder.mul(args[1], args[1].type(step))])
        return builder.bitcast(first, context.get_value_type(Lanes(array.dtype)).as_pointer())

    def load(typing: Any, array: Any, position: Any) -> Any:
        def lower(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            return builder.load(address(context, builder, array, args), align=1)

        return Lanes(array.dtype)(array, types.intp), lower

    def store(typing: Any, array: Any, position: Any, value: Any) -> Any:
        def lower(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            vector = spread(context, builder, args[2], signature.args[2], Lanes(array.dtype))
            builder.store(vector, address(context, builder, array, args), align=1)
            return context.get_dummy_value()

        return types.none(array, types.intp, value), lower

    return intrinsic(load), intrinsic(store)


load, store = _access(LANES)
"""``load(tile, row)``, and ``store(tile, row, value)`` of lanes of any type or of a number."""
load_at, store_at = _access(1)
"""The same from any flat index."""


@intrinsic
def store_where(typing: Any, array: Any, row: Any, mask: Any, value: Any) -> Any:
    """Set one row of a tile in the lanes where ``mask`` holds. The row is not checked."""
    kind = Lanes(array.dtype)

    def lower(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        data = context.make_array(array)(context, builder, args[0]).data
        address = builder.gep(builder.bitcast(data, context.get_value_type(kind).as_pointer()), [args[1]])
        mixed = builder.select(
            args[2], spread(context, builder, args[3], value, kind), builder.load(address, align=1)
        )
        # An empty barrier keeps LLVM from making this a masked store, which AMD's processors run slowly.
        builder.asm(ir.FunctionType(ir.VoidType(), []), "", "~{memory}", [], side_effect=True)
        builder.store(mixed, address, align=1)
        return context.get_dummy_value()

    return types.none(array, types.intp, mask, value), lower


@intrinsic
def scatter(typing: Any, array: Any, first: Any, stride: Any, value: Any) -> Any:
    """Write the lanes to a contiguous array, ``stride`` entries apart. The flat indices are not checked."""

    def lower(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        vector = spread(context, builder, args[3], signature.args[3], Lanes(array.dtype))
        address = builder.gep(context.make_array(array)(context, builder, args[0]).data, [args[1]])
        for lane in range(LANES):
            builder.store(builder.extract_element(vector, ir.IntType(32)(lane)), address)
            address = builder.gep(address, [args[2]])
        return context.get_dummy_value()

    return types.none(array, types.intp, types.intp, value), lower


@intrinsic
def fill(typing: Any, value: Any) -> Any:
    """A float in every lane."""

    def lower(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return spread(context, builder, args[0], signature.args[0], signature.return_type)

    return Lanes(value)(value), lower


@intrinsic
def pick(typing: Any, array: Any, index: Any) -> Any:
    """One entry of a contiguous array, in every lane. The flat index is not checked."""

    def lower(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        data = context.make_array(array)(context, builder, args[0]).data
        value = builder.load(
            builder.gep(data, [context.cast(builder, args[1], signature.args[1], types.intp)])
        )
        return spread(context, builder, value, array.dtype, signature.return_type)

    return Lanes(array.dtype)(array, index), lower


@intrinsic
def like(typing: Any, array: Any, value: Any) -> Any:
    """Lanes or a number, as lanes of the array's type."""

    def lower(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return spread(context, builder, args[1], value, signature.return_type)

    return Lanes(array.dtype)(array, value), lower


@intrinsic
def in_lane(typing: Any, value: Any, lane: Any) -> Any:
    """The number in one lane."""
    return value.dtype(value, types.intp), lambda context, builder, signature, args: builder.extract_element(
        *args
    )


@intrinsic
def unfused_product(typing: Any, value: Any, factor: Any) -> Any:
    """Lanes times a number, rounded before anything is added to it, as NumPy would."""

    def lower(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.fmul(args[0], spread(context, builder, args[1], factor, value))

    return value(value, factor), lower


@intrinsic
def where(typing: Any, mask: Any, a: Any, b: Any) -> Any:
    """``a`` in the lanes where ``mask`` holds, and ``b`` in the others."""
    kind = _common(a, b) or Lanes(types.float64, mask.count)

    def lower(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.select(
            args[0], *(spread(context, builder, args[i], signature.args[i], kind) for i in (1, 2))
        )

    return kind(mask, a, b), lower


@intrinsic
def anywhere(typing: Any, mask: Any) -> Any:
    """Whether ``mask`` holds in some lane."""

    def lower(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        bits = ir.IntType(mask.count)
        return builder.icmp_unsigned("!=", builder.bitcast(args[0], bits), bits(0))

    return types.boolean(mask), lower


@intrinsic
def lane_bits(typing: Any, mask: Any) -> Any:
    """An integer whose bit i says whether ``mask`` holds in lane i."""

    def lower(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.zext(builder.bitcast(args[0], ir.IntType(LANES)), ir.IntType(64))

    return types.int64(mask), lower


@intrinsic
def lowest_bit(typing: Any, bits: Any) -> Any:
    """The place of an integer's lowest set bit."""
    return bits(bits), lambda context, builder, signature, args: builder.cttz(args[0], cgutils.false_bit)


@intrinsic
def two_to_the(typing: Any, exponent: Any) -> Any:
    """2 to the power of whole float64 lanes between -1022 and 1023."""

    def lower(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        small, wide = (ir.VectorType(ir.IntType(bits), LANES) for bits in (32, 64))
        biased = builder.add(builder.sext(builder.fptosi(args[0], small), wide), wide([1023] * LANES))
        return builder.bitcast(builder.shl(biased, wide([52] * LANES)), args[0].type)

    return exponent(exponent), lower
