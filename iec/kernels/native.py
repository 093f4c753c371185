"""Compile a kernel with Numba once, then load its machine code without Numba.

Importing Numba and warming its own cache takes about as long as a typical run computes. So the object
code is cached here, under a name that depends on all that went into it. The file is written whole and then
renamed, so that any number of processes may start at once.

If that route fails, Numba runs the kernels itself. If that fails too, the plain kernels take over.
"""

import contextlib
import ctypes
import functools
import hashlib
import importlib.util
import logging
import os
import sys
import threading
from pathlib import Path
from typing import Any

import numpy as np

from iec.files import read_cached, source_digest, write_cached
from iec.kernels import plain
from iec.units import Array

log = logging.getLogger("iec")

_LOCK = threading.Lock()
_LETTERS = {np.int64: "I", np.float64: "D", np.complex128: "D", np.float32: "F", np.complex64: "F"}
_HARMLESS = ("NUMBA_CACHE_DIR", "NUMBA_NUM_THREADS")  # settings that do not reach the machine code


class Unavailable(Exception):
    """There is no machine code for a kernel, so its caller must use the plain one."""


def call(module: str, name: str, *arguments: Array | int | float) -> None:
    """Run a function of a module in `source`, without the GIL. Arrays must be contiguous."""
    letters, values = zip(*map(_c_argument, arguments), strict=True)
    with _LOCK:
        function = _function((module, name, "".join(letters)))
    if function is None:
        raise Unavailable(name)
    function(*values)


def preload(kernel: tuple[str, str, str]) -> None:
    """Load a kernel before it is needed, if that takes no compiling."""
    with _LOCK, contextlib.suppress(Unavailable):
        if read_cached(cache_name(kernel)):
            _function(kernel)


def shoot(u: Array, v: Array, b: Array, c: Array, count: int, step: float) -> None:
    """`plain.shoot`, compiled if it can be."""
    try:
        call("shooting", "shoot", u, v, b, c, count, step)
    except Unavailable:
        plain.shoot(u, v, b, c, count, step)


def _c_argument(value: Array | int | float) -> tuple[str, Any]:
    """Its letter in an `objects.Kernel`, and its value."""
    if isinstance(value, np.ndarray):
        if not value.flags.c_contiguous:
            raise TypeError("A kernel needs contiguous arrays.")
        return _LETTERS[value.dtype.type], ctypes.c_void_p(value.ctypes.data)
    return ("d", ctypes.c_double(value)) if isinstance(value, float) else ("i", ctypes.c_ssize_t(value))


@functools.cache
def _function(kernel: tuple[str, str, str]) -> Any:
    """None if the kernel can be had by no route."""
    if os.environ.get("NUMBA_DISABLE_JIT", "0").strip() not in ("", "0"):
        _warn("NUMBA_DISABLE_JIT is set")
        return None
    with contextlib.suppress(Exception):
        return _from_object_code(kernel)
    try:
        from iec.kernels import objects

        return ctypes.CFUNCTYPE(None)(objects.compiled(objects.Kernel(*kernel)).address)
    except Exception as error:
        _warn(type(error).__name__ + "".join(f": {line}" for line in str(error).splitlines()[:1]))
        return None


@functools.cache
def _warn(cause: str) -> None:
    log.warning(f"No kernels were compiled ({cause}). NumPy does their work, to the same accuracy but more slowly.")


def _from_object_code(kernel: tuple[str, str, str]) -> Any:
    from iec.kernels import objects

    name = cache_name(kernel)
    if code := read_cached(name):
        return objects.loaded(code)
    code = objects.built(objects.Kernel(*kernel))
    function = objects.loaded(code)
    write_cached(name, code)
    return function


def cache_name(kernel: tuple[str, str, str]) -> str:
    """It covers the source, every tool that translates it and their settings, and the processor."""
    import llvmlite

    from iec.kernels.processor import target

    tools = (sys.implementation.cache_tag, np.__version__, _numba_version(), llvmlite.__version__)
    settings = sorted(item for item in os.environ.items() if item[0].startswith("NUMBA_") and item[0] not in _HARMLESS)
    file = Path(".numba_config.yaml")  # Numba also takes settings from here
    inputs = repr((kernel, tools, settings, file.read_bytes() if file.is_file() else b"", target()))
    return f"{kernel[0]}-{source_digest('kernels')}-{hashlib.sha256(inputs.encode()).hexdigest()[:16]}.o"


def _numba_version() -> bytes:
    """The file that states it, which can be read without importing Numba."""
    spec = importlib.util.find_spec("numba")
    if spec is None or spec.origin is None:
        raise Unavailable("numba")
    return Path(spec.origin).with_name("_version.py").read_bytes()
