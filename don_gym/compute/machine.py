"""The processor that kernels are compiled for."""

from functools import cache
from typing import Any

import llvmlite.binding as llvm

SYMBOL = "don_gym_kernel"
"""The one function that a kernel's machine code exports: ``double (PyObject *arguments, bool release)``."""


@cache
def host_features() -> str:
    """LLVM's list of what this processor can do."""
    try:
        return llvm.get_host_cpu_features().flatten()
    except RuntimeError:  # LLVM cannot tell on every platform
        return ""


DOUBLES = 8 if "+avx512f" in host_features() else 4
"""How many float64 numbers the kernels of training work on at once."""


def target_machine() -> Any:
    """LLVM's description of this processor, for code that is linked in memory."""
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    target = llvm.Target.from_triple(llvm.get_process_triple())
    reloc = {"x86": "static", "ppc": "pic"}.get(target.name[:3], "default")
    return target.create_target_machine(
        llvm.get_host_cpu_name(), host_features(), opt=3, reloc=reloc, codemodel="jitdefault", jit=True
    )
