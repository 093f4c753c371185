"""Products, elimination and factors of a matrix of `Lanes`.

Where `half` is true, a matrix is symmetric, and only its upper triangle need be read or written.
"""

from typing import Any, NamedTuple

from numba.extending import register_jitable

from iec.kernels.source.simd import (
    any_greater,
    complex_of,
    conjugate,
    imaginary,
    log,
    minus_product,
    norm,
    plus_squares,
    real,
    reciprocal,
    sqrt,
    where_greater,
)
from iec.kernels.source.views import TILE, column_tile, row_tile, single_tile, view, whole_tile

# What the annotations stand for is known only to Numba.
Pointer = Any
Matrix = Any
Reals = Any

_RUN = 18  # pivots whose product cannot leave the range of a double, even with 10⁸ Ry on the diagonal

compiled = register_jitable(error_model="numpy", no_cpython_wrapper=True, no_cfunc_wrapper=True, _nrt=False)


class Space(NamedTuple):
    """`free` memory, and a 1×1 matrix with the `smallest` squared pivot that each lane has met.

    A function takes what it needs from its own copy of this, so its memory is free again when it returns.
    """

    free: Matrix
    smallest: Matrix


@compiled
def take(space: Space, rows: int, columns: int) -> tuple[Matrix, Space]:
    """A new matrix, and the space that is left. An odd stride spreads its columns over the processor's cache."""
    stride = columns | 1
    rest = view(space.free, rows * stride, 0, 0, 0, 0)
    return view(space.free, 0, rows, columns, stride, 1), Space(rest, space.smallest)


@compiled
def doubt(space: Space, found: Reals, allowed: Reals) -> None:
    """Mark the lanes that have `found` more than is `allowed`, as a vanishing pivot would."""
    space.smallest[0, 0] = where_greater(found, allowed, complex_of(space.smallest, 0, 0), space.smallest[0, 0])


@compiled
def fill(a: Matrix, diagonal: float) -> None:
    """a = a multiple of the unit matrix."""
    for i in range(a.rows):
        for j in range(a.columns):
            a[i, j] = complex_of(a, 0, 0)
    for i in range(min(a.rows, a.columns)):
        a[i, i] = complex_of(a, diagonal, 0)


@compiled
def copy(a: Matrix, b: Matrix, half: bool) -> None:
    """a = b."""
    for i in range(a.rows):
        for j in range(i * half, a.columns):
            a[i, j] = b[i, j]


@compiled
def add(a: Matrix, x: Matrix, y: Matrix, half: bool) -> None:
    """a = x + y."""
    for i in range(a.rows):
        for j in range(i * half, a.columns):
            a[i, j] = x[i, j] + y[i, j]


@compiled
def subtract(a: Matrix, x: Matrix, y: Matrix) -> None:
    """a = x − y."""
    for i in range(a.rows):
        for j in range(a.columns):
            a[i, j] = x[i, j] - y[i, j]


@compiled
def copy_signed(a: Matrix, b: Matrix, signs: Matrix, half: bool) -> None:
    """a = b, with each column multiplied by its sign."""
    for i in range(a.rows):
        for j in range(i * half, a.columns):
            a[i, j] = b[i, j] * signs[0, j]


@compiled
def complete(a: Matrix, half: bool) -> None:
    """Fill the lower triangle from the upper."""
    for i in range(a.rows * half):
        for j in range(i):
            a[i, j] = a[j, i]


@compiled
def squared_norm(a: Matrix) -> Reals:
    """Σ |a_ij|²."""
    total = complex_of(a, 0, 0)
    for i in range(a.rows):
        for j in range(a.columns):
            total = plus_squares(total, a[i, j])
    return real(total) + imaginary(total)


@compiled
def _by_tiles(c: Matrix, a: Matrix, b: Matrix, half: bool, fresh: bool) -> None:
    i = 0
    while i < c.rows:
        tall = i + TILE <= c.rows
        j = i * half
        while j < c.columns:
            wide = j + TILE <= c.columns
            if tall and wide:
                whole_tile(c, a, b, i, j, fresh)
            elif tall:
                column_tile(c, a, b, i, j, fresh)
            elif wide:
                row_tile(c, a, b, i, j, fresh)
            else:
                single_tile(c, a, b, i, j, fresh)
            j += TILE if wide else 1
        i += TILE if tall else 1


@compiled
def multiply(c: Matrix, a: Matrix, b: Matrix) -> None:
    """c = a b. It must not overlap a factor."""
    _by_tiles(c, a, b, False, True)


@compiled
def subtract_product(c: Matrix, a: Matrix, b: Matrix, half: bool) -> None:
    """c −= a b."""
    _by_tiles(c, a, b, half, False)


@compiled
def product(a: Matrix, b: Matrix, space: Space) -> tuple[Matrix, Space]:
    """a b as a new matrix, and the space that is left."""
    c, space = take(space, a.rows, b.columns)
    multiply(c, a, b)
    return c, space


@compiled
def eliminate(a: Matrix, count: int, half: bool, space: Space) -> None:
    """Eliminate the first `count` unknowns by Crout's method, a tile at a time and without pivoting.

    That leaves U in their rows, with the pivots on the diagonal, L in their columns, and the Schur complement behind.
    """
    smallest = real(space.smallest[0, 0])
    first = 0
    while first < count:
        last = min(first + TILE, count)
        if first > 0:
            subtract_product(a[first:last, first:], a[first:last, :first], a[:first, first:], False)
            if not half:
                subtract_product(a[last:, first:last], a[last:, :first], a[:first, first:last], False)
        columns = a.T if half else a
        for k in range(first, last):
            size = norm(a[k, k])
            smallest = where_greater(smallest, size, size, smallest)
            inverse = reciprocal(a[k, k])
            for i in range(k + 1, a.rows):
                a[i, k] = columns[i, k] * inverse
            for m in range(k + 1, last):
                factor = a[m, k]
                for j in range(m if half else k + 1, a.columns):
                    a[m, j] = minus_product(a[m, j], factor, a[k, j])
                factor = a[k, m]
                for i in range(a.rows if half else last, a.rows):
                    a[i, m] = minus_product(a[i, m], a[i, k], factor)
        first = last
    subtract_product(a[count:, count:], a[count:, :count], a[:count, count:], half)
    space.smallest[0, 0] = complex_of(a, smallest, 0)


@compiled
def solve(x: Matrix, a: Matrix, b: Matrix, space: Space) -> None:
    """x = a⁻¹ b, by elimination and back substitution. It may overlap either."""
    n = a.rows
    both, space = take(space, n, n + b.columns)
    copy(both[:, :n], a, False)
    copy(both[:, n:], b, False)
    eliminate(both, n, False, space)
    last = n
    while last > 0:
        first = max(last - TILE, 0)
        subtract_product(both[first:last, n:], both[first:last, last:n], x[last:, :], False)
        for back in range(last - first):
            i = last - 1 - back
            inverse = reciprocal(both[i, i])
            for j in range(b.columns):
                total = both[i, n + j]
                for k in range(i + 1, last):
                    total = minus_product(total, both[i, k], x[k, j])
                x[i, j] = total * inverse
        last = first


@compiled
def invert(a: Matrix, space: Space) -> None:
    """In place, by the method of Gauss and Jordan, a tile of rows at a time."""
    n = a.rows
    factors, space = take(space, n, TILE)
    smallest = real(space.smallest[0, 0])
    first = 0
    while first < n:
        last = min(first + TILE, n)
        for k in range(first, last):
            size = norm(a[k, k])
            smallest = where_greater(smallest, size, size, smallest)
            inverse = reciprocal(a[k, k])
            a[k, k] = complex_of(a, 1, 0)
            for j in range(n):
                a[k, j] = a[k, j] * inverse
            for i in range(first, last):
                if i != k:
                    factor = a[i, k]
                    a[i, k] = complex_of(a, 0, 0)
                    for j in range(n):
                        a[i, j] = minus_product(a[i, j], factor, a[k, j])
        for below in range(2):
            others = a[last:, :] if below else a[:first, :]
            taken = factors[: others.rows, : last - first]
            copy(taken, others[:, first:last], False)
            fill(others[:, first:last], 0.0)
            subtract_product(others, taken, a[first:last, :], False)
        first = last
    space.smallest[0, 0] = complex_of(a, smallest, 0)


@compiled
def log_det(a: Matrix, half: bool, space: Space) -> Reals:
    """ln|det a|, which uses up `a`."""
    eliminate(a, a.rows, half, space)
    total = real(complex_of(a, 0, 0))
    for run in range((a.rows + _RUN - 1) // _RUN):
        squares = real(complex_of(a, 1, 0))
        for k in range(run * _RUN, min(a.rows, (run + 1) * _RUN)):
            squares = squares * norm(a[k, k])
        total = total + log(squares) * 0.5
    return total


@compiled
def factorise(u: Matrix, dual: Matrix, v: Matrix, a: Matrix, negligible: Reals, space: Space) -> int:
    """The least rank r for which a = u v, but for columns whose squared norm is `negligible`.

    The method is Gram and Schmidt's, and each lane takes its own largest column next. The first r columns of u are
    orthonormal, or zero in a lane that needs fewer, and `dual` is u†. If u has too few columns, r is one more than it
    has.
    """
    zero = complex_of(a, 0, 0)
    rest, space = take(space, a.rows, a.columns)
    copy(rest, a, False)
    overlap, space = take(space, u.columns, 1)
    q, space = take(space, a.rows, 1)
    for rank in range(u.columns + 1):
        largest = real(zero)
        for j in range(a.columns):
            size = squared_norm(rest[:, j : j + 1])
            for i in range(a.rows):
                q[i, 0] = where_greater(size, largest, rest[i, j], q[i, 0])
            largest = where_greater(size, largest, size, largest)
        if not any_greater(largest, negligible):
            return rank
        if rank == u.columns:
            break
        # So small a remainder has lost its orthogonality to rounding.
        multiply(overlap[:rank, :], dual[:rank, :], q)
        subtract_product(q, u[:, :rank], overlap[:rank, :], False)
        to_unit = complex_of(a, reciprocal(sqrt(squared_norm(q))), 0)
        for i in range(a.rows):
            u[i, rank] = where_greater(largest, negligible, q[i, 0] * to_unit, zero)
            dual[rank, i] = conjugate(u[i, rank])
        multiply(v[rank : rank + 1, :], dual[rank : rank + 1, :], rest)
        subtract_product(rest, u[:, rank : rank + 1], v[rank : rank + 1, :], False)
    return u.columns + 1
