"""The crystal structure that each element brings to a stack."""

from dataclasses import dataclass, replace

import numpy as np

from iec.crystal.face import IDEAL_C_OVER_A, ROCK_SALT
from iec.models.spheres.elements import ATOMIC_NUMBER

_ATOMS_IN_CUBE = {"sc": 1, "bcc": 2, "fcc": 4}


@dataclass(frozen=True)
class Structure:
    """An unstrained crystal. Its `constant` a is in Å, and `c_over_a` matters only to hcp.

    A compound has an `order` on that lattice, as a `Face` has.
    """

    lattice: str
    constant: float
    c_over_a: float = IDEAL_C_OVER_A
    order: str = ""

    @property
    def volume(self) -> float:
        """Per site of the lattice, in Å³. That is one atom, or in rock salt two."""
        if self.lattice == "hcp":
            return float(np.sqrt(3) / 4 * self.c_over_a * self.constant**3)
        return self.constant**3 / _ATOMS_IN_CUBE[self.lattice]

    def with_volume(self, volume: float) -> "Structure":
        """The same shape, with a to 12 digits, so that rounding cannot make two equal crystals differ."""
        constant = self.constant * np.cbrt(volume / self.volume)
        return replace(self, constant=float(f"{constant:.12g}"))

    def on(self, lattice: str) -> "Structure":
        """The same material on any lattice, at its own volume. If it is not hcp itself, its hcp form is ideal."""
        return self if lattice == self.lattice else Structure(lattice, 1.0).with_volume(self.volume)


BY_SOURCE = {
    "Ashcroft and Mermin (1976), as the periodictable package lists them": {
        "Mg": Structure("hcp", 3.21, 1.624),
        "Al": Structure("fcc", 4.05),
        "Sc": Structure("hcp", 3.31, 1.594),
        "Ti": Structure("hcp", 2.95, 1.588),
        "V": Structure("bcc", 3.02),
        "Cr": Structure("bcc", 2.88),
        "Mn": Structure("fcc", 3.646),
        "Fe": Structure("bcc", 2.87),
        "Co": Structure("hcp", 2.51, 1.622),
        "Ni": Structure("fcc", 3.52),
        "Zn": Structure("hcp", 2.66, 1.856),
        "Y": Structure("hcp", 3.65, 1.571),
        "Zr": Structure("hcp", 3.23, 1.593),
        "Nb": Structure("bcc", 3.30),
        "Mo": Structure("bcc", 3.15),
        "Tc": Structure("hcp", 2.74, 1.604),
        "Cd": Structure("hcp", 2.98, 1.886),
        "La": Structure("hcp", 3.75, 1.619),
        "Lu": Structure("hcp", 3.51, 1.585),
        "Hf": Structure("hcp", 3.20, 1.582),
        "Ta": Structure("bcc", 3.31),
        "W": Structure("bcc", 3.16),
        "Re": Structure("hcp", 2.76, 1.615),
        "Hg": Structure("fcc", 4.513),
    },
    "Platinum Metals Review 16, 59 (1972), at 20 °C": {
        "Ru": Structure("hcp", 2.706, 1.582),
        "Rh": Structure("fcc", 3.803),
        "Pd": Structure("fcc", 3.891),
        "Os": Structure("hcp", 2.734, 1.580),
        "Ir": Structure("fcc", 3.839),
        "Pt": Structure("fcc", 3.923),
    },
    "Those of the full-potential reference calculations, within 0.005 Å of Ashcroft and Mermin's": {
        "Cu": Structure("fcc", 3.615),
        "Ag": Structure("fcc", 4.086),
        "Au": Structure("fcc", 4.078),
    },
}
_LISTED = {symbol: structure for table in BY_SOURCE.values() for symbol, structure in table.items()}
ELEMENTS = {symbol: _LISTED[symbol] for symbol in ATOMIC_NUMBER}
MAGNESIA = Structure("fcc", 4.211, order=ROCK_SALT)  # Hazen (1976), at room temperature
# These three have none of our lattices. Each entry above has the volume per atom of the true structure.
STANDS_IN_FOR = {
    "Mn": "α-Mn, which has 58 atoms in a cube of 8.89 Å",
    "La": "double hcp, ABAC, with the same a and the same spacing",
    "Hg": "the rhombohedral solid, with a = 2.99 Å and an angle of 70.45°",
}
