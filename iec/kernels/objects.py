"""From Numba source to an object file, and from an object file to a function that can be called."""

import ctypes
import functools
import importlib
import os
import subprocess
import sys
from pathlib import Path
from typing import Any, NamedTuple

import llvmlite.binding as llvm

from iec.kernels.processor import target

_LIBRARY_CALLS = {"exp", "floor", "log", "memcpy", "memmove", "memset", "pow", "sqrt"}
_SYMBOL = "iec_kernel"
_ROOT = str(Path(__file__).parents[2])  # from where the package can be imported


class Kernel(NamedTuple):
    """A function of a module in `source`, and a letter for the type of each argument.

    They are `i` for an integer and `d` for a double. `I`, `D` and `F` are arrays of those, and of single precision.
    """

    module: str
    function: str
    arguments: str


def _machine() -> Any:
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    triple, cpu, features = target()
    return llvm.Target.from_triple(triple).create_target_machine(cpu=cpu, features=features, opt=3, jit=True)


def loaded(code: bytes) -> Any:
    engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), _machine())
    engine.add_object_file(llvm.ObjectFileRef.from_data(code))
    engine.finalize_object()
    address = engine.get_function_address(_SYMBOL)
    if not address:
        raise LookupError("The machine code has no kernel.")
    function: Any = ctypes.CFUNCTYPE(None)(address)
    function.engine = engine  # which owns the code
    return function


@functools.cache
def compiled(kernel: Kernel) -> Any:
    """The kernel as Numba's own C function."""
    from numba import cfunc, types

    scalars = {"i": types.intp, "d": types.float64, "f": types.float32}
    arguments = [scalars.get(letter) or types.CPointer(scalars[letter.lower()]) for letter in kernel.arguments]
    source = importlib.import_module(f"iec.kernels.source.{kernel.module}")
    return cfunc(types.void(*arguments), error_model="numpy")(getattr(source, kernel.function))


def built(kernel: Kernel) -> bytes:
    """The kernel as an object file, from a process of its own.

    There Numba's optimiser can be switched off without touching the caller's settings. It would go over every function
    again for each one that calls it, which takes twice as long as optimising the whole once.
    """
    environment = os.environ | {"NUMBA_OPT": "0", "PYTHONPATH": os.pathsep.join(filter(None, [_ROOT, *sys.path]))}
    command = [sys.executable, "-P", "-m", __name__, *kernel]
    streams: Any = {"stdin": subprocess.DEVNULL, "capture_output": True}
    # In a session of its own, it is not ended by a Ctrl-C that only asks the run to stop.
    return bytes(subprocess.run(command, env=environment, check=True, start_new_session=True, **streams).stdout)


def _object_code(kernel: Kernel) -> bytes:
    function = compiled(kernel)
    module = llvm.parse_assembly(function.inspect_llvm())
    module.get_function(function.native_name).name = _SYMBOL
    for symbol in (*module.functions, *module.global_variables):
        if not symbol.is_declaration and not symbol.name.startswith((_SYMBOL, "llvm.")):
            symbol.linkage = "internal"
    machine = _machine()
    options = llvm.create_pipeline_tuning_options(speed_level=2)
    # The loops are vectorised and tiled by hand. Doing it again doubles the code, and gains nothing.
    options.loop_unrolling = options.loop_vectorization = options.loop_interleaving = False
    builder = llvm.create_pass_builder(machine, options)
    builder.getModulePassManager().run(module, builder)
    external = {symbol.name for symbol in (*module.functions, *module.global_variables) if symbol.is_declaration}
    if unknown := {name for name in external - _LIBRARY_CALLS if not name.startswith("llvm.")}:
        raise LookupError(f"The kernel cannot stand alone, since it calls {unknown}.")
    return bytes(machine.emit_object(module))


if __name__ == "__main__":
    sys.stdout.buffer.write(_object_code(Kernel(*sys.argv[1:])))
