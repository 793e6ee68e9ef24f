"""A Program as the lines that the compiled interpreter runs."""

from collections import Counter
from collections.abc import Sequence
from enum import IntEnum

import numpy as np

from don_gym.compute.program import OPERATIONS, Program

Op = IntEnum("Op", [*OPERATIONS, "output", "affine", "blend"])  # type: ignore[misc]
"""The last two absorb a Program's sums and constant factors: a·k + m, and a·k + b·m."""
LINE = np.dtype(
    [*((name, "u4") for name in ("op", "a", "b", "c")), ("k", "f8"), ("m", "f8"), ("reads", "i8")]
)
"""``reads`` has a bit for each input that the whole program uses; ``LAST_BIT`` also stands for later ones."""
LAST_BIT = 62


def encode(
    program: Program | None, rows: Sequence[int] | None = None, first: int | None = None
) -> np.ndarray:
    """The lines of a program whose inputs are in ``rows``. Line i writes to the row ``first`` + i.

    By default the inputs come in order, with the lines right after them.
    """
    if program is None:
        return np.zeros(0, LINE)
    rows = range(program.inputs) if rows is None else rows
    first, lines = program.inputs if first is None else first, list[tuple[int, int, int, int, float, float]]()
    uses = Counter([*program.outputs, *(i for line in program.instructions for i in line.operands)])

    def emit(op: str, a: int = 0, b: int = 0, c: int = 0, k: float = 0.0, m: float = 0.0) -> int:
        if op in ("add", "blend", "multiply") and b == first + len(lines) - 1:
            a, b, k, m = b, a, m, k  # the interpreter keeps the last result in a register, as a
        lines.append((Op[op], a, b, c, k, m))
        return first + len(lines) - 1

    # Each value is a row times a factor, or without a row a constant. Neither costs a line until it must.
    values: list[tuple[int | None, float]] = [(row, 1.0) for row in rows[: program.inputs]]

    def row_of(i: int) -> int:
        row, factor = values[i]
        if row is None:
            return emit("constant", k=factor)
        if factor != 1:
            row = emit("affine", row, k=factor, m=-0.0)
            values[i] = row, 1.0
        return row

    for op, operands, constant in program.instructions:
        (a, k), (b, scale) = [*(values[i] for i in operands), (None, 0.0), (None, 0.0)][:2]
        if op == "constant":
            values.append((None, constant))
        elif op == "negative":
            values.append((a, -k))
        elif op == "multiply" and (a is None) != (b is None):
            varying, factor = (operands[1], k) if a is None else (operands[0], scale)
            values.append((row_of(varying), factor))
        elif op in ("add", "subtract") and (a, b) != (None, None):
            scale = scale if op == "add" else -scale
            if a is None or b is None:
                row, gain, shift = (b, scale, k) if a is None else (a, k, scale)
                values.append((emit("affine", row or 0, k=gain, m=shift), 1.0))
            elif k == 1 and abs(scale) == 1:
                values.append((emit("add" if scale > 0 else "subtract", a, b), 1.0))
            else:
                values.append((emit("blend", a, b, k=k, m=scale), 1.0))
        else:
            values.append((emit(op, *map(row_of, operands)), 1.0))
    for slot, i in enumerate(program.outputs):
        emit("output", row_of(i), c=slot)
    reads = sum({1 << min(rows[i], LAST_BIT) for i in range(program.inputs) if uses[i]})
    return np.array([(*line, reads) for line in lines], LINE)
