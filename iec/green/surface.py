"""Surface Green's functions, by decimation and adlayers (Mathon et al. 1997, Eq. 6).

The *end* of a half-stack is g⁻¹ on its last reach of planes. Ends are computed with the lead on the
left; `kernels.plain.mirror` turns one round to face the other way.
"""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass

from iec.green.sites import Site
from iec.green.stack import LayerMatrix, Side
from iec.units import Array


@dataclass(frozen=True)
class End:
    """`matrix` [batch, w, w] is g⁻¹ on the planes `sites`, for one spin."""

    matrix: Array
    sites: tuple[Site, ...]
    spin: int


def lead_end(m: LayerMatrix, lead: Site, spin: int) -> End:
    """The end of a semi-infinite crystal."""
    sites, key = (lead,) * m.stack.reach, (lead, spin if lead.magnetic else 0)
    if key not in m.leads:
        m.leads[key] = m.algebra.semi_infinite(m.block(sites, spin), m.between(sites, sites, spin, spin), m.stack.signs)
    return End(m.leads[key], sites, spin)


def deposit(m: LayerMatrix, end: End, planes: Sequence[Site]) -> End:
    """The end after adding planes one by one."""
    sequence, matrix = (*end.sites, *planes), end.matrix
    windows = (sequence[i : i + m.stack.reach + 1] for i in range(len(planes)))
    for window, run in itertools.groupby(windows):
        matrix = m.algebra.advance(matrix, m.column(window, end.spin), len(list(run)), m.stack.signs)
    return End(matrix, sequence[-m.stack.reach :], end.spin)


def side_end(m: LayerMatrix, side: Side, spin: int) -> End:
    """The end of a side, short of its cap."""
    return deposit(m, lead_end(m, side.lead, spin), side.planes)


def covered(m: LayerMatrix, side: Side, end: End) -> Array:
    """The matrix of a side's end under its cap and one reach of bulk spacer."""
    return deposit(m, end, (*side.cap, *[m.stack.spacer] * m.stack.reach)).matrix
