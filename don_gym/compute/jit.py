"""Compiles a kernel with Numba, to an object file that needs only Python's and C's own libraries."""

import re
from collections.abc import Callable
from importlib import import_module
from typing import Any

import llvmlite.binding as llvm
import numba
import numpy as np
from llvmlite import ir
from numba.core import cgutils, types
from numba.core.types.containers import BaseTuple
from numba.extending import intrinsic

from don_gym.compute.machine import SYMBOL, target_machine

# Without the runtime, arrays carry no reference counts; the kernels allocate nothing.
_OPTIONS = {"error_model": "numpy", "_nrt": False}
_RAISING = re.compile("numba_.*(gil|raise|unpickle|excinfo)")
"""The helpers by which compiled code reports an exception. Kernels raise none."""
_BYTES, _WHOLE = ir.IntType(8).as_pointer(), ir.IntType(8 * np.dtype(np.intp).itemsize)


def inner_with(**options: Any) -> Callable[[Any], Any]:
    """Compiles a function that only other compiled functions call, with more options for ``numba.njit``."""
    return numba.njit(no_cpython_wrapper=True, no_cfunc_wrapper=True, **_OPTIONS, **options)


inner = inner_with()
inline = inner_with(forceinline=True)
"""For a small function, which is merged into its callers."""


def _numba_type(kind: Any) -> Any:
    """From the description that ``native`` makes of an argument."""
    what, *parts = kind
    if what is np.ndarray:
        return types.Array(numba.from_dtype(parts[0]), parts[1], "C")
    if issubclass(what, tuple):
        return BaseTuple.from_types([*map(_numba_type, parts)], what)
    return types.float64 if what is float else types.int64


def _python(builder: Any, name: str, result: Any, *args: Any) -> Any:
    """Call a function of Python's C API."""
    declared = ir.FunctionType(result, [arg.type for arg in args])
    return builder.call(cgutils.get_or_insert_function(builder.module, declared, name), args)


def _unbox(context: Any, builder: Any, kind: Any, source: Any) -> Any:
    """The value of a Python object that is known to be of the type ``kind``."""
    if isinstance(kind, BaseTuple):
        items = (_python(builder, "PyTuple_GetItem", _BYTES, source, _WHOLE(i)) for i in range(len(kind)))
        return context.make_tuple(
            builder, kind, [_unbox(context, builder, *x) for x in zip(kind, items, strict=True)]
        )
    if not isinstance(kind, types.Array):
        name = "PyFloat_AsDouble" if kind == types.float64 else "PyLong_AsLongLong"
        return _python(builder, name, context.get_value_type(kind), source)
    # NumPy's ABI: after the object's header come the data, the number of axes, and the shape.
    head = ir.LiteralStructType([_BYTES, ir.IntType(32), _WHOLE.as_pointer()])
    fields = builder.load(
        builder.bitcast(builder.gep(source, [_WHOLE(object.__basicsize__)]), head.as_pointer())
    )
    shape = [
        builder.load(builder.gep(builder.extract_value(fields, 2), [_WHOLE(i)])) for i in range(kind.ndim)
    ]
    strides = [_WHOLE(context.get_abi_sizeof(context.get_data_type(kind.dtype)))]
    for length in shape[::-1]:
        strides.insert(0, builder.mul(strides[0], length))
    array = context.make_array(kind)(context, builder)
    data = builder.bitcast(builder.extract_value(fields, 0), array.data.type)
    context.populate_array(
        array, data=data, shape=shape, strides=strides[1:], itemsize=strides[-1], meminfo=None
    )
    return array._getvalue()


def _for_python(function: Any, kind: Any) -> Any:
    """``function`` as a C function of a Python tuple of the type ``kind``."""
    release_gil: Any = types.ExternalFunction("PyEval_SaveThread", types.intp())
    take_gil: Any = types.ExternalFunction("PyEval_RestoreThread", types.void(types.intp))

    @intrinsic
    def unbox(typing: Any, source: Any) -> Any:
        return kind(source), lambda context, builder, signature, args: _unbox(context, builder, kind, args[0])

    @intrinsic
    def number(typing: Any, value: Any) -> Any:
        def lower(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            return (
                ir.DoubleType()(0)
                if value == types.none
                else context.cast(builder, args[0], value, types.float64)
            )

        return types.float64(value), lower

    @numba.cfunc(types.float64(types.voidptr, types.uint8), **_OPTIONS)
    def call(source: Any, release: int) -> Any:
        arguments = unbox(source)
        thread = release_gil() if release else 0
        result = number(function(*arguments))
        if release:
            take_gil(thread)
        return result

    return call


def machine_code(function: str, kinds: Any, unroll: bool, options: dict[str, Any]) -> bytes:
    """The object file of "module:name" for arguments of ``kinds``. See ``native.Kernel``."""
    home, name = function.split(":")
    call = _for_python(inner_with(**options)(getattr(import_module(home), name)), _numba_type(kinds))
    module, machine = llvm.parse_assembly(call.inspect_llvm()), target_machine()
    for name in [each.name for each in module.functions if each.is_declaration and _RAISING.match(each.name)]:
        module.link_in(llvm.parse_assembly(f"define void @{name}() {{ unreachable }}"))
    # With all else private, LLVM drops the many fields of arrays that are passed along and never read.
    for symbol in (*module.functions, *module.global_variables):
        if symbol.name == call.native_name:
            symbol.name = SYMBOL
        elif not symbol.is_declaration:
            symbol.linkage = "internal"
    tuning = llvm.create_pipeline_tuning_options(speed_level=3)
    tuning.loop_unrolling = tuning.loop_vectorization = unroll
    passes = llvm.create_pass_builder(machine, tuning)
    passes.getModulePassManager().run(module, passes)
    needed = [each.name for each in module.functions if each.is_declaration and each.name.startswith("numba")]
    if needed:
        raise TypeError(f"{function} calls {needed}, which only a process with Numba has.")
    return machine.emit_object(module)
