"""Runs a `Program` on a batch, with as many members at a time as there are lanes."""

import math
from typing import NamedTuple

from iec.kernels import instructions as op
from iec.kernels.instructions import HEAD, OPERAND
from iec.kernels.source.blocks import (
    Matrix,
    Pointer,
    Reals,
    Space,
    add,
    compiled,
    copy,
    copy_signed,
    fill,
    invert,
    log_det,
    multiply,
    solve,
    subtract,
    take,
)
from iec.kernels.source.chains import advance, semi_infinite
from iec.kernels.source.simd import (
    complex_of,
    conjugate,
    doubles_at,
    floor,
    flush_underflow,
    from_table,
    gather,
    imaginary,
    minus_product,
    offset,
    real,
    restore_mode,
    scatter,
)
from iec.kernels.source.trips import Way, round_trips
from iec.kernels.source.views import lane_count, memory_at, view

_SERIES = 11  # pairs of terms in the series of cos x and sin x. The next is below 10⁻¹⁶ up to x = π/2


class Batch(NamedTuple):
    """The addresses of the caller's `arrays`. The lanes hold so many members as are `present`, from `first`."""

    arrays: Pointer
    first: int
    present: int


class Data(NamedTuple):
    """What all members share: the program's complex `tables` and real `numbers`, and what may be neglected."""

    tables: Pointer
    numbers: Pointer
    coupling: float
    cutoff: float
    rounding: float


def run(
    code: Pointer,
    length: int,
    arrays: Pointer,
    count: int,
    tables: Pointer,
    numbers: Pointer,
    coupling: float,
    cutoff: float,
    rounding: float,
    memory: Pointer,
    reserved: int,
    pivots: Pointer,
) -> None:
    """The operands take `reserved` elements of `memory`. Each member's smallest squared pivot goes to `pivots`."""
    mode = flush_underflow()
    base = memory_at(memory)
    space = Space(view(base, reserved + 1, 0, 0, 0, 0), view(base, reserved, 1, 1, 1, 1))
    data = Data(tables, numbers, coupling, cutoff, rounding)
    first = 0
    while first < count:
        batch = Batch(arrays, first, min(lane_count(base), count - first))
        fill(space.smallest, 1.0)
        place = 0
        while place < length:
            _execute(offset(code, place), base, batch, data, space)
            place += HEAD + OPERAND * code[place + 1]
        scatter(real(space.smallest[0, 0]), offset(pivots, first), 1, batch.present)
        first += batch.present
    restore_mode(mode)


@compiled
def _operand(instruction: Pointer, base: Matrix, number: int) -> Matrix:
    fields = offset(instruction, HEAD + OPERAND * number)
    return view(base, fields[0], fields[1], fields[2], fields[3], fields[4])


@compiled
def _execute(instruction: Pointer, base: Matrix, batch: Batch, data: Data, space: Space) -> None:
    operation = instruction[0]
    last = instruction[1] - 1
    setting = offset(instruction, 2)
    out = _operand(instruction, base, 0)
    x = _operand(instruction, base, min(1, last))
    y = _operand(instruction, base, min(2, last))
    if operation == op.READ or operation == op.WRITE:
        _transfer(out, doubles_at(batch.arrays[setting[0]]), operation == op.READ, batch)
    elif operation == op.CONSTANT:
        for i in range(out.rows):
            for j in range(out.columns):
                out[i, j] = from_table(data.tables, setting[0] + i * out.columns + j)
    elif operation == op.PHASES:
        _phases(out, doubles_at(batch.arrays[setting[0]]), offset(data.numbers, setting[1]), batch)
    elif operation == op.BLOCH_SUM:
        _bloch_sum(out, x, offset(data.tables, 2 * setting[0]))
    elif operation == op.CLEAR:
        fill(out, 0.0)
    elif operation == op.COPY:
        copy(out, x, False)
    elif operation == op.CONJUGATE or operation == op.SCALE:
        for i in range(out.rows):
            for j in range(out.columns):
                out[i, j] = conjugate(x[i, j]) if operation == op.CONJUGATE else x[i, j] * y[i, j]
    elif operation == op.ADD:
        add(out, x, y, False)
    elif operation == op.SUBTRACT:
        subtract(out, x, y)
    elif operation == op.MULTIPLY:
        multiply(out, x, y)
    elif operation == op.SOLVE:
        solve(out, x, y, space)
    elif operation == op.INVERSE:
        copy(out, x, False)
        invert(out, space)
    elif operation == op.LOG_RATIO:
        out[0, 0] = complex_of(out, _log_ratio(instruction, base, space), 0)
    elif operation == op.ROUND_TRIPS:
        there = Way(x, x, y, _operand(instruction, base, 3))
        step = _operand(instruction, base, 4)
        back = Way(step, step, _operand(instruction, base, 5), _operand(instruction, base, 6))
        steps = offset(data.numbers, setting[1])
        shares = _operand(instruction, base, 7)
        round_trips(out, there, back, setting[0] > 0, steps, shares, data.cutoff, data.rounding, space)
    else:
        below = _operand(instruction, base, 3)
        signs = _operand(instruction, base, 4)
        if operation == op.ADVANCE:
            advance(out, x, y, below, signs, setting[0] > 0, setting[1], space)
        else:
            semi_infinite(out, x, y, below, signs, setting[0] > 0, data.coupling, space)


@compiled
def _transfer(a: Matrix, array: Pointer, inwards: bool, batch: Batch) -> None:
    """Between the lanes and an array [member, row, column] of complex doubles."""
    stride = 2 * a.rows * a.columns
    for i in range(a.rows):
        for j in range(a.columns):
            re = offset(array, batch.first * stride + 2 * (i * a.columns + j))
            im = offset(re, 1)
            if inwards:
                a[i, j] = complex_of(a, gather(a, re, stride, batch.present), gather(a, im, stride, batch.present))
            else:
                scatter(real(a[i, j]), re, stride, batch.present)
                scatter(imaginary(a[i, j]), im, stride, batch.present)


@compiled
def _phases(out: Matrix, points: Pointer, vectors: Pointer, batch: Batch) -> None:
    """exp(2πi k · vector) as a column. The C library has no sines for whole registers, so these are their series."""
    k = offset(points, 3 * batch.first)
    kx = gather(out, k, 3, batch.present)
    ky = gather(out, offset(k, 1), 3, batch.present)
    kz = gather(out, offset(k, 2), 3, batch.present)
    one = real(complex_of(out, 1, 0))
    for bond in range(out.rows):
        turns = kx * vectors[3 * bond] + ky * vectors[3 * bond + 1] + kz * vectors[3 * bond + 2]
        half_angle = (turns - floor(turns + 0.5)) * math.pi
        square = half_angle * half_angle
        cosine = one
        sine = one
        for term in range(_SERIES):
            n = 2 * (_SERIES - term)
            cosine = one - square * cosine * (1 / (n * (n - 1)))
            sine = one - square * sine * (1 / (n * (n + 1)))
        sine = sine * half_angle
        out[bond, 0] = complex_of(out, cosine * cosine - sine * sine, sine * cosine * 2.0)


@compiled
def _bloch_sum(out: Matrix, phases: Matrix, table: Pointer) -> None:
    """−Σ_b phase[b] table[b]."""
    for i in range(out.rows):
        for j in range(out.columns):
            total = complex_of(out, 0, 0)
            for bond in range(phases.rows):
                entry = from_table(table, (bond * out.rows + i) * out.columns + j)
                total = minus_product(total, phases[bond, 0], entry)
            out[i, j] = total


@compiled
def _log_ratio(instruction: Pointer, base: Matrix, space: Space) -> Reals:
    """The operands are the result, the signs, and the terms of each matrix in turn."""
    half = instruction[2] > 0
    above = instruction[3]
    terms = instruction[4]
    signs = _operand(instruction, base, 1)
    numerator = real(complex_of(base, 0, 0))
    denominator = numerator
    for number in range((instruction[1] - 2) // terms):
        matrix = _operand(instruction, base, 2 + number * terms)
        work, rest = take(space, matrix.rows, matrix.rows)
        for term in range(1, terms):
            add(work, matrix, _operand(instruction, base, 2 + number * terms + term), half)
            matrix = work
        copy_signed(work, matrix, signs, half)
        logarithm = log_det(work, half, rest)
        if number < above:
            numerator = numerator + logarithm
        else:
            denominator = denominator + logarithm
    return numerator - denominator  # exactly zero if both have the same two determinants
