"""How the kernels are compiled and cached."""

import hashlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba

# Without the runtime, arrays carry no reference counts; the kernels allocate nothing.
_OPTIONS = {"error_model": "numpy", "_nrt": False}

inner: Callable[[Any], Any] = numba.njit(no_cpython_wrapper=True, no_cfunc_wrapper=True, **_OPTIONS)
"""Compiles a function that only other compiled functions call."""

inline: Callable[[Any], Any] = numba.njit(
    forceinline=True, no_cpython_wrapper=True, no_cfunc_wrapper=True, **_OPTIONS
)
"""The same for a small function, which is merged into its callers."""


def entry(function: Any, *also: str) -> Any:
    """Compile a function that Python calls, and cache it on disk if any place for that is writable.

    ``also`` names the files outside this folder whose compiled functions it calls.
    """
    # Numba watches only the function's own file. The cache's name covers the files that it calls into.
    sources = sorted({*Path(__file__).parent.glob("*.py"), *map(Path, also)})
    digest = hashlib.sha256(b"".join(path.read_bytes() for path in sources))
    function.__qualname__ += f"_{digest.hexdigest()[:12]}"
    try:
        return numba.njit(cache=True, no_cfunc_wrapper=True, **_OPTIONS)(function)
    except RuntimeError:
        return numba.njit(no_cfunc_wrapper=True, **_OPTIONS)(function)
