"""A periodic crystal in three dimensions."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from iec.crystal.cell import Cell
from iec.green.sites import Atom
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
        return np.concatenate(
            [np.linalg.eigvalsh(self.atom.hamiltonian(self.coupling(p, spin), spin)) for p in parts]
        )
