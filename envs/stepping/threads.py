"""The threads that help with a batch's calls. ``sharing`` is their compiled side."""

import os
import threading
import weakref
from collections.abc import Callable, Sequence
from functools import partial
from queue import SimpleQueue
from typing import Any

import numpy as np

from don_gym.compute.dynamics import tile
from don_gym.envs.stepping.layout import BOARD_SHARES


def make_board(tiles: int, threads: int) -> np.ndarray:
    """The counters through which ``threads`` share out ``tiles``, with nothing on offer yet."""
    board, edges = tile(BOARD_SHARES + threads, np.int64), tiles * np.arange(threads + 1) // threads
    shares = board[BOARD_SHARES:]
    shares[:, 0], shares[:, 1], shares[:, 2] = edges[1:], edges[:-1], edges[1:]
    shares[:, 3] = tiles if threads == 1 else np.clip(tiles // (8 * threads), 1, 4)
    return board


class Workers:
    """A thread for each of ``watches``, each of which works until the board has been idle a while."""

    def __init__(self, watches: Sequence[Callable[[], Any]]) -> None:
        self._watches, self._process = watches, 0
        self._alarms: list[SimpleQueue] = []
        self._asleep: list[SimpleQueue] = []
        weakref.finalize(self, _stop, self._alarms)

    def wake(self) -> None:
        """Have every worker watch the board. A forked process inherits no threads, and gets new ones."""
        if self._process != os.getpid():
            self._alarms[:], self._asleep, self._process = (
                [SimpleQueue() for _ in self._watches],
                [],
                os.getpid(),
            )
            for watch, alarm in zip(self._watches, self._alarms, strict=True):
                serve = partial(_serve, watch, alarm, self._asleep)
                threading.Thread(target=serve, name="don_gym", daemon=True).start()
        while self._asleep:
            self._asleep.pop().put(True)

    def close(self) -> None:
        """End the threads. Waking starts new ones."""
        _stop(self._alarms)
        self._process = 0


def _serve(watch: Callable[[], Any], alarm: SimpleQueue, asleep: list[SimpleQueue]) -> None:
    while True:
        watch()
        asleep.append(alarm)
        if not alarm.get():
            return


def _stop(alarms: list[SimpleQueue]) -> None:
    while alarms:
        alarms.pop().put(False)
