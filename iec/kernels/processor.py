"""The processor that the kernels are compiled for."""

import functools
import os

import llvmlite.binding as llvm


@functools.cache
def target() -> tuple[str, str, str]:
    """The platform, the processor and its features. Numba's settings may name others than this machine's."""
    name = os.environ.get("NUMBA_CPU_NAME")
    features = os.environ.get("NUMBA_CPU_FEATURES", "" if name else None)
    if features is None:
        try:
            features = llvm.get_host_cpu_features().flatten()
        except RuntimeError:
            features = ""
    return llvm.get_process_triple(), name or llvm.get_host_cpu_name(), features


def vector_bytes() -> int:
    """The width of a SIMD register. Every 64-bit processor has those of 16 bytes."""
    features = target()[2].split(",")
    if "+avx512f" in features:
        return 64
    return 32 if "+avx" in features else 16


def vector_registers() -> int:
    """How many of them there are."""
    return 16 if is_x86() and vector_bytes() < 64 else 32


def is_x86() -> bool:
    return target()[0].startswith("x86_64")
