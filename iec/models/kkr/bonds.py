"""The couplings T(z) of screened KKR, in a cell and in a stack.

Each site sees its bonds at its own κ² = z − V₀, and the two views of a bond are averaged. So every material in a stack
has the bands of its own bulk, and the potential between the spheres passes smoothly from one to the next.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import cast

import numpy as np

from iec.crystal.cell import Cell
from iec.crystal.harmonics import representation
from iec.crystal.place import Place
from iec.green.bonds import Bonds, Hopping, Pairs, Spins
from iec.green.contour import Contour
from iec.green.planes import Plane
from iec.green.sites import Energy
from iec.models.kkr.scatterer import Socket
from iec.models.kkr.screening import check_screened, cluster_radius, hard_radii, powers, series
from iec.models.spheres.views import CellViews, Surroundings, facing
from iec.units import Array

# Of y w². Far up the line μ + i y, a sphere's scattering grows as exp(2|κ|w), and a bond decays only as exp(−|κ|d).
# The spheres overlap, d < 2w, so the terms of J fall to a least size, and then grow again. They are least here.
_FADING = 70.0
_REMEMBERED = 16  # energies of a cell: those of its bands, or of one contour


def contour_for(radius: float) -> Contour:
    """For spheres no larger than this, in bohr."""
    return Contour(fading=_FADING / radius**2)


def _summed(coefficients: Array, socket: Socket, z: Energy, slope: bool) -> Array:
    """A view at z, or its derivative."""
    values, slopes = powers(socket.reduced(z))
    functions = slopes * socket.radius**2 if slope else values
    return np.tensordot(functions.real, coefficients, axes=1) + 1j * np.tensordot(functions.imag, coefficients, axes=1)


class CellSeries:
    """The `series` of each site of a cell, which depend on its shape alone."""

    def __init__(self, cell: Cell, orbitals: int, reach: float, name: str) -> None:
        self.views = CellViews(cell, cluster_radius(reach), reach)
        hard = hard_radii(reach, orbitals)
        check_screened(self.views.clusters, hard, name)
        self.coefficients = [series(*one, hard) for one in zip(self.views.clusters, self.views.bonded, strict=True)]


@dataclass(frozen=True, eq=False)
class CellBonds:
    """With a socket for each site."""

    series: CellSeries
    sockets: Sequence[Socket]
    _tables: dict[tuple[complex, bool], Array] = field(default_factory=dict, init=False)

    def table(self, z: complex, slope: bool = False) -> Array:
        """T, or ∂T/∂z, as [translation, site × L, site × L']."""
        if (table := self._tables.get((z, slope))) is None:
            if len(self._tables) >= _REMEMBERED:
                self._tables.clear()
            views = [_summed(*one, z, slope) for one in zip(self.series.coefficients, self.sockets, strict=True)]
            table = self._tables[z, slope] = self.series.views.table(views)
        return table

    def phases(self, k: Array) -> Array:
        return np.exp(2j * np.pi * k @ self.series.views.translations.T)

    def bloch(self, k: Array, spin: int, z: complex) -> Array:
        """T(z, k), which is the same for either spin."""
        return np.tensordot(self.phases(k), self.table(z), axes=1)


@dataclass(frozen=True, eq=False)
class _EnergyBonds(Bonds):
    """Their `table` is that at the Fermi level. `evaluate` gives it at any z, or its derivative."""

    evaluate: Callable[[Energy, bool], Array]

    def at(self, z: Energy) -> Array:
        return self.evaluate(z, False) if np.any(z) or np.ndim(z) else self.table

    def slope(self, z: Energy) -> Array:
        return self.evaluate(z, True)


class LayerBonds(Hopping):
    """Between spheres that are at most `bond_radii` times their mean radius apart."""

    hermitian = False

    def __init__(self, orbitals: int, reach: int, bond_radii: float, contour: Contour) -> None:
        super().__init__(orbitals, reach)
        self.bond_radii = bond_radii
        self.contour = contour
        self._views: dict[tuple[Place, int], tuple[Surroundings, Array]] = {}

    def check(self, places: Iterable[Place]) -> None:
        """That the planes at these places are packed closely enough."""
        clusters = [self._view(place, 0)[0].cluster for place in places]
        check_screened(clusters, hard_radii(self.bond_radii, self.orbitals), "the stack")

    def pairs(
        self, a: Plane, b: Plane, apart: int, spins: Spins, z: Energy = 0.0, slope: bool = False
    ) -> Iterator[Pairs]:
        for first, second in np.ndindex(a.place.sites, b.place.sites):
            here, outwards = self._view(a.place, first)
            other, inwards = self._view(b.place, second)
            there, back = facing(here, other, (first, second), apart)
            from_a = _summed(outwards[:, there], cast(Socket, a.sites[first].bonding[0]), z, slope)
            from_b = _summed(inwards[:, back], cast(Socket, b.sites[second].bonding[0]), z, slope)
            yield Pairs(first, second, here.atoms.vectors[there], (from_a + from_b.swapaxes(-1, -2)) / 2)

    def _new_bonds(self, a: Plane, b: Plane, apart: int, spins: Spins) -> Bonds:
        at_fermi_level = super()._new_bonds(a, b, apart, spins)
        return _EnergyBonds(at_fermi_level.vectors, at_fermi_level.table, partial(self._table, a, b, apart))

    def _table(self, a: Plane, b: Plane, apart: int, z: Energy, slope: bool) -> Array:
        return self.tabulated(a, b, self.pairs(a, b, apart, (0, 0), z, slope))

    def _view(self, place: Place, site: int) -> tuple[Surroundings, Array]:
        """With the `series` of each of the site's bonds."""
        if (place, site) not in self._views:
            around = Surroundings.of(place, site, cluster_radius(self.bond_radii), self.bond_radii)
            turn = representation(around.turn, self.orbitals)
            coefficients = series(around.cluster, around.bonded, hard_radii(self.bond_radii, self.orbitals))
            self._views[place, site] = around, turn.T @ coefficients @ turn
        return self._views[place, site]
