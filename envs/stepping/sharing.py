"""How threads share out a call's tiles, through a board of counters, without going back to Python.

Waking a sleeping thread takes as long as stepping a thousand small envs, so a worker watches the board for a
while after each call. The caller waits only for tiles that a worker has begun: it takes over the share of one
that is asleep, descheduled, or missing after a fork.
"""

import sys
from typing import Any

from numba.core import types
from numba.extending import intrinsic

from don_gym.compute.jit import inline
from don_gym.envs.stepping.layout import BOARD_DONE, BOARD_JOB, BOARD_SHARES, Outcome

give_way = types.ExternalFunction(
    "SwitchToThread" if sys.platform == "win32" else "sched_yield", types.int32()
)
"""Lets another thread have this core, if one is waiting for it."""


def _atomic(emit: Any) -> Any:
    """An operation on the first entry of a row of the board, ordered with all else that the thread does."""

    def operation(typing: Any, board: Any, row: Any, value: Any) -> Any:
        def lower(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            array = context.make_array(board)(context, builder, args[0])
            first = builder.mul(args[1], builder.extract_value(array.shape, 1))
            return emit(builder, builder.gep(array.data, [first]), args[2])

        return types.int64(board, types.intp, types.int64), lower

    return intrinsic(operation)


_add = _atomic(lambda builder, at, value: builder.atomic_rmw("add", at, value, "seq_cst"))
_set = _atomic(lambda builder, at, value: builder.atomic_rmw("xchg", at, value, "seq_cst"))
_read = _atomic(lambda builder, at, unused: builder.load_atomic(at, "seq_cst", 8))


@intrinsic
def _moved(typing: Any, array: Any, address: Any) -> Any:
    """An array like this one, at another address."""

    def lower(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        result = context.make_array(array)(context, builder, args[0])
        result.data = builder.inttoptr(args[1], result.data.type)
        return result._getvalue()

    return array(array, types.int64), lower


@inline
def post(board: Any, out: Any, mode: int) -> None:
    """Offer every tile for a call that reports to ``out``."""
    job = board[BOARD_JOB]
    job[0], job[1], job[2] = out.observation.ctypes.data, out.numbers.ctypes.data, out.flags.ctypes.data
    job[3] = mode
    _set(board, BOARD_DONE, 0)
    for row in range(BOARD_SHARES, len(board)):
        _set(board, row, board[row, 1])


@inline
def claim(board: Any, thread: int) -> tuple[int, int]:
    """The first and the last + 1 of some tiles, from this thread's own share while that lasts; or (0, 0)."""
    threads = len(board) - BOARD_SHARES
    for i in range(thread, thread + threads):
        row = BOARD_SHARES + (i if i < threads else i - threads)
        stop, count = board[row, 2], board[row, 3]
        if _read(board, row, 0) < stop:
            first = _add(board, row, count)
            if first < stop:
                return first, min(first + count, stop)
    return 0, 0


@inline
def posted(board: Any, out: Any) -> tuple[Any, int]:
    """The outcome, shaped like ``out``, and the mode. They stay as they are while a claim is unfinished."""
    job = board[BOARD_JOB]
    return Outcome(
        _moved(out.observation, job[0]), _moved(out.numbers, job[1]), _moved(out.flags, job[2])
    ), job[3]


@inline
def finish(board: Any, tiles: int) -> None:
    """Report that claimed tiles are done."""
    _add(board, BOARD_DONE, tiles)


@inline
def finished(board: Any) -> bool:
    """Whether every tile is done."""
    return _read(board, BOARD_DONE, 0) == board[len(board) - 1, 2]
