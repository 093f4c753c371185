"""`plain.round_trips`, on the few waves that survive the crossing.

After n steps the matrix Fⁿ has low rank, since most waves are evanescent. Write it as U V, with orthonormal columns in
U. One more step keeps a wave within the span of U, so there F is the small matrix U† F U. The same holds on the way
back. All that follows is done with these small matrices, and each time that n doubles they are narrowed again.
"""

from typing import NamedTuple

from iec.kernels.source.blocks import (
    Matrix,
    Pointer,
    Reals,
    Space,
    compiled,
    copy,
    doubt,
    factorise,
    fill,
    log_det,
    product,
    solve,
    squared_norm,
    subtract,
    subtract_product,
    take,
)
from iec.kernels.source.simd import complex_of, reciprocal

# Of the cutoff, what one neglected wave may carry. There are several, in both directions and for both spins.
_WAVE_SHARE = 0.1
# The small step must give the known power, to within this many neglected waves a step. If not, the lane is in doubt.
_DRIFT = 30.0
_TINY = 1e-60  # makes a wave negligible when nothing comes back


class Way(NamedTuple):
    """One direction across the spacer: its `step`, that to the `power` n, and what it carries for each spin.

    `up` and `down` take the waves that arrive at one side to those that arrive at the other.
    """

    step: Matrix
    power: Matrix
    up: Matrix
    down: Matrix


class Basis(NamedTuple):
    """The surviving waves of a `Way` as `columns`, and the `rows` that take what it carries to their amplitudes."""

    columns: Matrix
    rows: Matrix


@compiled
def round_trips(
    out: Matrix,
    there: Way,
    back: Way,
    same: bool,
    steps: Pointer,
    shares: Matrix,
    cutoff: float,
    rounding: float,
    space: Space,
) -> None:
    """The `power` of either way is not yet known. If the ways are the `same`, one is not computed."""
    fill(out, 0.0)
    n = 1
    while 2 * n <= steps[0]:
        n *= 2
    there, space = _started(there, n, space)
    if same:
        back = there
    else:
        back, space = _started(back, n, space)
    there, back = _narrowed(there, back, same, n, False, cutoff, rounding, space)
    done = n
    for index in range(out.rows):
        while done < steps[index] and there.up.rows > 0 and back.up.rows > 0:
            done += 1
            for side in range(1 if same else 2):
                way = back if side else there
                _apply(way.step, way.up, space)
                _apply(way.step, way.down, space)
                if done == 2 * n:
                    _apply(way.power, way.power, space)
            if done == 2 * n:
                n = done
                there, back = _narrowed(there, back, same, n, True, cutoff, rounding, space)
        if there.up.rows == 0 or back.up.rows == 0:
            break
        _ratios(out[index : index + 1, :], there, back, shares, space)


@compiled
def _apply(a: Matrix, b: Matrix, space: Space) -> None:
    """b = a b."""
    copy(b, product(a, b, space)[0], False)


@compiled
def _copied(a: Matrix, space: Space) -> tuple[Matrix, Space]:
    new, space = take(space, a.rows, a.columns)
    copy(new, a, False)
    return new, space


@compiled
def _raised(step: Matrix, n: int, space: Space) -> tuple[Matrix, Space]:
    """For an n that is a power of two."""
    power, space = _copied(step, space)
    while n > 1:
        _apply(power, power, space)
        n //= 2
    return power, space


@compiled
def _started(way: Way, n: int, space: Space) -> tuple[Way, Space]:
    """A copy that may be changed, with its power."""
    step, space = _copied(way.step, space)
    up, space = _copied(way.up, space)
    down, space = _copied(way.down, space)
    power, space = _raised(step, n, space)
    return Way(step, power, up, down), space


@compiled
def _narrowed(
    there: Way, back: Way, same: bool, n: int, crossed: bool, cutoff: float, rounding: float, space: Space
) -> tuple[Way, Way]:
    """Both ways, on the waves that survive n steps. What they carry may have `crossed` those already."""
    going = squared_norm(there.power) + _TINY
    returning = squared_norm(back.power) + _TINY
    allowed = (_WAVE_SHARE * cutoff) ** 2
    onward, space = _narrow(there, n, crossed, reciprocal(returning) * allowed + going * rounding**2, space)
    if same:
        there = _projected(there, onward, onward, space)
        return there, there
    homeward, space = _narrow(back, n, crossed, reciprocal(going) * allowed + returning * rounding**2, space)
    return _projected(there, onward, homeward, space), _projected(back, homeward, onward, space)


@compiled
def _narrow(way: Way, n: int, crossed: bool, negligible: Reals, space: Space) -> tuple[Basis, Space]:
    """Find the surviving waves, and put the step and its power between them in the corners of their matrices."""
    w = way.step.rows
    u, space = take(space, w, w)
    dual, space = take(space, w, w)
    v, space = take(space, w, w)
    rank = min(factorise(u, dual, v, way.power, negligible, space), w)
    u = u[:, :rank]
    dual = dual[:rank, :]
    v = v[:rank, :]
    step = way.step[:rank, :rank]
    power = way.power[:rank, :rank]
    _sandwich(step, dual, way.step, u, space)
    copy(power, product(v, u, space)[0], False)
    drift, space = _raised(step, n, space)
    subtract(drift, drift, power)
    doubt(space, squared_norm(product(drift, v, space)[0]), negligible * (_DRIFT * n) ** 2)
    return Basis(u, dual if crossed else v), space


@compiled
def _sandwich(out: Matrix, left: Matrix, middle: Matrix, right: Matrix, space: Space) -> None:
    """out = left middle right. It may overlap them."""
    inner, space = product(middle, right, space)
    copy(out, product(left, inner, space)[0], False)


@compiled
def _projected(way: Way, own: Basis, other: Basis, space: Space) -> Way:
    rank = own.rows.rows
    up = way.up[:rank, : other.rows.rows]
    down = way.down[:rank, : other.rows.rows]
    _sandwich(up, own.rows, way.up, other.columns, space)
    _sandwich(down, own.rows, way.down, other.columns, space)
    return Way(way.step[:rank, :rank], way.power[:rank, :rank], up, down)


@compiled
def _ratios(out: Matrix, there: Way, back: Way, shares: Matrix, space: Space) -> None:
    """ln|det(1 + s K)| for each share s, with K = (1 − A↑ C↑)⁻¹ (A↑ − A↓) (1 − C↓ A↓)⁻¹ (C↑ − C↓)."""
    r = there.up.rows
    q = back.up.rows
    split_there, space = take(space, r, q)
    split_back, space = take(space, q, r)
    subtract(split_there, there.up, there.down)
    subtract(split_back, back.up, back.down)
    minority, space = take(space, q, q)
    fill(minority, 1.0)
    subtract_product(minority, back.down, there.down, False)
    solve(split_back, minority, split_back, space)
    k, space = product(split_there, split_back, space)
    work, space = take(space, r, r)
    fill(work, 1.0)
    subtract_product(work, there.up, back.up, False)
    solve(k, work, k, space)
    for angle in range(out.columns):
        for i in range(r):
            for j in range(r):
                work[i, j] = shares[0, angle] * k[i, j]
            work[i, i] = work[i, i] + complex_of(work, 1, 0)
        out[0, angle] = complex_of(out, log_det(work, False, space), 0)
