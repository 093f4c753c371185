"""A finished `Program`: its memory laid out, and its instructions as the integers that `source.machine` runs.

The machine eliminates without pivoting. That cannot break down on a matrix with a definite imaginary part, but a small
pivot loses digits. So each run also says which members of the batch are in doubt, for the caller to do again.
"""

import functools
import threading
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from iec.kernels import instructions as op
from iec.kernels import native, plain
from iec.kernels.program import Block, Instruction, Program
from iec.units import Array

_ELEMENT_BYTES = 128  # of one complex number in all lanes, with the widest registers
# The work space of an operation, in squares of its largest operand's size. A lead takes up to 13, and
# `round_trips` up to 19.
_WORK_SPACE = 24
_KEPT_TABLES = 8  # Work comes in runs with one parameter, and the tables for one may take a megabyte
_SQUARES_ONLY = (op.SOLVE, op.INVERSE, op.LOG_RATIO)  # these need no more than two


@dataclass(frozen=True)
class Precision:
    """A lead is converged to `coupling`, a wave below `rounding` is noise, and a `pivot` below this is in doubt."""

    real: type
    complex: type
    coupling: float
    rounding: float
    pivot: float


DOUBLE = Precision(np.float64, np.complex128, plain.NEGLIGIBLE_COUPLING, 1e-14, 1e-5)
SINGLE = Precision(np.float32, np.complex64, 1e-6, 1e-6, 1e-4)
# Double precision, for what single precision will take over. Its leads need a doubling or two less.
FOR_SINGLE = replace(DOUBLE, coupling=1e-7)

MACHINES = [
    ("machine", "run", f"IiIi{real}Dddd{real}iD") for real in "FD"
]  # the kernel, with the types of each precision

_memory = threading.local()


class Executable:
    """The part of a program that leads to `output`."""

    def __init__(self, output: Block) -> None:
        program = output.program
        needed = _needed([*program.instructions, Instruction(op.WRITE, (program.inputs,), (output,))])
        places, self._reserved = _layout(needed, program)
        self._code = np.array([number for step in needed for number in _encoded(step, places)], dtype=np.int64)
        self._numbers = np.array(program.numbers)
        self._sources = program.sources
        self._tables = functools.lru_cache(_KEPT_TABLES)(self._evaluated)
        self._shape = output.shape
        self._elements = self._reserved + 1 + max(map(_work_space, needed))

    def _evaluated(self, parameter: Any, precision: Precision) -> Array:
        """All that the members of a batch share."""
        parts = [np.zeros(0), *(np.ravel(source(parameter)) for source in self._sources)]
        return np.concatenate(parts, dtype=precision.complex)

    def run(
        self, inputs: Sequence[Array], parameter: Any = None, precision: Precision = DOUBLE, cutoff: float = 0.0
    ) -> tuple[Array, Array]:
        """The output [batch, rows, columns], and the members that are in doubt: all, if there is no machine code.

        The `inputs` are contiguous doubles: complex for a matrix, and real for k. Round trips below `cutoff` may be
        lost.
        """
        tables = self._tables(parameter, precision)
        count = len(inputs[0])
        out = np.empty((count, *self._shape), dtype=complex)
        pivots = np.empty(count)
        arrays = np.array([array.ctypes.data for array in (*inputs, out)], dtype=np.int64)
        program = (self._code, len(self._code), arrays, count, tables, self._numbers)
        accuracy = (precision.coupling, float(cutoff), precision.rounding)
        memory: Array = _aligned(self._elements * _ELEMENT_BYTES).view(precision.real)
        try:
            native.call("machine", "run", *program, *accuracy, memory, self._reserved, pivots)
        except native.Unavailable:
            return out, np.arange(count)
        trusted = np.isfinite(out.sum(axis=(1, 2))) & (pivots > precision.pivot**2)
        return out, np.flatnonzero(~trusted)


def _aligned(size: int) -> Array:
    """This thread's memory, which is kept so that it stays in the processor's cache."""
    if len(getattr(_memory, "bytes", ())) < size:
        space = np.zeros(size + _ELEMENT_BYTES, dtype=np.uint8)
        _memory.bytes = space[-space.ctypes.data % _ELEMENT_BYTES :][:size]
    return np.asarray(_memory.bytes)


def _needed(steps: list[Instruction]) -> list[Instruction]:
    """The last step, and those that it depends on."""
    wanted = {steps[-1].operands[0].buffer}
    kept = []
    for step in reversed(steps):
        if step.operands[0].buffer in wanted:
            wanted.update(operand.buffer for operand in step.operands)
            kept.append(step)
    return kept[::-1]


def _layout(steps: list[Instruction], program: Program) -> tuple[dict[int, int], int]:
    """Where each buffer begins, and the size of all. Once it is no longer read, another takes its place."""
    last_use = {operand.buffer: number for number, step in enumerate(steps) for operand in step.operands}
    free: dict[int, list[int]] = defaultdict(list)
    places: dict[int, int] = {}
    total = 0
    for number, step in enumerate(steps):
        written = step.operands[0].buffer
        if written not in places:
            size = program.sizes[written]
            if not free[size]:
                free[size].append(total)
                total += size
            places[written] = free[size].pop()
        for buffer in dict.fromkeys(operand.buffer for operand in step.operands):
            if last_use[buffer] == number:
                free[program.sizes[buffer]].append(places[buffer])
    return places, total


def _encoded(step: Instruction, places: dict[int, int]) -> list[int]:
    numbers = [step.operation, len(step.operands), *step.settings, *[0] * (op.SETTINGS - len(step.settings))]
    for x in step.operands:
        numbers += [places[x.buffer] + x.start, x.rows, x.columns, x.row_stride, x.column_stride]
    return numbers


def _work_space(step: Instruction) -> int:
    if step.operation < op.SOLVE:
        return 0
    # The result of `round_trips` and its last operand grow with the steps and the angles, but its work does not.
    matrices = step.operands[1:-1] if step.operation == op.ROUND_TRIPS else step.operands
    size = max(max(operand.shape) for operand in matrices) + 1
    return (2 if step.operation in _SQUARES_ONLY else _WORK_SPACE) * size**2
