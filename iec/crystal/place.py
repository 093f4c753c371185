"""The surroundings of one plane, which are all that its bonds can depend on."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from iec.crystal.lattice import translations
from iec.crystal.net import Net
from iec.units import Array


@dataclass(frozen=True)
class Atoms:
    """Those around a site: the `vectors` to them, their `radii`, how many planes `apart` they are, and which `site`.

    The `small` ones are those of rock salt.
    """

    vectors: Array
    radii: Array
    apart: Array
    site: Array
    small: Array

    def __getitem__(self, chosen: Array) -> "Atoms":
        return Atoms(*(values[chosen] for values in vars(self).values()))


@dataclass(frozen=True, eq=False)
class Place:
    """The planes in sight of one plane. Equal surroundings are one object, so a place is compared by identity.

    `positions` [plane, site, 3] count from the first site of plane `centre`, and `radii` are by plane. Its orbitals
    have the axes of its own crystal, which `frame` turns into the stack's. A `lopsided` site, as in hcp, is no
    centre of inversion of its crystal.

    The planes of rock salt have two `small` spheres each. In a stack with any such plane, every place is `paired`:
    it has room for two sites, and a plane of metal has NaN for its second.
    """

    net: Net
    positions: Array
    radii: Array
    centre: int
    frame: Array
    lopsided: bool
    small: Array
    paired: bool
    known: dict[bytes, "Place"]

    def interned(self) -> "Place":
        """The one object of the stack that equals this."""
        fractional = (self.positions @ self.net.reciprocal.T).round(8) % 1
        heights = self.positions @ self.net.normal
        parts = (fractional, heights, self.radii, self.small, self.frame, [self.centre, self.lopsided])
        numbers = np.nan_to_num(np.concatenate([np.ravel(part) for part in parts]), nan=-1.0)
        return self.known.setdefault((numbers.round(8) + 0.0).tobytes(), self)

    @cached_property
    def inverted(self) -> "Place":
        """The same plane of the stack turned inside out, r → −r."""
        centre = len(self.radii) - 1 - self.centre
        positions = -self.positions[::-1]
        return replace(
            self, positions=positions, radii=self.radii[::-1], centre=centre, small=self.small[::-1]
        ).interned()

    @property
    def radius(self) -> float:
        return float(self.radii[self.centre])

    @property
    def is_small(self) -> bool:
        return bool(self.small[self.centre])

    @property
    def yardstick(self) -> float:
        """The radius in which its sight is measured. A small sphere must see as far as its bonds to large ones go."""
        return (self.radius + float(self.radii.max())) / 2 if self.is_small else self.radius

    @cached_property
    def own(self) -> Array:
        """The positions [site, 3] of its own plane."""
        positions = self.positions[self.centre]
        return positions[np.isfinite(positions[:, 0])]

    @property
    def sites(self) -> int:
        return len(self.own)

    @property
    def step(self) -> Array:
        """To the first site of the next plane."""
        return self.positions[self.centre + 1, 0]

    def bonded(self, atoms: Atoms, bond_radii: float) -> Array:
        """Which of these atoms are within so many times the mean of their radius and its own."""
        return np.asarray(np.linalg.norm(atoms.vectors, axis=1) <= bond_radii * (self.radius + atoms.radii) / 2)

    def atoms(self, site: int, within: float) -> Atoms:
        """All that are in sight of one of its sites and within this distance of it, itself included."""
        apart = self.positions - self.positions[self.centre, site]
        apart = apart - np.rint(apart @ self.net.reciprocal.T) @ self.net.basis
        lattice = translations(self.net.basis, within + np.linalg.norm(self.net.basis, axis=1).sum() / 2)
        vectors = apart[:, :, None] + lattice
        plane, other, shift = np.nonzero(np.linalg.norm(vectors, axis=-1) <= within)
        return Atoms(vectors[plane, other, shift], self.radii[plane], plane - self.centre, other, self.small[plane])
