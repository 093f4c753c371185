"""The Numba source of the tuned kernels. `plain` says what each computes.

Kernels take raw pointers and allocate nothing, so that their machine code needs no runtime. The
last three arguments of each are the batch size, scratch space, and the smallest squared pivot met by
each member of the batch, which the caller checks.
"""

from iec.kernels.blocks import (
    Pointer,
    accumulate,
    add_log_pivots,
    at,
    clear,
    compiled,
    copy,
    eliminate,
    pack,
    squared_norm,
    unpack,
    watch_pivots,
)
from iec.kernels.plain import DOUBLINGS, NEGLIGIBLE_COUPLING, QUIET_STEPS
from iec.kernels.simd import (
    LANES,
    add,
    conjugate,
    constant,
    load,
    minus_product,
    multiply,
    offset,
    reciprocal,
    scale,
    store,
    subtract,
)


def semi_infinite(
    out: Pointer, diagonal: Pointer, upper: Pointer, w: int, count: int, scratch: Pointer, pivots: Pointer
) -> None:
    size, n = w * w, 3 * w
    end, bulk, up, down = scratch, at(scratch, size), at(scratch, 2 * size), at(scratch, 3 * size)
    work = at(scratch, 4 * size)  # rows and columns: the block removed, the one before, the one after
    for first in range(0, count, LANES):
        smallest = offset(pivots, first)
        pack(bulk, diagonal, first, count, size, size)
        pack(up, upper, first, count, size, size)
        copy(end, w, bulk, w, w, w)
        for i in range(w):
            for j in range(w):
                store(down, i * w + j, conjugate(load(up, j * w + i)))
        target = (NEGLIGIBLE_COUPLING * squared_norm(up, w)) ** 2
        for _ in range(DOUBLINGS):
            if squared_norm(up, w) * squared_norm(down, w) <= target:
                break
            copy(work, n, bulk, w, w, w)
            copy(at(work, w), n, down, w, w, w)
            copy(at(work, 2 * w), n, up, w, w, w)
            copy(at(work, w * n), n, up, w, w, w)
            copy(at(work, 2 * w * n), n, down, w, w, w)
            clear(at(work, w * n + w), n, 2 * w)
            eliminate(work, n, w)
            watch_pivots(work, n, w, smallest)
            accumulate(bulk, at(work, w * n + w), n, w)
            accumulate(bulk, at(work, 2 * w * n + 2 * w), n, w)
            accumulate(end, at(work, 2 * w * n + 2 * w), n, w)
            copy(up, w, at(work, w * n + 2 * w), n, w, w)
            copy(down, w, at(work, 2 * w * n + w), n, w, w)
        else:
            for lane in range(LANES):
                smallest[lane] = 0.0
        unpack(out, end, first, count, size)


@compiled
def _advance(end: Pointer, column: Pointer, w: int, b: int, work: Pointer, smallest: Pointer) -> None:
    n = w + b
    copy(work, n, end, w, w, w)
    copy(at(work, w), n, column, b, n, b)
    for i in range(b):
        for j in range(w):
            store(work, (w + i) * n + j, conjugate(load(column, j * b + i)))
    eliminate(work, n, b)
    watch_pivots(work, n, b, smallest)
    copy(end, w, at(work, b * n + b), n, w, w)


def advance(
    out: Pointer,
    ends: Pointer,
    columns: Pointer,
    w: int,
    b: int,
    steps: int,
    count: int,
    scratch: Pointer,
    pivots: Pointer,
) -> None:
    end, column = scratch, at(scratch, w * w)
    work = at(column, (w + b) * b)
    for first in range(0, count, LANES):
        pack(end, ends, first, count, w * w, w * w)
        pack(column, columns, first, count, (w + b) * b, (w + b) * b)
        for _ in range(steps):
            _advance(end, column, w, b, work, offset(pivots, first))
        unpack(out, end, first, count, w * w)


@compiled
def _add_log_det(total: Pointer, factor: float, a: Pointer, n: int, smallest: Pointer) -> None:
    eliminate(a, n, n)
    watch_pivots(a, n, n, smallest)
    add_log_pivots(total, factor, a, n, n)


def log_det(out: Pointer, matrices: Pointer, n: int, count: int, scratch: Pointer, pivots: Pointer) -> None:
    for first in range(0, count, LANES):
        pack(scratch, matrices, first, count, n * n, n * n)
        _add_log_det(offset(out, first), 1.0, scratch, n, offset(pivots, first))


def inverse(out: Pointer, matrices: Pointer, n: int, count: int, a: Pointer, pivots: Pointer) -> None:
    for first in range(0, count, LANES):
        pack(a, matrices, first, count, n * n, n * n)
        for k in range(n):
            watch_pivots(at(a, k * n + k), n, 1, offset(pivots, first))
            pivot = reciprocal(load(a, k * n + k))
            store(a, k * n + k, constant(1.0))
            for j in range(n):
                store(a, k * n + j, multiply(load(a, k * n + j), pivot))
            for i in range(n):
                if i != k:
                    factor = load(a, i * n + k)
                    store(a, i * n + k, constant(0.0))
                    for j in range(n):
                        store(a, i * n + j, minus_product(load(a, i * n + j), factor, load(a, k * n + j)))
        unpack(out, a, first, count, n * n)


@compiled
def _face(facing: Pointer, ends: Pointer, window: Pointer, w: int, b: int) -> None:
    """facing = mirror(ends) − window, for both channels."""
    for channel in range(2):
        source, target = at(ends, channel * w * w), at(facing, channel * w * w)
        for i in range(w):
            column = w - b - i // b * b + i % b
            for block in range(w // b):
                row = w - b - block * b
                for j in range(b):
                    here = i * w + block * b + j
                    store(target, here, subtract(load(source, (row + j) * w + column), load(window, here)))


@compiled
def _add_joined(
    total: Pointer, factor: float, x: Pointer, y: Pointer, w: int, work: Pointer, smallest: Pointer
) -> None:
    for i in range(w * w):
        store(work, i, add(load(x, i), load(y, i)))
    _add_log_det(total, factor, work, w, smallest)


@compiled
def _rotate(work: Pointer, left: Pointer, facing: Pointer, w: int, sine: float, cosine: float) -> None:
    for i in range(w):
        for j in range(w):
            up, down = load(facing, i * w + j), load(facing, w * w + i * w + j)
            split = subtract(up, down)
            shift, mixed = scale(split, sine * sine), scale(split, sine * cosine)
            store(work, i * 2 * w + j, add(load(left, i * w + j), subtract(up, shift)))
            store(work, i * 2 * w + w + j, mixed)
            store(work, (w + i) * 2 * w + j, mixed)
            store(work, (w + i) * 2 * w + w + j, add(load(left, w * w + i * w + j), add(down, shift)))


def joined_ratios(
    out: Pointer,
    lefts: Pointer,
    rights: Pointer,
    windows: Pointer,
    columns: Pointer,
    steps: Pointer,
    rotations: Pointer,
    step_count: int,
    rotation_count: int,
    symmetric: int,
    w: int,
    b: int,
    cutoff: float,
    count: int,
    scratch: Pointer,
    pivots: Pointer,
) -> None:
    size, ratios = w * w, 1 + rotation_count
    left, facing, window = scratch, at(scratch, 2 * size), at(scratch, 4 * size)
    column = at(scratch, 5 * size)
    aligned = at(column, (w + b) * b)
    total, lead, work = at(aligned, 1), at(aligned, 2), at(aligned, 3)
    for first in range(0, count, LANES):
        smallest = offset(pivots, first)
        pack(window, windows, first, count, size, size)
        pack(column, columns, first, count, (w + b) * b, (w + b) * b)
        for channel in range(2):
            pack(at(left, channel * size), offset(lefts, 2 * channel * size * count), first, count, size, size)
            pack(at(work, channel * size), offset(rights, 2 * channel * size * count), first, count, size, size)
        _face(facing, work, window, w, b)
        clear(lead, 1, 1)
        done, quiet = 0, 0
        for index in range(step_count):
            while done < steps[index]:
                # A symmetric chain grows on the left, then copies that growth to the right. In between,
                # `lead` holds the pivots by which its two crossed determinants differ.
                done += 1
                clear(lead, 1, 1)
                if symmetric and done % 2 == 0:
                    _face(facing, left, window, w, b)
                    continue
                for channel in range(2):
                    _advance(at(left, channel * size), column, w, b, work, smallest)
                    if symmetric:
                        add_log_pivots(lead, 1.0 - 2.0 * channel, work, w + b, b)
            clear(aligned, 1, 1)
            _add_joined(aligned, -1.0, left, facing, w, work, smallest)
            _add_joined(aligned, -1.0, at(left, size), at(facing, size), w, work, smallest)
            largest = 0.0
            for ratio in range(ratios):
                store(total, 0, load(aligned, 0))
                if ratio > 0:
                    _rotate(work, left, facing, w, rotations[2 * ratio - 2], rotations[2 * ratio - 1])
                    _add_log_det(total, 1.0, work, 2 * w, smallest)
                elif symmetric:
                    _add_joined(total, 2.0, left, at(facing, size), w, work, smallest)
                    accumulate(total, lead, 1, 1)
                else:
                    _add_joined(total, 1.0, left, at(facing, size), w, work, smallest)
                    _add_joined(total, 1.0, at(left, size), facing, w, work, smallest)
                for lane in range(min(LANES, count - first)):
                    out[((first + lane) * step_count + index) * ratios + ratio] = total[lane]
                    largest = max(largest, abs(total[lane]))
            quiet = quiet + 1 if largest < cutoff else 0
            if quiet == QUIET_STEPS:
                break
