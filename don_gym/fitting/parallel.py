"""Runs independent fits on several cores. The kernels and NumPy's products let go of the GIL."""

import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextvars import copy_context
from functools import partial
from typing import TypeVar

import numpy as np

Job = TypeVar("Job")
Result = TypeVar("Result")
MOST_THREADS = 4
"""More would only wait for the GIL."""


def _threads() -> int:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    asked = os.environ.get("OMP_NUM_THREADS", "")
    return min(MOST_THREADS, cores, int(asked) if asked.isdecimal() else cores)


def side_by_side(
    fit: Callable[[Job, np.random.Generator], Result], jobs: Sequence[Job], rng: np.random.Generator
) -> list[Result]:
    """The ``fit`` of each job. Each has random numbers of its own, so the threads change no bit."""
    calls = [partial(fit, job, own) for job, own in zip(jobs, rng.spawn(len(jobs)), strict=True)]
    if (threads := min(_threads(), len(jobs))) < 2:
        return [call() for call in calls]
    pool = ThreadPoolExecutor(threads)
    try:
        # NumPy keeps its handling of overflow in the context.
        return [each.result() for each in [pool.submit(copy_context().run, call) for call in calls]]
    finally:
        pool.shutdown(cancel_futures=True)
