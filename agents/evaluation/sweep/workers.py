"""Two ways to do runs side by side. Each yields outcomes as they come, and retries a killed worker's run."""

import logging
import multiprocessing
import os
import signal
import socket
import sys
import threading
from collections import deque
from collections.abc import Generator
from multiprocessing.connection import Connection, wait
from typing import Any

from don_gym.agents.evaluation.sweep.job import Outcome, attempt
from don_gym.agents.evaluation.sweep.plan import Run
from don_gym.errors import InputError
from don_gym.version import __version__

ATTEMPTS = 3
Outcomes = Generator[tuple[Run, Outcome], None, None]


def on_processes(runs: list[Run], tensorboard: bool, jobs: int | None) -> Outcomes:
    """A fresh process for each run, since a pool would lose every run in flight to one death."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    context, waiting = multiprocessing.get_context("spawn"), deque((run, 1) for run in runs)
    active: dict[Any, tuple[Any, Run, int]] = {}
    try:
        while waiting or active:
            while waiting and len(active) < (jobs or cores):
                (run, tries), (ours, theirs) = waiting.popleft(), context.Pipe()
                process = context.Process(target=_serve, args=(theirs, run, tensorboard))
                process.start()
                theirs.close()
                active[ours] = process, run, tries
            pipe: Any
            for pipe in wait(list(active)):
                try:
                    outcome = pipe.recv()
                except (EOFError, OSError):
                    outcome = None
                process, run, tries = active.pop(pipe)
                pipe.close()
                process.join()
                if outcome is None and tries < ATTEMPTS:
                    print(f"The worker of {run.name} died. Trying again.", file=sys.stderr)
                    waiting.append((run, tries + 1))
                else:
                    yield run, outcome or f"Its worker died {tries} times, last with code {process.exitcode}."
    finally:
        for process, *_ in active.values():
            process.kill()
            process.join()


def _serve(pipe: Connection, run: Run, tensorboard: bool) -> None:
    def leave_with_parent() -> None:
        wait([pipe])  # nothing is ever sent, so this returns when the other end closes
        os._exit(0)

    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the parent stops us
    os.dup2(2, 1)  # standard output is for the sweep's result
    threading.Thread(target=leave_with_parent, daemon=True).start()
    pipe.send(attempt(run, tensorboard))


def on_ray(runs: list[Run], tensorboard: bool, jobs: int | None, address: str) -> Outcomes:
    """A Ray task for each run, on a cluster whose nodes have this version of don_gym installed."""
    try:
        import ray
    except ImportError:
        raise InputError("--ray needs the ray extra of don_gym, or `pip install ray`.") from None
    _check_reachable(address)
    try:
        ray.init(address=address, log_to_driver=False, logging_level=logging.ERROR)
    except (ConnectionError, ImportError, RuntimeError, ValueError) as error:
        raise InputError(f"Cannot join the Ray cluster at {address}: {error}") from None
    try:
        task = ray.remote(num_cpus=1, max_calls=1, max_retries=ATTEMPTS - 1)(_attempt_as)
        waiting, active = deque(runs), dict[Any, Run]()
        while waiting or active:
            while waiting and len(active) < (jobs or len(runs)):
                run = waiting.popleft()
                active[task.options(name=run.name).remote(__version__, run, tensorboard)] = run
            (done,), _ = ray.wait(list(active))
            try:
                outcome = ray.get(done)
            except ray.exceptions.RayError as error:
                outcome = f"{type(error).__name__}: {str(error).strip().splitlines()[-1]}"
            yield active.pop(done), outcome
    finally:
        ray.shutdown()


def _attempt_as(version: str, run: Run, tensorboard: bool) -> Outcome:
    if version != __version__:
        return f"The worker has don_gym {__version__}, but the sweep has {version}."
    return attempt(run, tensorboard)


def _check_reachable(address: str) -> None:
    """Ray would keep trying for minutes."""
    if address == "auto":
        return
    host, _, port = address.removeprefix("ray://").rpartition(":")
    if not host or not port.isdecimal() or int(port) > 65535:
        raise InputError(f"--ray takes HOST:PORT, ray://HOST:PORT or auto, not {address!r}.")
    try:
        socket.create_connection((host.strip("[]"), int(port)), timeout=10).close()
    except OSError as error:
        raise InputError(f"No Ray head answers at {address}: {error}") from None
