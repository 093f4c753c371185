"""One plane in the sequence of a stack, and the planes of empty spheres that go with rock salt."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from iec.crystal.stratum import Crystal
from iec.units import Array

_THINNEST = 0.05  # of the distance. Planes so near that they leave less room are refused, once they can be measured


@dataclass(frozen=True)
class Level:
    """One plane of a `crystal`. The next lies `rise` further on, moved by `sense` times the offset of `hollows`.

    A plane of empty spheres has their radius as `empty`.
    """

    crystal: Crystal
    hollows: Crystal
    rise: float
    sense: int
    own_sense: int  # that of the next step if its own crystal went on
    empty: float = 0.0

    @property
    def step(self) -> Array:
        return self.sense * self.hollows.offset + self.rise * self.crystal.host.normal

    @property
    def turned(self) -> bool:
        """Whether it is the second plane of an hcp cell, whose sites are the first one's inverted."""
        return self.crystal.face.lopsided and self.own_sense < 0

    @property
    def radius(self) -> float:
        return self.empty or self.crystal.radius

    @property
    def motif(self) -> Array:
        """Its sites [site, 3]. Rock salt has the anion first, and empty spheres over the midpoints between anions."""
        if self.empty:
            return self.crystal.host.basis / 2
        return np.array([np.zeros(3), self.crystal.offset][: 1 + self.crystal.salt])


def origins(levels: Sequence[Level]) -> Array:
    """Where each plane lies, from the first."""
    return np.cumsum([np.zeros(3), *(level.step for level in levels[:-1])], axis=0)


def with_empty_planes(levels: Sequence[Level]) -> list[Level]:
    """With a plane of empty spheres on either side of each plane of rock salt."""
    every = []
    for here, beyond in itertools.pairwise(levels):
        every += _parted(here, beyond.crystal) if here.crystal.salt or beyond.crystal.salt else [here]
    return [*every, levels[-1]]


def _parted(here: Level, beyond: Crystal) -> list[Level]:
    """The plane `here`, and the empty one that follows it.

    The empty spheres have the volume that the two planes of atoms leave over. Their radius is r, and they lie s to the
    side of the atoms, whose radii are a and b. At the height h above the first plane, they overlap both alike:

        (s² + h²)/(r + a)² = (s² + (D − h)²)/(r + b)²

    Within rock salt, they are then as large as the atoms, and midway.
    """
    salt = here.crystal if here.crystal.salt else beyond
    distance = here.rise
    room = distance - (here.crystal.rise + beyond.rise) / 2
    radius = salt.radius_in(max(room, _THINNEST * distance))
    aside = salt.host.translation / 2
    excess = ((radius + beyond.radius) / (radius + here.crystal.radius)) ** 2 - 1
    constant = distance**2 - excess * aside**2  # in the quadratic: excess h² + 2 D h = constant
    height = constant / (distance + np.sqrt(max(distance**2 + excess * constant, 0)))
    height = float(np.clip(height, distance / 4, 3 * distance / 4))
    return [replace(here, rise=height, sense=0), Level(salt, here.hollows, distance - height, here.sense, 1, radius)]
