"""The kernels of `plain`, as instructions of a `Program`. They take blocks in place of arrays."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from iec.kernels import instructions as op
from iec.kernels.plain import Way
from iec.kernels.program import Block, Program
from iec.units import Array


def _program(*values: Any) -> Program:
    return next(value.program for value in values if isinstance(value, Block))


def _symmetry(program: Program, signs: Array | None, width: int) -> tuple[Block, int]:
    """The sign of each column, and whether they hold."""
    return program.block(np.ones(width) if signs is None else np.resize(signs, width)), int(signs is not None)


def _adjoint(a: Block, signs: Array | None) -> Block:
    """Where the signs hold, no block below the diagonal is read, so any will do."""
    return a if signs is not None else a.conj().swapaxes(-1, -2)


def solve(a: Block, b: Block) -> Block:
    return a.program.result(op.SOLVE, b.shape, [a, b])


def inverse(matrices: Block) -> Block:
    return matrices.program.result(op.INVERSE, matrices.shape, [matrices])


def assembled(rows: int, columns: int, parts: Mapping[tuple[int, int], Any]) -> Block:
    program = _program(*parts.values())
    blocks = {corner: program.block(part) for corner, part in parts.items()}

    def make() -> Block:
        out = program.new(rows, columns)
        if sum(block.rows * block.columns for block in blocks.values()) < rows * columns:
            program.append(op.CLEAR, [out])
        for (i, j), block in blocks.items():
            program.append(op.COPY, [out[:, i : i + block.rows, j : j + block.columns], block])
        return out

    if [block.shape for block in blocks.values()] == [(rows, columns)]:
        return blocks[0, 0]
    return program.once((rows, columns, *blocks.items()), make)


def mirror(end: Block, b: int) -> Block:
    w = end.rows
    corners = [(i, j) for i in range(0, w, b) for j in range(0, w, b)]
    parts = {(i, j): end[:, w - b - i : w - i, w - b - j : w - j] for i, j in corners}
    return assembled(w, w, parts).swapaxes(-1, -2)


def log_ratio(above: Sequence[Sequence[Any]], below: Sequence[Sequence[Any]], signs: Array | None = None) -> Block:
    program = _program(*above[0])
    terms = [program.block(term) for matrix in (*above, *below) for term in matrix]
    columns, half = _symmetry(program, signs, max(term.columns for term in terms))
    return program.result(op.LOG_RATIO, (1, 1), [columns, *terms], half, len(above), len(above[0]))


def semi_infinite(diagonal: Block, upper: Block, signs: Array | None = None, lower: Block | None = None) -> Block:
    columns, half = _symmetry(diagonal.program, signs, diagonal.columns)
    lower = _adjoint(upper, signs) if lower is None else lower
    return diagonal.program.result(op.SEMI_INFINITE, diagonal.shape, [diagonal, upper, lower, columns], half)


def advance(end: Block, column: Block, steps: int = 1, signs: Array | None = None, row: Block | None = None) -> Block:
    columns, half = _symmetry(end.program, signs, end.columns)
    row = _adjoint(column[:, : end.rows, :], signs) if row is None else row
    return end.program.result(op.ADVANCE, end.shape, [end, column, row, columns], half, steps)


def round_trips(there: Way, back: Way, steps: Array, shares: Array) -> Block:
    program = _program(*there)
    operands = [program.block(matrix) for matrix in (*there, *back, shares)]
    shape = (len(steps), len(shares))
    return program.result(op.ROUND_TRIPS, shape, operands, int(there is back), program.real_numbers(steps))
