"""Surface Green's functions, by decimation and adlayers (Mathon et al. 1997, Eq. 6).

The *end* of a half-stack is g⁻¹ on its last reach of planes. Ends are computed with the lead on the left. A right
side is the left side of the inverted stack, and `kernels.plain.mirror` turns its end back to face the other way.
"""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass

from iec.green.matrix import LayerMatrix
from iec.green.planes import Plane, Planes, Side, repeated
from iec.units import Array


@dataclass(frozen=True, eq=False)
class End:
    """`matrix` [batch, w, w] is g⁻¹ on `planes`, for one spin."""

    matrix: Array
    planes: Planes
    spin: int


def whole_periods(period: Planes, reach: int) -> Planes:
    """The fewest that no bond leaps over."""
    return period * math.ceil(reach / len(period))


def lead_end(m: LayerMatrix, lead: Planes, spin: int) -> End:
    """The end of the semi-infinite crystal that repeats the planes `lead`, and ends with the last of them."""
    if (lead, spin) not in m.ends:
        alike = spin and not any(plane.magnetic for plane in lead)
        matrix = lead_end(m, lead, 0).matrix if alike else _decimated(m, lead, spin)
        set_lead_end(m, lead, spin, matrix)
    return m.ends[lead, spin]


def set_lead_end(m: LayerMatrix, lead: Planes, spin: int, matrix: Array) -> None:
    m.ends[lead, spin] = End(matrix, repeated(lead, m.stack.reach, -m.stack.reach), spin)


def _decimated(m: LayerMatrix, lead: Planes, spin: int) -> Array:
    """An interface may have bonds that climb more planes than any of the lead's. The lead is solved with its own."""
    n = m.stack.orbitals
    reach = m.stack.reach
    own = _own_reach(m, lead, spin)
    if own == reach:
        return _on_last_planes(m, lead, spin, reach)
    window = repeated(lead, reach, -reach)
    end = _on_last_planes(m, repeated(lead, len(lead), own - reach), spin, own)
    self_energy = end - m.block(window[:own], spin)
    return m.block(window, spin) + m.algebra.assembled(reach * n, reach * n, {(0, 0): self_energy})


def _own_reach(m: LayerMatrix, lead: Planes, spin: int) -> int:
    """The most planes that a bond within the lead climbs."""

    def bonded(apart: int) -> bool:
        pairs = zip(lead, repeated(lead, len(lead), apart), strict=True)
        return any(len(m.stack.hopping.bonds(a, b, apart, (spin, spin)).vectors) for a, b in pairs)

    return next(filter(bonded, range(m.stack.reach, 1, -1)), 1)


def _on_last_planes(m: LayerMatrix, lead: Planes, spin: int, reach: int) -> Array:
    cell = whole_periods(lead, reach)
    diagonal = m.block(cell, spin)
    upper = m.upper(cell, cell, (spin, spin))
    spare = (len(cell) - reach) * m.stack.orbitals
    if not spare:
        lower = None if m.stack.hopping.hermitian else m.lower(cell, cell, (spin, spin))
        return m.algebra.semi_infinite(diagonal, upper, m.stack.signs, lower)
    # Only a cell's last reach of planes couples to the next cell. Eliminating the others first leaves a chain of
    # smaller blocks: for hcp, an eighth of the work.
    lower = m.lower(cell, cell, (spin, spin))
    gone = slice(spare)
    kept = slice(spare, None)
    g = m.algebra.inverse(diagonal[:, gone, gone])
    from_own = diagonal[:, kept, gone] @ g
    from_before = upper[:, kept, gone] @ g
    through_next = from_before @ lower[:, gone, kept]
    end = m.algebra.semi_infinite(
        diagonal[:, kept, kept] - from_own @ diagonal[:, gone, kept] - through_next,
        upper[:, kept, kept] - from_before @ diagonal[:, gone, kept],
        m.stack.signs,
        lower[:, kept, kept] - from_own @ lower[:, gone, kept],
    )
    return end + through_next  # the last cell has no next


def deposit(m: LayerMatrix, end: End, planes: Sequence[Plane]) -> End:
    """The end after adding planes one by one."""
    sequence = (*end.planes, *planes)
    matrix = end.matrix
    windows = (sequence[i : i + m.stack.reach + 1] for i in range(len(planes)))
    for window, run in itertools.groupby(windows):
        column = m.column(window, end.spin)
        matrix = m.algebra.advance(matrix, column, len(list(run)), m.stack.signs, m.row(window, end.spin))
    return End(matrix, sequence[-m.stack.reach :], end.spin)


def grown(m: LayerMatrix, side: Side, planes: Sequence[Plane], spin: int) -> End:
    """The end of a side's body under a few more `planes`.

    Each step is remembered, since the two sides and the thin spacers have most of theirs in common.
    """
    end = lead_end(m, side.lead, spin)
    for step in (m.stack.body(side), *((plane,) for plane in planes)):
        if (end, step) not in m.ends:
            m.ends[end, step] = deposit(m, end, step)
        end = m.ends[end, step]
    return end


def covered(m: LayerMatrix, side: Side, count: int, spin: int) -> End:
    """The end of a side under `count` planes of a thick spacer."""
    near = side.planes[len(m.stack.body(side)) :]
    return grown(m, side, (*near, *side.spacer(count)), spin)
