"""The couplings T(z) between planes, as a model supplies them."""

import copy
import functools
from abc import ABC, abstractmethod
from collections.abc import Hashable, Iterable, Iterator
from dataclasses import dataclass
from typing import Self

import numpy as np

from iec.crystal.harmonics import representation, symmetric_gauge
from iec.green.contour import Contour
from iec.green.planes import Plane
from iec.green.sites import Energy
from iec.units import Array

Spins = tuple[int, int]  # at the two ends of a bond, which differ where it joins two magnets


@dataclass(frozen=True, eq=False)
class Bonds:
    """From one plane to another. T(z, k∥) = Σ_b `at(z)`[b] exp(2πi k∥ · `vectors`[b]).

    These have no energy. A model whose couplings have one overrides `at` and `slope`.
    """

    vectors: Array
    table: Array

    @functools.cached_property
    def key(self) -> bytes:
        """Bonds with the same key have the same Bloch phases."""
        return self.vectors.tobytes()

    def at(self, z: Energy) -> Array:
        """As [bond, orbital, orbital], after the batch's axis if they vary along it."""
        return self.table

    def slope(self, z: Energy) -> Array | None:
        """The derivative of `at`, or None for zero."""
        return None


@dataclass(frozen=True)
class Pairs:
    """From site `first` of one plane to the images of site `second` of another, at `vectors` [bond, 3].

    `matrices` [..., bond, L, L'] are between real harmonics in the axes of the stack.
    """

    first: int
    second: int
    vectors: Array
    matrices: Array


class Hopping(ABC):
    """Every site has `orbitals`, and no bond climbs more than `reach` planes.

    A bond belongs to an ordered pair of sites. Time reversal makes its matrix the transpose of the reverse bond's.
    If they are also real, as they are when they have no energy, T(k∥) is `hermitian` and half of it is not computed.
    """

    hermitian = True
    contour = Contour()

    def __init__(self, orbitals: int, reach: int) -> None:
        self.orbitals = orbitals
        self.reach = reach
        self._known: dict[Hashable, Bonds] = {}

    @abstractmethod
    def pairs(self, a: Plane, b: Plane, apart: int, spins: Spins) -> Iterator[Pairs]:
        """The bonds from plane `a` to the plane `b` that lies `apart` planes further on, or back if negative."""

    def fresh(self) -> Self:
        """The same, without the bonds that it has made so far. An iteration would pile them up."""
        twin = copy.copy(self)
        twin._known = {}
        return twin

    def label(self, a: Plane, b: Plane, apart: int, spins: Spins) -> Hashable:
        """All that `bonds` depends on."""
        return a.place, b.place, a.bonding[spins[0]], b.bonding[spins[1]], apart

    def bonds(self, a: Plane, b: Plane, apart: int, spins: Spins) -> Bonds:
        label = self.label(a, b, apart, spins)
        if label not in self._known:
            self._known[label] = self._new_bonds(a, b, apart, spins)
        return self._known[label]

    def _new_bonds(self, a: Plane, b: Plane, apart: int, spins: Spins) -> Bonds:
        every = list(self.pairs(a, b, apart, spins))
        return Bonds(np.concatenate([pairs.vectors for pairs in every]), self.tabulated(a, b, every))

    def tabulated(self, a: Plane, b: Plane, every: Iterable[Pairs]) -> Array:
        """The pairs' matrices between the orbitals of two planes: in their own axes, and with their factors i^l."""
        n = self.orbitals
        turn_a = _turn(a.place.frame.tobytes(), n)
        turn_b = _turn(b.place.frame.tobytes(), n)
        tables = []
        for pairs in every:
            axes = pairs.matrices.shape[:-2]
            table = np.zeros((*axes, len(a.sites), n, len(b.sites), n), dtype=complex)
            table[..., pairs.first, :, pairs.second, :] = symmetric_gauge(turn_a.T @ pairs.matrices @ turn_b)
            tables.append(table.reshape(*axes, len(a.sites) * n, len(b.sites) * n))
        return np.concatenate(tables, axis=-3)


@functools.lru_cache(maxsize=64)
def _turn(frame: bytes, orbitals: int) -> Array:
    return representation(np.frombuffer(frame).reshape(3, 3), orbitals)
