"""Bonds that are screened on a cluster of real neighbours, in a cell or in a stack.

A site's *view* is the block that its own cluster gives each of its bonds. The two ends of a bond have different
clusters, so their two views are averaged. A bond near an interface then differs from the bulk's.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from iec.crystal.cell import Cell
from iec.crystal.harmonics import symmetric_gauge
from iec.crystal.lattice import translations
from iec.crystal.place import Atoms, Place
from iec.models.spheres.packing import sphere_radius
from iec.units import Array


class CellViews:
    """Each site's cluster out to `extent`, and which atoms of it are `bonded`, out to `reach`.

    Lengths are in sphere radii, and a cluster is [atom, x y z radius small]. The last is 1 if a sphere has no f waves.
    """

    def __init__(self, cell: Cell, extent: float, reach: float, small: bool = False) -> None:
        radius = sphere_radius(cell)
        lattice = translations(cell.vectors, extent * radius + float(np.linalg.norm(np.ptp(cell.positions, axis=0))))
        self.clusters: list[Array] = []
        self.bonded: list[Array] = []
        ends = []
        for position in cell.positions:
            vectors = (lattice[:, None] + cell.positions - position) / radius
            shift, other = np.nonzero(np.linalg.norm(vectors, axis=-1) <= extent)
            bonded = np.linalg.norm(vectors[shift, other], axis=-1) <= reach
            self.clusters.append(
                np.column_stack([vectors[shift, other], np.ones(len(shift)), np.full(len(shift), small)])
            )
            self.bonded.append(bonded)
            ends.append((shift[bonded], other[bonded]))
        kept = np.unique(np.concatenate([shift for shift, _ in ends]))
        self.translations = lattice[kept]
        self._ends = [(np.searchsorted(kept, shift), other) for shift, other in ends]
        self._opposite = np.linalg.norm(self.translations[:, None] + self.translations, axis=-1).argmin(axis=1)

    def table(self, views: Sequence[Array]) -> Array:
        """T [translation, site × L, site × L'] in the symmetric gauge, from each site's view [bond, L, L']."""
        n = views[0].shape[-1]
        blocks = np.zeros((len(self.translations), len(views), len(views), n, n), dtype=views[0].dtype)
        for site, (view, (shift, other)) in enumerate(zip(views, self._ends, strict=True)):
            blocks[shift, site, other] = view
        mean = (blocks + blocks[self._opposite].transpose(0, 2, 1, 4, 3)) / 2
        return symmetric_gauge(mean).swapaxes(2, 3).reshape(len(mean), len(views) * n, -1)


@dataclass(frozen=True, eq=False)
class Surroundings:
    """Of a site in a stack: its `cluster` as above, once turned by `turn`, and the `atoms` of it that are `bonded`."""

    cluster: Array
    turn: Array
    bonded: Array
    atoms: Atoms

    @classmethod
    def of(cls, place: Place, site: int, extent: float, reach: float) -> "Surroundings":
        """Many clusters are images of each other, in the plane's mirror or by inversion. Turning each to a standard
        one of its four images lets them share one solution."""
        atoms = place.atoms(site, extent * place.yardstick)
        mirror = np.eye(3) - 2 * np.outer(place.net.normal, place.net.normal)
        turns = np.array([np.eye(3), -np.eye(3), mirror, -mirror])
        radii = atoms.radii / place.radius
        images = [np.column_stack([atoms.vectors @ turn / place.radius, radii, atoms.small]) for turn in turns]
        standard = min(range(len(turns)), key=lambda i: sorted(images[i].round(7).tolist()))
        bonded = place.bonded(atoms, reach)
        return cls(images[standard], turns[standard], bonded, atoms[bonded])

    def towards(self, apart: int, other: int) -> Array:
        """Which of the `atoms` are images of the site `other` of the plane that lies `apart` planes on."""
        return np.flatnonzero((self.atoms.apart == apart) & (self.atoms.site == other))


def facing(a: Surroundings, b: Surroundings, sites: tuple[int, int], apart: int) -> tuple[Array, Array]:
    """The bonds between these `sites` of two planes, as indices of the first one's `atoms`, and of the second's."""
    there = a.towards(apart, sites[1])
    back = b.towards(-apart, sites[0])
    if len(there):
        back = back[np.linalg.norm(a.atoms.vectors[there, None] + b.atoms.vectors[back], axis=-1).argmin(axis=1)]
    return there, back


def columns(cluster: bytes) -> tuple[Array, Array, Array]:
    """Of a cluster `in_order`: its positions [atom, 3], its radii [atom, 1], and which spheres are small [atom, 1]."""
    positions, radii, small = np.split(np.frombuffer(cluster).reshape(-1, 5), [3, 4], axis=1)
    return positions, radii, small > 0


def in_order(cluster: Array) -> tuple[bytes, Array]:
    """The cluster with its atoms sorted, which is the same for equal surroundings, and where each atom has gone."""
    cluster = cluster.round(9) + 0.0
    order = np.lexsort(cluster.round(6).T)
    return cluster[order].tobytes(), np.argsort(order)
