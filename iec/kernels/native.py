"""Compile a module of kernels with Numba once, then load its machine code without Numba.

Importing Numba and warming its own cache takes about as long as a typical run computes. So the object
code is cached here, under a name that depends on the source, the compiler and the processor. The file is
written whole and then renamed, so that any number of processes may start at once.
"""

import ctypes
import functools
import hashlib
import importlib
import inspect
import threading
from collections.abc import Callable
from typing import Any

import llvmlite
import llvmlite.binding as llvm
import numpy as np

from iec.files import read_cached, source_digest, write_cached
from iec.units import Array

_LOCK = threading.Lock()
_LIBRARY_CALLS = {"exp", "log", "memcpy", "memmove", "memset", "pow", "sqrt"}


def call(module: str, name: str, *arguments: Array | int | float) -> None:
    """Run a public function of the Numba source `module`, without the GIL. Arrays must be contiguous."""
    with _LOCK:
        function = _load(module)(name)
    function(*map(_c_argument, arguments))


def _c_argument(value: Array | int | float) -> Any:
    if isinstance(value, np.ndarray):
        if not value.flags.c_contiguous or value.dtype not in (np.float64, np.complex128):
            raise TypeError("A kernel needs contiguous arrays of doubles.")
        return ctypes.c_void_p(value.ctypes.data)
    return ctypes.c_double(value) if isinstance(value, float) else ctypes.c_ssize_t(value)


def _processor() -> tuple[str, str]:
    try:
        return llvm.get_host_cpu_name(), llvm.get_host_cpu_features().flatten()
    except RuntimeError:
        return llvm.get_host_cpu_name(), ""


def _machine() -> Any:
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    cpu, features = _processor()
    target = llvm.Target.from_triple(llvm.get_process_triple())
    return target.create_target_machine(cpu=cpu, features=features, opt=3, jit=True)


@functools.cache
def _load(module: str) -> Callable[[str], Any]:
    compiler = repr((llvmlite.__version__, llvm.get_process_triple(), _processor()))
    name = f"{module}-{source_digest('kernels')}-{hashlib.sha256(compiler.encode()).hexdigest()[:16]}.o"
    code = read_cached(name)
    if code is None:
        kernels = _compile(module)
        code = _object_code(kernels)
        if code is None:
            return lambda kernel: ctypes.CFUNCTYPE(None)(kernels[kernel].address)
        write_cached(name, code)
    engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), _machine())
    engine.add_object_file(llvm.ObjectFileRef.from_data(code))
    engine.finalize_object()
    return functools.cache(lambda kernel: ctypes.CFUNCTYPE(None)(engine.get_function_address(f"iec_{kernel}")))


def _compile(module: str) -> dict[str, Any]:
    from numba import cfunc, types

    source = importlib.import_module(f"{__package__}.{module}")
    scalars = {int: types.intp, float: types.float64}
    kernels = {}
    for name, function in inspect.getmembers(source, inspect.isfunction):
        if function.__module__ == source.__name__ and not name.startswith("_"):
            parameters = inspect.signature(function).parameters.values()
            arguments = [scalars.get(p.annotation, types.CPointer(types.float64)) for p in parameters]
            kernels[name] = cfunc(types.void(*arguments), error_model="numpy")(function)
    return kernels


def _object_code(kernels: dict[str, Any]) -> bytes | None:
    """The kernels as one object file, or None if they call into Numba's runtime and cannot stand alone."""
    linked = llvm.parse_assembly("")
    for name, kernel in kernels.items():
        part = llvm.parse_assembly(kernel.inspect_llvm())
        part.get_function(kernel.native_name).name = f"iec_{name}"
        for symbol in (*part.functions, *part.global_variables):
            if not symbol.is_declaration and not symbol.name.startswith(("iec_", "llvm.")):
                symbol.linkage = "internal"
        linked.link_in(part)
    machine = _machine()
    builder = llvm.create_pass_builder(machine, llvm.create_pipeline_tuning_options(speed_level=2))
    builder.getModulePassManager().run(linked, builder)
    external = {symbol.name for symbol in (*linked.functions, *linked.global_variables) if symbol.is_declaration}
    if any(not name.startswith("llvm.") for name in external - _LIBRARY_CALLS):
        return None
    return bytes(machine.emit_object(linked))
