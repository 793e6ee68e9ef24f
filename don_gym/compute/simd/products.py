"""A dense layer's matrix product, for a whole tile of envs or for one env.

Both forms read the same weights, in blocks of ``BLOCK`` outputs (see ``dynamics._blocks``), and add the same
terms in the same order. So an env gets the same bits from either, which a BLAS would not promise.
Positions are flat indices into their arrays, and are not checked.
"""

from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba.core import cgutils, types
from numba.extending import intrinsic

from don_gym.compute.dynamics import BLOCK, LANES
from don_gym.compute.machine import host_features

_SUM_BYTES = 8 * (64 if "+avx512f" in host_features() else 32)
"""Eight vector registers of running sums keep two multipliers busy, and leave room for the operands."""


class _Layer:
    """Emits the LLVM instructions of one product."""

    def __init__(self, context: Any, builder: Any, signature: Any, args: Any) -> None:
        weights, net = (context.make_array(signature.args[i])(context, builder, args[i]).data for i in (0, 2))
        self.builder, self.inputs, self.outputs = builder, args[4], args[6]
        self.weights = builder.gep(weights, [args[1]])
        self.source, self.target = builder.gep(net, [args[3]]), builder.gep(net, [args[5]])
        self.number, self.bits = (
            context.get_value_type(signature.args[0].dtype),
            signature.args[0].dtype.bitwidth,
        )
        self.block_size = builder.mul(builder.add(self.inputs, self.inputs.type(1)), self.inputs.type(BLOCK))

    def at(self, pointer: Any, index: Any, times: Any = 1) -> Any:
        index, times = (self.inputs.type(x) if isinstance(x, int) else x for x in (index, times))
        return self.builder.gep(pointer, [self.builder.mul(index, times)])

    def vector(self, pointer: Any, size: int) -> Any:
        return self.builder.bitcast(pointer, ir.VectorType(self.number, size).as_pointer())

    def load(self, pointer: Any, size: int) -> Any:
        return self.builder.load(self.vector(pointer, size), align=1)

    def broadcast(self, pointer: Any, size: int) -> Any:
        index, empty = ir.IntType(32), ir.VectorType(self.number, size)(None)
        first = self.builder.insert_element(empty, self.builder.load(pointer), index(0))
        return self.builder.shuffle_vector(first, first, ir.VectorType(index, size)(None))

    def groups(self, size: int) -> Any:
        """How many groups of ``size`` cover the outputs."""
        whole = self.outputs.type
        return self.builder.udiv(self.builder.add(self.outputs, whole(size - 1)), whole(size))

    def accumulate(self, target: Any, biases: list[Any], factors: Callable[[Any], list[Any]]) -> None:
        """Add the products ``factors(input)`` to ``biases``, and store the sums side by side."""
        builder, kind = self.builder, biases[0].type
        name = f"llvm.fmuladd.v{kind.count}f{self.bits}"
        fused = cgutils.get_or_insert_function(builder.module, ir.FunctionType(kind, [kind] * 3), name)
        sums = [cgutils.alloca_once_value(builder, bias) for bias in biases]
        with cgutils.for_range(builder, self.inputs) as loop:
            for total, pair in zip(sums, factors(loop.index), strict=True):
                builder.store(builder.call(fused, [*pair, builder.load(total)]), total)
        for i, total in enumerate(sums):
            builder.store(
                builder.load(total), self.vector(self.at(target, i * kind.count), kind.count), align=1
            )

    def for_tile(self) -> None:
        builder, whole, rows = self.builder, self.inputs.type, _SUM_BYTES * 8 // (self.bits * LANES)
        with cgutils.for_range(builder, self.groups(rows)) as loop:
            row = builder.mul(loop.index, whole(rows))
            block = self.at(self.weights, builder.udiv(row, whole(BLOCK)), self.block_size)
            first = self.at(block, builder.urem(row, whole(BLOCK)))

            def factors(i: Any) -> list[Any]:
                x, weights = self.load(self.at(self.source, i, LANES), LANES), self.at(first, i, BLOCK)
                return [(x, self.broadcast(self.at(weights, BLOCK + j), LANES)) for j in range(rows)]

            biases = [self.broadcast(self.at(first, j), LANES) for j in range(rows)]
            self.accumulate(self.at(self.target, row, LANES), biases, factors)

    def for_one(self) -> None:
        builder, whole, blocks = self.builder, self.inputs.type, self.groups(BLOCK)
        done, together = whole(0), min(8, _SUM_BYTES * 8 // (self.bits * BLOCK))
        while together:  # as many blocks at once as the registers hold, and then ever fewer
            stop = builder.sub(blocks, builder.urem(blocks, whole(together)))
            with cgutils.for_range_slice(builder, done, stop, whole(together)) as (block, _):
                self._blocks_for_one(block, together)
            done, together = stop, together // 2

    def _blocks_for_one(self, block: Any, count: int) -> None:
        first = self.at(self.weights, block, self.block_size)
        starts = [self.at(first, j, self.block_size) for j in range(count)]

        def factors(i: Any) -> list[Any]:
            x = self.broadcast(self.at(self.source, i), BLOCK)
            return [(x, self.load(self.at(self.at(start, i, BLOCK), BLOCK), BLOCK)) for start in starts]

        self.accumulate(
            self.at(self.target, block, BLOCK), [self.load(start, BLOCK) for start in starts], factors
        )


def _product(emit: Callable[[_Layer], None]) -> Any:
    def product(
        typing: Any, weights: Any, at: Any, net: Any, source: Any, inputs: Any, target: Any, outputs: Any
    ) -> Any:
        def lower(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            emit(_Layer(context, builder, signature, args))
            return context.get_dummy_value()

        return types.none(weights, types.intp, net, *[types.intp] * 4), lower

    return intrinsic(product)


tile_product = _product(_Layer.for_tile)
"""``(weights, at, net, source, inputs, target, outputs)``, where each unit is a row of lanes.

It may fill up to ``BLOCK - 1`` units beyond the last output.
"""
single_product = _product(_Layer.for_one)
"""The same where each unit is one number."""
