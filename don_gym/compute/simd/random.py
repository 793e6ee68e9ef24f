"""SplitMix64 on lanes. A stream is one counter, so an env draws the same numbers alone as in any batch."""

from typing import Any

from llvmlite import ir
from numba.core import types
from numba.extending import intrinsic

from don_gym.compute.simd.lanes import LANES, Lanes

_WORDS = ir.VectorType(ir.IntType(64), LANES)
_FLOATS = ir.VectorType(ir.DoubleType(), LANES)


def _each(value: int) -> Any:
    return _WORDS([value] * LANES)


@intrinsic
def tick(typing: Any, counter: Any) -> Any:
    """The next value of uint64 counters."""
    return counter(counter), lambda context, builder, signature, args: builder.add(
        args[0], _each(0x9E3779B97F4A7C15)
    )


@intrinsic
def scramble(typing: Any, counter: Any) -> Any:
    """The random uint64 words that belong to counters."""

    def lower(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        z = args[0]
        for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
            z = builder.mul(builder.xor(z, builder.lshr(z, _each(shift))), _each(factor))
        return builder.xor(z, builder.lshr(z, _each(31)))

    return counter(counter), lower


@intrinsic
def to_unit(typing: Any, words: Any) -> Any:
    """Random words as floats in [0, 1)."""

    def lower(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.fmul(
            builder.sitofp(builder.lshr(args[0], _each(11)), _FLOATS), _FLOATS([2.0**-53] * LANES)
        )

    return Lanes(types.float64)(words), lower
