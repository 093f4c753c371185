"""The compiled call against zgemm, what a further thickness or angle adds, and what the loader saves."""

import subprocess
import sys

import numpy as np

import iec
from iec.crystal.mesh import centred_mesh
from iec.deck.examples import example
from iec.green.matrix import RecordedMatrix
from iec.kernels.executable import DOUBLE, SINGLE, Executable
from iec.kernels.processor import vector_bytes
from iec.physics.ratios import Digits, Ratios
from iec.system.system import System
from scripts.benchmarks.timing import ENVIRONMENT, SCRATCH, Lines, best_time, cold_and_warm

_STEPS = 200
_CUTOFF = 2.5e-9  # that of the headline deck's first pole
# Each loads the kernel in double precision from a warm cache: ours, and Numba's own.
_OURS = "from iec.kernels import native; native._from_object_code(('machine', 'run', 'IiIiDDdddDiD'))"
_NUMBAS = (
    "import numba; from iec.kernels.source.machine import run; i, d = numba.intp, numba.float64;"
    "I, D = map(numba.types.CPointer, (i, d));"
    "numba.cfunc(numba.void(I, i, I, i, D, D, d, d, d, D, i, D), error_model='numpy', cache=True)(run)"
)


def _flops(size: int, pivots: int, half: bool) -> float:
    """Of eliminating some unknowns: eight for each complex multiply-add."""
    return 8 * sum(n * ((n + 1) / 2 if half else n) + n for n in range(size - pivots, size))


def _loading(code: str) -> float:
    environment = ENVIRONMENT | {"NUMBA_CACHE_DIR": str(SCRATCH / "numba")}
    return best_time(lambda: subprocess.run([sys.executable, "-c", code], env=environment, check=True), 4)


def rates() -> Lines:
    a = np.random.default_rng(0).random((800, 800)) + 0j
    peak = 8 * 800**3 / best_time(lambda: a @ a, 10)
    yield "zgemm, and the width of the registers", f"{peak / 1e9:.1f} Gflop/s, {8 * vector_bytes()} bits"
    stack = System(iec.load_deck(example("co_cu_001")).cases[0]).stack
    k = centred_mesh(64, stack.net.zone_group).fractional @ stack.net.reciprocal
    for label, signs in (("general", None), ("symmetric", stack.signs)):
        m = RecordedMatrix(stack)
        program = Executable(
            m.algebra.advance(m.block(stack.spacer * 2, 0), m.column(stack.spacer * 3, 0), _STEPS, signs)
        )
        flops = len(k) * _STEPS * _flops(27, 9, signs is not None)
        times = [best_time(lambda p=p, run=program.run: run([k], 0.05j, p), 5) for p in (DOUBLE, SINGLE)]
        yield f"Adlayers, {label} / zgemm: double, single", ", ".join(f"{flops / t / peak:.2f}" for t in times)

    def microseconds(planes: int, angles: int = 0, digits: Digits = Digits.SINGLE) -> float:
        ratios = Ratios(stack, np.arange(1.0, planes + 1), np.linspace(1, 2, angles))
        return 1e6 * best_time(lambda: ratios(0.0063j, k, _CUTOFF, digits), 15) / len(k)

    base = microseconds(50)
    yield "A point of the first pole, N to 50, in single precision", f"{base:.0f} µs"
    yield "  mixed and double, over that", ", ".join(f"{microseconds(50, 0, d) / base:.2f}" for d in list(Digits)[1:])
    yield "  each further thickness, over that", f"{(microseconds(550) / base - 1) / 500:.2%}"
    canted = microseconds(50, 1)
    yield (
        "  the first angle, and each further one",
        f"{canted / base - 1:.0%}, {(microseconds(50, 11) - canted) / base / 10:.0%}",
    )
    cold_and_warm()
    yield "Loading a kernel from our cache, and from Numba's", f"{_loading(_OURS):.2f} s, {_loading(_NUMBAS):.2f} s"
