"""Runs the parts of one call side by side, on threads that wait between calls."""

import os
import threading
import weakref
from collections.abc import Callable, Sequence
from queue import SimpleQueue
from typing import Any


class Threads:
    """Calling this calls each of ``parts`` with the same arguments, and returns the first part's result.

    The caller's own thread runs the first part. A ``ThreadPoolExecutor`` would cost several times as much a
    call, and would hang in a forked process, which inherits no threads; this starts new ones there.
    """

    def __init__(self, parts: Sequence[Callable[..., Any]]) -> None:
        self._parts, self._process = parts, 0
        self._inboxes: list[SimpleQueue] = []
        weakref.finalize(self, _stop, self._inboxes)

    def __call__(self, *arguments: Any) -> Any:
        if self._process != os.getpid():
            self._start()
        done: SimpleQueue = SimpleQueue()
        for inbox in self._inboxes:
            inbox.put((done, arguments))
        try:
            return self._parts[0](*arguments)
        finally:  # even after Ctrl-C, nothing may still be writing when the caller goes on
            for error in [done.get() for _ in self._inboxes]:
                if error is not None:
                    raise error

    def _start(self) -> None:
        self._inboxes[:], self._process = [SimpleQueue() for _ in self._parts[1:]], os.getpid()
        for part, inbox in zip(self._parts[1:], self._inboxes, strict=True):
            threading.Thread(target=_serve, args=(part, inbox), name="don_gym", daemon=True).start()

    def close(self) -> None:
        """End the threads. A later call starts new ones."""
        _stop(self._inboxes)
        self._process = 0


def _serve(part: Callable[..., Any], inbox: SimpleQueue) -> None:
    for done, arguments in iter(inbox.get, None):
        try:
            part(*arguments)
        except Exception as error:
            done.put(error)
        else:
            done.put(None)


def _stop(inboxes: list[SimpleQueue]) -> None:
    while inboxes:
        inboxes.pop().put(None)
