"""Atomic planes, and the sides of a stack that they make."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from iec.crystal.place import Place
from iec.green.seats import seated
from iec.green.sites import Energy, Site
from iec.units import Array


@dataclass(frozen=True)
class Plane:
    """The occupant of each site of a `place`.

    Orbitals carry a factor i^l. Time reversal then makes inverting a site the same as transposing its term, and a
    `turned` plane has its sites' terms transposed.
    """

    sites: tuple[Site, ...]
    place: Place
    turned: bool = False

    @cached_property
    def magnetic(self) -> bool:
        return any(site.magnetic for site in self.sites)

    @cached_property
    def bonding(self) -> tuple[Hashable, ...]:
        """For each spin, the labels of its sites."""
        return tuple(zip(*(site.bonding for site in self.sites), strict=True))

    def term(self, z: Energy, spin: int) -> Array:
        """D(z) as [..., orbital, orbital], with the orbitals of all sites in a row."""
        return self._seated(self.own_term(z, spin), unused=1.0)

    def own_term(self, z: Energy, spin: int) -> Array:
        """The same without the `seats` that it leaves unused."""
        return self._joined([site.term(z, spin) for site in self.sites])

    def metric(self, z: Energy, spin: int) -> tuple[Array, Array]:
        """As for a `Site`."""
        metrics, offsets = zip(*(site.metric(z, spin) for site in self.sites), strict=True)
        return self._seated(self._joined(metrics), unused=0.0), np.sum(offsets, axis=0)

    def _joined(self, blocks: Sequence[Array]) -> Array:
        matrix = block_diagonal(blocks)
        return matrix.swapaxes(-1, -2) if self.turned else matrix

    def _seated(self, matrix: Array, unused: float) -> Array:
        return seated(matrix, unused) if self.place.paired and len(self.sites) == 1 else matrix

    @cached_property
    def inverted(self) -> "Plane":
        """The same plane of the inverted stack, whose matrix is the transpose of this one's, in reverse order."""
        lopsided = self.place.lopsided or any(site.local for site in self.sites)
        return Plane(self.sites, self.place.inverted, self.turned != lopsided)

    def with_sites(self, change: Callable[[Site], Site]) -> "Plane":
        return replace(self, sites=tuple(map(change, self.sites)))


Planes = tuple[Plane, ...]


def block_diagonal(blocks: Sequence[Array]) -> Array:
    """Of equal square blocks, with any leading axes."""
    if len(blocks) == 1:
        return blocks[0]
    return np.block([[a * (i == j) for j in range(len(blocks))] for i, a in enumerate(blocks)])


def inverted(planes: Sequence[Plane]) -> Planes:
    """Consecutive planes, as the inverted stack lists them."""
    return tuple(plane.inverted for plane in reversed(planes))


def repeated(period: Planes, count: int, first: int = 0) -> Planes:
    """`count` planes of the crystal that repeats `period`, from its plane `first`, which may be negative."""
    return tuple(period[i % len(period)] for i in range(first, first + count))


@dataclass(frozen=True)
class Side:
    """From the outside in: the period of a semi-infinite `lead`, finite `planes`, a `cap`, and the spacer `onward`.

    The `planes` begin with any of the outermost layer that an interface disturbs. The cap's planes count as spacer,
    but differ from its bulk in the same way. `onward` is the period of that bulk, from where the cap ends.
    """

    lead: Planes
    planes: Planes
    cap: Planes
    onward: Planes

    @property
    def parts(self) -> tuple[Planes, ...]:
        return self.lead, self.planes, self.cap, self.onward

    @property
    def sites(self) -> list[Site]:
        """Each once, from the outside in."""
        return list(dict.fromkeys(site for part in self.parts for plane in part for site in plane.sites))

    @property
    def own_planes(self) -> int:
        """How much of the cap has occupants of its own. The rest differs from the bulk only in its surroundings."""
        bulk = [plane.sites for plane in self.onward]
        return max((i + 1 for i, plane in enumerate(self.cap) if plane.sites not in bulk), default=0)

    @property
    def whole_cap(self) -> Planes:
        """The cap, with as much of the bulk as completes the spacer's period."""
        return self.spacer(len(self.cap) + -len(self.cap) % len(self.onward))

    def spacer(self, count: int) -> Planes:
        """The first planes of a thick spacer."""
        return (*self.cap, *repeated(self.onward, count - len(self.cap)))[:count]

    def with_sites(self, change: Callable[[Site], Site]) -> "Side":
        return Side(*(tuple(plane.with_sites(change) for plane in part) for part in self.parts))
