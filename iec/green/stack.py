"""A stack of atomic planes, and its matrix M(z, k∥) = D(z) − T(k∥)."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from types import ModuleType

import numpy as np

from iec.crystal.face import Face
from iec.crystal.harmonics import representation
from iec.green.sites import Energy, Hopping, Site
from iec.kernels import tuned
from iec.kernels.plain import dagger
from iec.units import Array


@dataclass(frozen=True)
class Side:
    """From the outside in: a semi-infinite `lead`, finite `planes`, and a `cap`.

    The cap's planes count as spacer, but differ from its bulk because the interface is near.
    """

    lead: Site
    planes: tuple[Site, ...] = ()
    cap: tuple[Site, ...] = ()

    def with_sites(self, change: Callable[[Site], Site]) -> "Side":
        return Side(change(self.lead), tuple(map(change, self.planes)), tuple(map(change, self.cap)))


@dataclass(frozen=True, eq=False)
class Stack:
    """Two sides with a spacer of any thickness between them.

    Its bands reach `bandwidth` from the Fermi level, near which no wave is faster than `speed`, in Ry a.
    `alloy_mesh` is the finest mesh on which the CPA is solved.
    """

    face: Face
    lattice_constant: float
    hopping: Hopping
    left: Side
    spacer: Site
    right: Side
    bandwidth: float
    speed: float
    alloy_mesh: int = 96

    @cached_property
    def separations(self) -> Array:
        """How many planes each bond of `hopping` climbs."""
        return self.face.planes_apart(self.hopping.vectors)

    @cached_property
    def reach(self) -> int:
        """The number of planes that one plane couples to on either side."""
        return max(1, int(self.separations.max()))

    @cached_property
    def signs(self) -> Array | None:
        """Each orbital's parity under the mirror in the planes, if there is one and it mixes no orbitals.

        Then the transpose of M is M with its rows and columns multiplied by these signs.
        """
        flip = np.eye(3) - 2 * np.outer(self.face.normal, self.face.normal)
        parities = np.diag(representation(flip, self.hopping.orbitals)).round(9)
        return parities if np.allclose(flip, np.rint(flip)) and np.all(np.abs(parities) == 1) else None

    @property
    def thinnest(self) -> int:
        """The thinnest spacer that has a full reach of bulk planes between its caps."""
        return len(self.left.cap) + self.reach + len(self.right.cap)

    @property
    def sites(self) -> list[Site]:
        sides = (self.left, self.right)
        return list(dict.fromkeys([self.spacer, *(s for x in sides for s in (x.lead, *x.planes, *x.cap))]))

    @property
    def spacing(self) -> float:
        """Between planes, in Å."""
        return self.face.spacing * self.lattice_constant

    @property
    def area(self) -> float:
        """Per atom, in Å²."""
        return self.face.area * self.lattice_constant**2

    @property
    def batch_size(self) -> int:
        """The number of k∥ points that outweighs Python's overhead and still fits in cache."""
        return int(np.clip(32_000 // (self.reach * self.hopping.orbitals) ** 2, 8, 512))

    def with_sites(self, change: Callable[[Site], Site]) -> "Stack":
        left, right = self.left.with_sites(change), self.right.with_sites(change)
        return replace(self, left=left, spacer=change(self.spacer), right=right)

    def halves(self, thickness: int) -> tuple[list[Site], list[Site]]:
        """A spacer's planes, as those nearer the left and those nearer the right, each from its interface."""
        left, right = ([*side.cap, *[self.spacer] * thickness] for side in (self.left, self.right))
        near_left = (thickness + 1 + len(self.left.cap) - len(self.right.cap)) // 2
        near_left = min(max(near_left, 0), thickness)
        return left[:near_left], right[: thickness - near_left]


@dataclass(eq=False)
class LayerMatrix:
    """Blocks of M for a batch of Cartesian k∥ [batch, 3]. `algebra` is `kernels.tuned` or `kernels.plain`."""

    stack: Stack
    z: Energy
    k: Array
    algebra: ModuleType = tuned
    _couplings: dict[Hashable, Array] = field(default_factory=dict)
    leads: dict[tuple[Site, int], Array] = field(default_factory=dict)  # kept by `surface.lead_end`

    @cached_property
    def _phases(self) -> Array:
        return -np.exp(2j * np.pi * self.k @ self.stack.hopping.vectors.T)

    def coupling(self, a: Hashable, b: Hashable, planes: int) -> Array:
        """−T from a plane labelled `a` to one labelled `b` that lies `planes` further right."""
        key = (frozenset((a, b)), planes)
        if key not in self._couplings:
            bonds, n = self.stack.separations == planes, self.stack.hopping.orbitals
            table = self.stack.hopping.table(a, b)[bonds].reshape(-1, n * n)
            self._couplings[key] = (self._phases[:, bonds] @ table).reshape(-1, n, n)
        return self._couplings[key]

    def _diagonal(self, site: Site, spin: int) -> Array:
        key = (site, spin if site.magnetic else 0)
        if key not in self._couplings:
            self._couplings[key] = site.term(self.z, spin) + self.coupling(site.bonding[spin], site.bonding[spin], 0)
        return self._couplings[key]

    def _empty(self, rows: int, columns: int) -> tuple[Array, Array]:
        """A zero matrix of planes, and a view of it as [row, column, batch, orbital, orbital]."""
        n = self.stack.hopping.orbitals
        blocks = np.zeros((len(self.k), rows, n, columns, n), dtype=complex)
        return blocks.reshape(len(self.k), rows * n, columns * n), blocks.transpose(1, 3, 0, 2, 4)

    def block(self, sites: Sequence[Site], spin: int) -> Array:
        """M on consecutive planes."""
        matrix, blocks = self._empty(len(sites), len(sites))
        for j, site in enumerate(sites):
            blocks[j, j] = self._diagonal(site, spin)
            for i in range(max(0, j - self.stack.reach), j):
                blocks[i, j] = self.coupling(sites[i].bonding[spin], site.bonding[spin], j - i)
                blocks[j, i] = dagger(blocks[i, j])
        return matrix

    def column(self, sites: Sequence[Site], spin: int) -> Array:
        """The last block column of `block`, for a reach of planes and one more."""
        matrix, blocks = self._empty(len(sites), 1)
        for i, site in enumerate(sites[:-1]):
            blocks[i, 0] = self.coupling(site.bonding[spin], sites[-1].bonding[spin], len(sites) - 1 - i)
        blocks[-1, 0] = self._diagonal(sites[-1], spin)
        return matrix

    def between(self, left: Sequence[Site], right: Sequence[Site], left_spin: int, right_spin: int) -> Array:
        """The block of M from consecutive planes to those that follow them."""
        matrix, blocks = self._empty(len(left), len(right))
        for i, a in enumerate(left):
            for j, b in enumerate(right[: max(0, self.stack.reach - len(left) + i + 1)]):
                blocks[i, j] = self.coupling(a.bonding[left_spin], b.bonding[right_spin], len(left) - i + j)
        return matrix
