"""Reflection and transmission by mode matching (Lee and Chang 1995, Appendix B).

Amplitudes are normalised to unit flux. The phase of a spacer mode is zero on the first spacer plane, and
that of a mode of the outer lead is zero on the lead's last plane.
"""

import logging
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TypeVar

import numpy as np

from iec.errors import ConvergenceError
from iec.green.modes import BandEdge, Lead, solve_lead
from iec.green.sites import Site
from iec.green.stack import LayerMatrix, Side, Stack
from iec.kernels.plain import dagger, mirror
from iec.units import Array

T = TypeVar("T")

NUDGES = (0.0, 1e-8, -1e-8, 1e-6, -1e-6)  # bandwidths


@dataclass(frozen=True)
class Scattering:
    """Matrices [out, in] for one side and spin.

    `r` and `t` are for waves that arrive from the spacer, `r_outer` and `t_outer` for those from the lead.
    """

    r: Array
    t: Array
    r_outer: Array
    t_outer: Array

    @property
    def flux_error(self) -> float:
        """How far the whole scattering matrix is from unitary."""
        s = np.block([[self.r, self.t_outer], [self.t, self.r_outer]])
        return float(np.abs(dagger(s) @ s - np.eye(s.shape[1])).max(initial=0))


class Interfaces:
    """A stack at one real energy and k∥. Each crystal's modes are solved once."""

    def __init__(self, stack: Stack, energy: float, k: Array) -> None:
        self.matrix = LayerMatrix(stack, energy, k[None])
        self._leads: dict[tuple[Site, int], Lead] = {}
        self.spacer = self.lead(stack.spacer, 0)

    def lead(self, site: Site, spin: int) -> Lead:
        key = (site, spin if site.magnetic else 0)
        if key not in self._leads:
            self._leads[key] = solve_lead(self.matrix, *key)
        return self._leads[key]

    def scatter(self, side: Side, spin: int) -> Scattering:
        """The side taken as lying on the left of a semi-infinite spacer. On the right, `r` is transposed."""
        m, outer, inner = self.matrix, self.lead(side.lead, spin), self.spacer
        reach, n = m.stack.reach, m.stack.hopping.orbitals
        sites = [*[side.lead] * reach, *side.planes, *side.cap, *[m.stack.spacer] * reach]
        w, before, after = reach * n, np.arange(1 - reach, 1), np.arange(reach) + len(side.cap)
        split = len(inner.leftward)
        sources = np.zeros((len(sites) * n, split + len(outer.rightward)), dtype=complex)
        sources[-w:, :split] = inner.bulk @ inner.leftward.on(after)
        sources[:w, split:] = outer.bulk @ outer.rightward.on(before)
        psi = _solve(m, sites, spin, outer.end, mirror(inner.end, n), sources)
        psi[-w:, :split] -= inner.leftward.on(after)
        psi[:w, split:] -= outer.rightward.on(before)
        # The bulk Green's function is −i Σ u uᵀ λ^p over the modes that leave its source.
        into_spacer = -1j * inner.rightward.on(-after).T @ inner.bulk @ psi[-w:]
        into_lead = -1j * outer.leftward.on(-before).T @ outer.bulk @ psi[:w]
        return Scattering(into_spacer[:, :split], into_lead[:, :split], into_lead[:, split:], into_spacer[:, split:])

    def reflections(self) -> tuple[Array, Array]:
        """`r` of the left and of the right side, each as [spin, rightward mode, leftward mode]."""
        stack = self.matrix.stack
        found = {side: np.array([self.scatter(side, spin).r for spin in (0, 1)]) for side in {stack.left, stack.right}}
        return found[stack.left], found[stack.right]


def _solve(m: LayerMatrix, sites: Sequence[Site], spin: int, first: Array, last: Array, sources: Array) -> Array:
    """Solve M ψ = sources on a slab whose first and last reach of planes are the leads' ends."""
    from scipy.linalg import solve_banded

    reach, n = m.stack.reach, m.stack.hopping.orbitals
    half = (reach + 1) * n - 1
    banded = np.zeros((2 * half + 1, len(sites) * n), dtype=complex)

    def put(block: Array, row: int, column: int) -> None:
        i, j = np.ogrid[row : row + block.shape[0], column : column + block.shape[1]]
        banded[half + i - j, j] = block

    for p in range(reach, len(sites)):
        column = m.column(sites[p - reach : p + 1], spin)[0]
        put(column, (p - reach) * n, p * n)
        put(dagger(column[:-n]), p * n, (p - reach) * n)
    put(first, 0, 0)
    put(last, len(sources) - len(last), len(sources) - len(last))
    return solve_banded((half, half), banded, sources, check_finite=False) if sources.size else sources


def off_band_edge(stack: Stack, energy: float, k: Array, compute: Callable[[Interfaces], T]) -> T:
    """`compute` at this energy; or, if it lies on a band edge, just beside it, with a warning."""
    for nudge in NUDGES:
        try:
            result = compute(Interfaces(stack, energy + nudge * stack.bandwidth, k))
        except (BandEdge, np.linalg.LinAlgError):
            continue
        if nudge:
            logging.getLogger("iec").warning(
                f"E = {energy:.6g} Ry lies on a band edge, where a mode carries no flux. "
                f"It was moved by {nudge * stack.bandwidth:.0e} Ry."
            )
        return result
    raise ConvergenceError(
        f"At E = {energy:.6g} Ry and k∥ = {k.round(4).tolist()} a band is flat along the growth axis, "
        "so its modes carry no flux. Choose another energy or k∥."
    )


def round_trips(spacer: Lead, left: Array, right: Array) -> tuple[Array, Array]:
    """For each pair [rightward, leftward] of spacer modes, the phase q gained per plane there and back, and
    ρ as [left spin, right spin, pair], such that a round trip across N planes multiplies by ρ exp(iqN)."""
    q = np.subtract.outer(spacer.rightward.phase, spacer.leftward.phase)
    return q, left[:, None] * right * np.exp(-1j * q)
