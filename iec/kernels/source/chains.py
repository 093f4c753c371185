"""The ends of chains, as `plain` defines them.

Where `half` is true, multiplying the columns by `signs` makes every matrix symmetric, which halves the work.
"""

from iec.kernels.plain import DOUBLINGS
from iec.kernels.source.blocks import (
    Matrix,
    Reals,
    Space,
    add,
    compiled,
    complete,
    copy,
    copy_signed,
    doubt,
    eliminate,
    factorise,
    fill,
    product,
    squared_norm,
    subtract_product,
    take,
)
from iec.kernels.source.simd import any_greater, complex_of, real, sqrt

# Low rank is looked for from this doubling on. Before it, the search fails in d metals, and costs half a doubling.
_FIRST_SEARCH = 3
_NARROWEST = 6  # rows: a smaller block is doubled faster than it is factorised


@compiled
def advance(
    out: Matrix, end: Matrix, column: Matrix, row: Matrix, signs: Matrix, half: bool, steps: int, space: Space
) -> None:
    w = end.rows
    b = column.columns
    work, space = take(space, w + b, w + b)
    copy_signed(work[:w, :w], end, signs, half)
    for step in range(steps):
        if step > 0:
            copy(work[:w, :w], work[b:, b:], half)
        copy_signed(work[:, w:], column, signs, False)
        if not half:
            copy(work[w:, :w], row, False)
        eliminate(work, b, half, space)
    complete(work[b:, b:], half)
    copy_signed(out, work[b:, b:], signs, False)


@compiled
def semi_infinite(
    end: Matrix,
    diagonal: Matrix,
    upper: Matrix,
    lower: Matrix,
    signs: Matrix,
    half: bool,
    tolerance: float,
    space: Space,
) -> None:
    """Cyclic reduction, until the couplings are below `tolerance` or have low rank."""
    w = end.rows
    bulk, space = take(space, w, w)
    up, space = take(space, w, w)
    down, space = take(space, w, w)
    copy_signed(bulk, diagonal, signs, half)
    copy_signed(up, upper, signs, False)
    if half:
        down = up.T
    else:
        copy(down, lower, False)
    copy(end, bulk, half)
    at_first = squared_norm(up)
    for doubling in range(DOUBLINGS + 1):
        squared = squared_norm(up)
        strength = squared if half else sqrt(squared * squared_norm(down))
        if not any_greater(strength, at_first * tolerance):
            break
        if doubling == DOUBLINGS:
            doubt(space, strength, at_first * tolerance)
            break
        # Each doubling squares the strength, so below the root of the tolerance only one is left.
        lasting = any_greater(strength, at_first * tolerance**0.5)
        if lasting and doubling >= _FIRST_SEARCH and w >= _NARROWEST:
            negligible = (at_first + strength) * tolerance**2
            if _finished_at_low_rank(end, bulk, up, down, half, negligible, tolerance, space):
                break
        _double(end, bulk, up, down, half, space)
    complete(end, half)
    copy_signed(end, end, signs, False)


@compiled
def _double(end: Matrix, bulk: Matrix, up: Matrix, down: Matrix, half: bool, space: Space) -> None:
    """Eliminate every second block. The rows of `work` are a block that goes, the one before it, and the one after."""
    w = end.rows
    work, space = take(space, 3 * w, 3 * w)
    before = work[w : 2 * w, :]
    after = work[2 * w :, :]
    copy(work[:w, :w], bulk, half)
    copy(work[:w, w : 2 * w], down, False)
    copy(work[:w, 2 * w :], up, False)
    copy(before[:, w : 2 * w], bulk, half)
    fill(work[w:, 2 * w :], 0.0)
    if not half:
        copy(before[:, :w], up, False)
        copy(after[:, :w], down, False)
        fill(after[:, w : 2 * w], 0.0)
    eliminate(work, w, half, space)
    add(bulk, before[:, w : 2 * w], after[:, 2 * w :], half)
    add(end, end, after[:, 2 * w :], half)
    copy(up, before[:, 2 * w :], False)
    if not half:
        copy(down, after[:, w : 2 * w], False)


@compiled
def _finished_at_low_rank(
    end: Matrix, bulk: Matrix, up: Matrix, down: Matrix, half: bool, negligible: Reals, tolerance: float, space: Space
) -> bool:
    """Add the rest of the chain to its `end`, if the couplings have at most half their full rank.

    Only the slowly decaying waves still join one block to the next, so up = U V and down = X Y are thin products. The
    rest of the chain then takes X s V from the end, where s = Y (end of the bulk)⁻¹ U is small. It is found from

        [a b]   [Y]
        [d c] = [V] bulk⁻¹ [U X]

    which is all that the two neighbours can know of one block. For a stretch of many blocks, a tends to s.
    """
    w = end.rows
    most = w // 2
    dual, space = take(space, most, w)
    u, space = take(space, w, most)
    v, space = take(space, most, w)
    ups = factorise(u, dual, v, up, negligible, space)
    if ups > most:
        return False
    x = v.T
    y = u.T
    downs = ups
    if not half:
        x, space = take(space, w, most)
        y, space = take(space, most, w)
        downs = factorise(x, dual, y, down, negligible, space)
        if downs > most:
            return False
    work, space = take(space, w + downs + ups, w + ups + downs)
    copy(work[:w, :w], bulk, half)
    copy(work[:w, w : w + ups], u, False)
    copy(work[:w, w + ups :], x, False)
    copy(work[w : w + downs, :w], y, False)
    copy(work[w + downs :, :w], v, False)
    ports = work[w:, w:]
    fill(ports, 0.0)
    eliminate(work, w, half, space)
    complete(ports, half)
    _lengthen(ports, downs, ups, tolerance, space)
    minus_sv, space = product(ports[:downs, :ups], v[:ups, :], space)
    behind, space = product(x[:, :downs], minus_sv, space)
    add(end, end, behind, half)
    return True


@compiled
def _lengthen(ports: Matrix, downs: int, ups: int, tolerance: float, space: Space) -> None:
    """Join a stretch to a copy of itself, until no wave crosses it. `ports` holds −[[a, b], [d, c]].

    With W = (1 − c a)⁻¹ for the waves that go to and fro at the joint,

        a' = a + b a W d        b' = b b + b a W c b        d' = d W d        c' = c + d W c b
    """
    a = ports[:downs, :ups]
    b = ports[:downs, ups:]
    d = ports[downs:, :ups]
    c = ports[downs:, ups:]
    work, space = take(space, 2 * ups + downs, 2 * ups + downs)
    joint = work[:ups, :]
    top = work[ups : ups + downs, :]
    bottom = work[ups + downs :, :]
    allowed = real(complex_of(a, tolerance, 0))
    for doubling in range(DOUBLINGS + 1):
        strength = sqrt(squared_norm(b) * squared_norm(d))
        if not any_greater(strength, allowed):
            break
        if doubling == DOUBLINGS:
            doubt(space, strength, allowed)
            break
        fill(joint, 1.0)
        fill(work[ups:, :], 0.0)
        subtract_product(joint[:, :ups], c, a, False)
        copy(joint[:, ups : 2 * ups], d, False)
        subtract_product(joint[:, 2 * ups :], c, b, False)
        subtract_product(top[:, :ups], b, a, False)
        copy(top[:, ups : 2 * ups], a, False)
        subtract_product(top[:, 2 * ups :], b, b, False)
        copy(bottom[:, :ups], d, False)
        copy(bottom[:, 2 * ups :], c, False)
        eliminate(work, ups, False, space)
        copy(ports, work[ups:, ups:], False)
