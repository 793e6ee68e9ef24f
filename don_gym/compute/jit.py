"""How the kernels are compiled and cached."""

import contextlib
import hashlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

import llvmlite.binding as llvm
import numba
from numba.core.caching import FunctionCache

# Without the runtime, arrays carry no reference counts; the kernels allocate nothing.
_OPTIONS = {"error_model": "numpy", "_nrt": False}

inner: Callable[[Any], Any] = numba.njit(no_cpython_wrapper=True, no_cfunc_wrapper=True, **_OPTIONS)
"""Compiles a function that only other compiled functions call."""

inline: Callable[[Any], Any] = numba.njit(
    forceinline=True, no_cpython_wrapper=True, no_cfunc_wrapper=True, **_OPTIONS
)
"""The same for a small function, which is merged into its callers."""


def host_features() -> str:
    """LLVM's list of what this processor can do."""
    try:
        return llvm.get_host_cpu_features().flatten()
    except RuntimeError:  # LLVM cannot tell on every platform
        return ""


class _QuickCache(FunctionCache):
    """Numba's cache, less the import of its whole library of functions, which only compiling needs.

    That import would double the time that a process takes to reach its first step.
    """

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        try:
            return self._load_overload(sig, target_context)
        except Exception:  # a cache that cannot be read is a cache miss
            return None


def entry(function: Any, *also: str) -> Any:
    """Compile a function that Python calls, and cache it on disk if any place for that is writable.

    ``also`` names the files outside this folder whose compiled functions it calls.
    """
    # Numba watches only the function's own file. The cache's name covers the files that it calls into.
    sources = sorted({*Path(__file__).parent.glob("*.py"), *map(Path, also)})
    digest = hashlib.sha256(b"".join(path.read_bytes() for path in sources))
    function.__qualname__ += f"_{digest.hexdigest()[:12]}"
    compiled = numba.njit(no_cfunc_wrapper=True, nogil=True, **_OPTIONS)(function)
    with contextlib.suppress(RuntimeError):  # nowhere to write
        compiled._cache = _QuickCache(function)
    return compiled


def specialise(function: Any, *arguments: Any) -> Callable[..., Any]:
    """An ``entry`` for exactly these arguments' types, which it then no longer checks at every call."""
    return function.compile(tuple(map(numba.typeof, arguments)))
