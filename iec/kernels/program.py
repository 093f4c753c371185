"""A list of matrix operations, written once and then run on any batch by one compiled call.

A `Block` stands for a batch of matrices that are not yet known. Arithmetic on it appends to its `Program`, so the
code that computes with NumPy's arrays will also write the program that does the same.
"""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from iec.kernels import instructions as op
from iec.units import Array

Source = Callable[[Any], Array]  # a table that the whole batch shares, as a function of the program's parameter


@dataclass(frozen=True)
class Block:
    """A view of the `buffer`-th matrix of a program, which behaves as an array [batch, rows, columns] would."""

    program: "Program" = field(compare=False, repr=False)
    buffer: int
    start: int
    rows: int
    columns: int
    row_stride: int
    column_stride: int

    __array_ufunc__ = None  # so that NumPy leaves `array + block` to the block

    @property
    def shape(self) -> tuple[int, ...]:
        return self.rows, self.columns

    def __getitem__(self, index: tuple[Any, slice, slice]) -> "Block":
        _, down, across = index
        rows = range(self.rows)[down]
        columns = range(self.columns)[across]
        start = self.start + rows.start * self.row_stride + columns.start * self.column_stride
        strides = (rows.step * self.row_stride, columns.step * self.column_stride)
        return Block(self.program, self.buffer, start, len(rows), len(columns), *strides)

    def swapaxes(self, first: int, second: int) -> "Block":
        assert {first, second} == {-1, -2}
        sizes = (self.columns, self.rows, self.column_stride, self.row_stride)
        return Block(self.program, self.buffer, self.start, *sizes)

    def conj(self) -> "Block":
        return self.program.result(op.CONJUGATE, self.shape, [self])

    def _by_elements(self, operation: int, *operands: Any) -> "Block":
        return self.program.result(operation, self.shape, [self.program.block(x).spread(self.shape) for x in operands])

    def spread(self, shape: tuple[int, ...]) -> "Block":
        """Broadcast, as NumPy does."""
        assert all(have in (1, wanted) for have, wanted in zip(self.shape, shape, strict=True))
        row_stride = self.row_stride * (self.rows > 1)
        column_stride = self.column_stride * (self.columns > 1)
        return replace(self, rows=shape[0], columns=shape[1], row_stride=row_stride, column_stride=column_stride)

    def __add__(self, other: Any) -> "Block":
        return self._by_elements(op.ADD, self, other)

    def __sub__(self, other: Any) -> "Block":
        return self._by_elements(op.SUBTRACT, self, other)

    def __rsub__(self, other: Any) -> "Block":
        return self._by_elements(op.SUBTRACT, other, self)

    def __mul__(self, other: Any) -> "Block":
        return self._by_elements(op.SCALE, self, other)

    def __neg__(self) -> "Block":
        return 0 - self

    __radd__ = __add__
    __rmul__ = __mul__

    def __matmul__(self, other: "Block") -> "Block":
        assert self.columns == other.rows
        return self.program.result(op.MULTIPLY, (self.rows, other.columns), [self, other])


class Instruction(NamedTuple):
    operation: int
    settings: tuple[int, ...]
    operands: tuple[Block, ...]


class Program:
    """Its arrays are numbered as they are declared by `points`, `read` and `write`."""

    def __init__(self) -> None:
        self.instructions: list[Instruction] = []
        self.sizes: list[int] = []  # of the buffers
        self.sources: list[Source] = []
        self.numbers: list[float] = []
        self.inputs = 0
        self._table_size = 0
        self._known: dict[Hashable, Block] = {}

    def new(self, rows: int, columns: int) -> Block:
        stride = columns | 1  # an odd stride spreads a column over the processor's cache
        self.sizes.append(rows * stride)
        return Block(self, len(self.sizes) - 1, 0, rows, columns, stride, 1)

    def append(self, operation: int, operands: Sequence[Block], *settings: int) -> None:
        self.instructions.append(Instruction(operation, settings, tuple(operands)))

    def once(self, key: Hashable, make: Callable[[], Block]) -> Block:
        """What has been computed is not computed again."""
        if key not in self._known:
            self._known[key] = make()
        return self._known[key]

    def result(self, operation: int, shape: tuple[int, ...], operands: Sequence[Block], *settings: int) -> Block:
        """The block that an operation makes."""

        def make() -> Block:
            out = self.new(*shape)
            self.append(operation, [out, *operands], *settings)
            return out

        return self.once((operation, shape, *operands, *settings), make)

    def next_input(self) -> int:
        self.inputs += 1
        return self.inputs - 1

    def read(self, rows: int, columns: int) -> Block:
        """A batch of matrices that the caller will give."""
        return self.result(op.READ, (rows, columns), [], self.next_input())

    def table(self, source: Source, size: int) -> int:
        """Where these complex numbers will be among the tables."""
        self.sources.append(source)
        self._table_size += size
        return self._table_size - size

    def real_numbers(self, values: Array) -> int:
        """Where these will be among the numbers."""
        self.numbers += values.ravel().tolist()
        return len(self.numbers) - values.size

    def constant(self, source: Source, rows: int, columns: int) -> Block:
        """A matrix that the whole batch shares."""
        return self.result(op.CONSTANT, (rows, columns), [], self.table(source, rows * columns))

    def block(self, value: Any) -> Block:
        """A block as it is; a number, a row or a matrix as a constant."""
        if isinstance(value, Block):
            return value
        matrix = np.atleast_2d(value).astype(complex)
        return self.once((matrix.shape, matrix.tobytes()), lambda: self.constant(lambda _: matrix, *matrix.shape))

    def phases(self, points: int, vectors: Array) -> Block:
        """exp(2πi k · vector) as a column, where the input numbered `points` holds each member's k."""
        return self.result(op.PHASES, (len(vectors), 1), [], points, self.real_numbers(vectors))

    def bloch_sum(self, phases: Block, source: Source, size: int) -> Block:
        """−Σ_b phases[b] table[b], for a table of size×size matrices."""
        return self.result(op.BLOCH_SUM, (size, size), [phases], self.table(source, phases.rows * size**2))
