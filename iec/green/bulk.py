"""A periodic crystal in three dimensions."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from iec.crystal.cell import Cell
from iec.green.occupation import fermi_level
from iec.green.sites import Atom, Hopping
from iec.units import Array


@dataclass(frozen=True, eq=False)
class Bulk:
    """`atom` has the orbitals of all sites of `cell` in a row, and `coupling(k, spin)` is their T(k)."""

    cell: Cell
    atom: Atom
    coupling: Callable[[Array, int], Array]

    @property
    def name(self) -> str:
        return self.atom.name

    def bands(self, k: Array, spin: int) -> Array:
        """Rising energies [point, band] at Cartesian k [point, 3]."""
        parts = np.array_split(k, 1 + len(k) * self.atom.centre.size**2 // 10**6)
        return np.concatenate([np.linalg.eigvalsh(self.atom.hamiltonian(self.coupling(p, spin), spin)) for p in parts])

    def fermi_level(self, electrons: float, density: float, smearing: float) -> float:
        k, weight = self.cell.mesh(self.cell.divisions(density))
        return fermi_level(np.array([self.bands(k, spin) for spin in (0, 1)]), weight[:, None], electrons, smearing)


def bravais_bulk(lattice: str, atom: Atom, hopping: Hopping) -> Bulk:
    return Bulk(Cell.bravais(lattice), atom, lambda k, spin: hopping.bloch(atom.bonding[spin], k))
