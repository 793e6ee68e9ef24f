"""Calls compiled kernels, and keeps their machine code on disk.

Numba only compiles. Importing it takes longer than all else before an env's first step, so a process that
finds the code in the cache links it with llvmlite alone. A cache file is named by everything that went into
it, is written in one move, and carries a checksum: a missing, damaged or unwritable one only costs time.
"""

import base64
import contextlib
import ctypes
import hashlib
import os
import pickle
import subprocess
import sys
import threading
from collections.abc import Callable, Iterator
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import llvmlite
import llvmlite.binding as llvm
import numpy as np

from don_gym.compute.machine import SYMBOL, host_features, target_machine
from don_gym.files import write_atomic

_PROTOTYPE = ctypes.PYFUNCTYPE(ctypes.c_double, ctypes.py_object, ctypes.c_bool)
_COMPILE_APART = """
import sys
sys.path[:] = filter(None, sys.path)  # no module from the working folder
import base64, pickle
sys.path[:] = pickle.load(sys.stdin.buffer)
from don_gym.compute.jit import machine_code
print("", base64.b64encode(machine_code(*pickle.load(sys.stdin.buffer))).decode())
"""


def _kind(value: Any) -> Any:
    """All that compiled code assumes about an argument."""
    if isinstance(value, np.ndarray):
        if not value.flags.c_contiguous:
            raise TypeError("A kernel takes only C-contiguous arrays.")
        return np.ndarray, value.dtype, value.ndim
    if isinstance(value, tuple):
        return type(value), *map(_kind, value)
    return (float,) if isinstance(value, float | np.floating) else (int,)


class Kernel:
    """A function that Numba compiles on first use, once for each machine and each set of argument types.

    It takes arrays, tuples, ints and floats, neither allocates nor raises, and returns a float (0 for None).

    Args:
        function: as "module:name". The module is imported only to compile it.
        helpers: the modules beside it whose compiled functions it calls, apart from this folder's.
        unroll: whether LLVM unrolls and vectorises loops, which only slows short loops over lanes.
        options: for ``numba.njit``.
    """

    def __init__(self, function: str, *helpers: str, unroll: bool = True, **options: Any) -> None:
        self._function, self._helpers, self._unroll, self._options = function, helpers, unroll, options
        self._linked: dict[Any, tuple[Callable[[tuple[Any, ...], bool], float], Any]] = {}
        self._lock = threading.Lock()

    def __call__(self, *arguments: Any) -> float:
        return self.specialise(*arguments)(arguments, True)

    def specialise(self, *arguments: Any) -> Callable[[tuple[Any, ...], bool], float]:
        """A function of (arguments, whether to release the GIL), which trusts them to have these types."""
        kinds = _kind(arguments)
        if kinds not in self._linked:
            with self._lock:
                if kinds not in self._linked:
                    self._linked[kinds] = _link(self._machine_code(kinds))
        return self._linked[kinds][0]

    def _machine_code(self, kinds: Any) -> bytes:
        name = self._file_name(kinds)
        for folder in _cache_folders():
            with contextlib.suppress(OSError):
                content = (folder / name).read_bytes()
                if content[:32] == hashlib.sha256(name.encode() + content[32:]).digest():
                    return content[32:]
        code = _compile(self._function, kinds, self._unroll, self._options)
        for folder in _cache_folders():
            with contextlib.suppress(OSError):
                write_atomic(folder / name, hashlib.sha256(name.encode() + code).digest() + code)
                break
        return code

    def _file_name(self, kinds: Any) -> str:
        module, function = self._function.split(":")
        own = Path(find_spec(module).origin)  # type: ignore[union-attr, arg-type]
        sources = [*sorted(Path(__file__).parent.rglob("*.py")), own, *map(own.with_stem, self._helpers)]
        options = {key: sorted(x) if isinstance(x, set) else x for key, x in self._options.items()}
        machine = llvm.get_process_triple(), llvm.get_host_cpu_name(), host_features()
        facts = self._function, kinds, self._unroll, options, machine, llvmlite.__version__, sys.version
        digest = hashlib.sha256(repr(facts).encode() + b"".join(path.read_bytes() for path in sources))
        return f"{function}-{digest.hexdigest()[:24]}.kernel"


def _cache_folders() -> Iterator[Path]:
    if chosen := os.environ.get("NUMBA_CACHE_DIR"):
        yield Path(chosen, "don_gym")
    else:
        yield Path(__file__).with_name("__pycache__")
    user = os.environ.get("XDG_CACHE_HOME") or os.environ.get("LOCALAPPDATA")
    with contextlib.suppress(RuntimeError):  # a user without a home
        yield Path(user or Path.home() / ".cache", "don_gym")


def _compile(*request: Any) -> bytes:
    """Compile in another process, beyond the user's NUMBA_* settings, or failing that in this one."""
    if sys.executable and not getattr(sys, "frozen", False):
        env = {name: value for name, value in os.environ.items() if not name.startswith("NUMBA_")}
        with contextlib.suppress(OSError, subprocess.CalledProcessError):
            return base64.b64decode(
                subprocess.run(
                    [sys.executable, "-c", _COMPILE_APART],
                    input=pickle.dumps(sys.path) + pickle.dumps(request),
                    env=env
                    | {"NUMBA_OPT": "0"},  # the whole is optimised once, instead of each part many times
                    capture_output=True,
                    check=True,
                ).stdout.split()[-1]
            )
    from don_gym.compute.jit import machine_code

    return machine_code(*request)


def _link(code: bytes) -> tuple[Any, Any]:
    """The function in an object file, and the engine whose memory it lives in."""
    engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), target_machine())
    engine.add_object_file(llvm.ObjectFileRef.from_data(code))
    engine.finalize_object()
    return _PROTOTYPE(engine.get_function_address(SYMBOL)), engine
