"""Sites and couplings from Slater-Koster tables, with the Fermi levels of all materials aligned."""

import functools
from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from typing import cast

import numpy as np

from iec.crystal.lattice import neighbours
from iec.green.sites import ABSENT_LEVEL, Atom, Hopping
from iec.models.material import Composition, formula
from iec.models.slater_koster.table import INTEGRALS, Table, bond_matrices
from iec.units import Array

# A plane's bonding label: the (material, spin) pairs that share it, with their fractions.
Bonding = tuple[tuple[tuple[Composition, int], float], ...]


def geometric_mean(a: Array, b: Array) -> Array:
    """With the common sign; the arithmetic mean where the signs differ."""
    return np.where(a * b >= 0, np.sign(a) * np.sqrt(np.abs(a * b)), (a + b) / 2)


@dataclass(frozen=True, eq=False)
class SlaterKoster:
    """`tables` have their Fermi levels. `rule` gives the hopping between different materials."""

    lattice: str
    tables: Mapping[str, Table]
    spacer: Composition
    rule: str

    @property
    def orbitals(self) -> int:
        return max(table.orbitals for table in self.tables.values())

    @property
    def shells(self) -> int:
        return max(table.hopping.shape[1] for table in self.tables.values())

    def atom(self, material: Composition) -> Atom:
        """The material as one kind of atom. An alloy's parameters are averaged: the virtual crystal."""
        centre = np.sum([fraction * self._levels(name) for name, fraction in material], axis=0)
        split = not np.array_equal(self._integrals(material, 0), self._integrals(material, 1))
        up, down = ((((material, spin if split else 0), 1.0),) for spin in (0, 1))
        return Atom(formula(material), (up, down), centre, np.ones_like(centre), np.zeros_like(centre))

    @functools.cached_property
    def hopping(self) -> Hopping:
        @functools.cache
        def table(a: Hashable, b: Hashable) -> Array:
            pairs = [(x, y, p * q) for x, p in cast(Bonding, a) for y, q in cast(Bonding, b)]
            integrals = np.sum([weight * self._bond(x, y) for x, y, weight in pairs], axis=0)
            return bond_matrices(self.lattice, integrals, self.orbitals)

        return Hopping(neighbours(self.lattice, self.shells)[0], self.orbitals, table)

    def _levels(self, name: str) -> Array:
        table = self.tables[name]
        missing = ((0, 0), (0, self.orbitals - table.orbitals))
        return np.pad(table.onsite - table.fermi_level, missing, constant_values=ABSENT_LEVEL)

    def _integrals(self, material: Composition, spin: int) -> Array:
        total = np.zeros((self.shells, len(INTEGRALS)))
        for name, fraction in material:
            hopping = self.tables[name].with_common_signs().hopping[spin]
            total[: len(hopping)] += fraction * hopping
        return total

    def _bond(self, a: tuple[Composition, int], b: tuple[Composition, int]) -> Array:
        """The integrals [shell, integral] between two (material, spin) pairs."""
        first, second = self._integrals(*a), self._integrals(*b)
        if self.rule == "arithmetic" or a == b:
            mixed = (first + second) / 2
        elif self.rule == "spacer" and self.spacer in (a[0], b[0]):
            mixed = first if a[0] == self.spacer else second
        else:
            mixed = geometric_mean(first, second)
        orbitals = min(max(self.tables[name].orbitals for name, _ in pair[0]) for pair in (a, b))
        return mixed * [("spd".index(name[1]) + 1) ** 2 <= orbitals for name in INTEGRALS]
