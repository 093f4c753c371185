"""The items of an adaptive average. A *lot* names some cells of the zone, and whoever does it finds their points.

So the rank that keeps the books handles no points, and receives only a few sums for each lot.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from iec.crystal.mesh import Mesh, NestedMeshes, centred_mesh
from iec.parallel.team import chunks
from iec.quadrature.patches import Patches
from iec.quadrature.terms import Term
from iec.units import Array

# About the divisions of the k∥ map, up to which values are kept point by point: 128 on a square zone, and 72 on a
# hexagonal one. With very many outputs that would take too much memory, and it is 64 or 72.
_MAP_SIZE = 110
_SMALL_MAP = 64
_MANY_OUTPUTS = 400
_LOTS_IN_A_ROUND = 2048  # so that a thousand ranks have two each. It must not depend on the ranks, or the sums would
_MOST_BATCHES = 32  # in a lot, which then takes about half a second


class Piece(NamedTuple):
    """The points that a `level` adds in these `cells`, or in one `strip` of so many. There are about `points`."""

    level: int
    cells: Array
    points: float
    strip: int = 0
    strips: int = 1


class Lot(NamedTuple):
    term: int
    pieces: list[Piece]


class Sums(NamedTuple):
    """Of some `points` of a level: their sums in the `touched` patches, and any `values` for `rows` of the map."""

    level: int
    points: int
    touched: Array
    sums: Array
    rows: Array | None
    values: Array | None


def pieces(meshes: NestedMeshes, patches: Patches, old: Array, new: Array) -> list[Piece]:
    """For each level, all the cells that the patches need to rise from the `old` levels to the `new`."""
    found = []
    rising = new > old
    for level in range(old[rising].min() + 1, new[rising].max() + 1) if rising.any() else ():
        cells = np.flatnonzero(patches.cells(new >= level) & ~patches.cells(old >= level))
        if len(cells):
            found.append(Piece(level, cells, float(_points(meshes, patches, level, cells).sum())))
    return found


def _points(meshes: NestedMeshes, patches: Patches, level: int, cells: Array) -> Array:
    added = meshes.count(level) - (level > 0) * meshes.count(level - 1)
    return np.asarray(added / patches.size**2 * patches.inequivalent[cells])


@dataclass(frozen=True)
class Sampler:
    """Does lots. An integrand is called with about a `batch` of points at a time."""

    meshes: NestedMeshes
    terms: Sequence[Term]
    patches: Sequence[Patches]
    batch: int
    outputs: int = 1

    @cached_property
    def map_level(self) -> int:
        """The full grid nearest to `_MAP_SIZE`. Level 0 is 8×8, and two levels multiply the divisions by `ratio`."""
        return self._level_near(_MAP_SIZE if self.outputs < _MANY_OUTPUTS else _SMALL_MAP)

    @cached_property
    def judged_size(self) -> int:
        """The divisions of the finest grid on which the size of an integrand is taken, whatever the map."""
        return self.meshes.size(self._level_near(_SMALL_MAP))

    def _level_near(self, size: int) -> int:
        return 2 * round(np.log(size / 8) / np.log(self.meshes.ratio))

    @cached_property
    def map(self) -> Mesh:
        return centred_mesh(self.meshes.size(self.map_level), self.meshes.group)

    @cached_property
    def map_rows(self) -> Array:
        """The map's point that stands for each of the whole grid."""
        return self.map.unfold(np.arange(len(self.map)), self.meshes.group)

    @cached_property
    def shown(self) -> list[tuple[Mesh, Array]]:
        """The meshes on which the map may be given, the coarser first, each with its points' rows in the `map`."""
        meshes = [centred_mesh(size, self.meshes.group) for size in sorted({self.judged_size, self.map.size})]
        return [(mesh, self.map_rows[tuple(mesh.index.T * (self.map.size // mesh.size))]) for mesh in meshes]

    def lots(self, needs: Sequence[list[Piece]]) -> list[Lot]:
        """The pieces of each term, cut or joined to about one size."""
        total = sum(piece.points for need in needs for piece in need)
        size = float(np.clip(total / _LOTS_IN_A_ROUND, self.batch, _MOST_BATCHES * self.batch))
        lots = []
        for term, need in enumerate(needs):
            if small := [piece for piece in need if piece.points < size / 2]:
                lots.append(Lot(term, small))
            large = [piece for piece in need if piece.points >= size / 2]
            lots += [Lot(term, [part]) for piece in large for part in self._cut(self.patches[term], piece, size)]
        return lots

    def _cut(self, patches: Patches, piece: Piece, size: float) -> list[Piece]:
        points = _points(self.meshes, patches, piece.level, piece.cells)
        full = points > size
        parts = []
        for index in np.flatnonzero(full):
            strips = math.ceil(points[index] / size)
            cell = piece.cells[index : index + 1]
            parts += [Piece(piece.level, cell, points[index] / strips, strip, strips) for strip in range(strips)]
        cells = piece.cells[~full]
        running = np.cumsum(points[~full])
        if len(cells):
            count = max(1, round(running[-1] / size))
            ends = np.searchsorted(running, running[-1] * np.arange(1, count) / count)
            parts += [Piece(piece.level, part, running[-1] / count) for part in np.split(cells, ends) if len(part)]
        return parts

    def __call__(self, lot: Lot) -> list[Sums]:
        patches = self.patches[lot.term]
        meshes = []
        for level, cells, _, strip, strips in lot.pieces:
            meshes.append(self.meshes.added(level, *patches.points(cells, self.meshes.size(level), strip, strips)))
        k = np.concatenate([mesh.fractional for mesh in meshes]) @ self.meshes.net.reciprocal
        if not len(k):
            return []
        values = np.concatenate([self.terms[lot.term].integrand(k[part]) for part in chunks(len(k), 2 * self.batch)])
        by_piece = np.split(values, np.cumsum([len(mesh) for mesh in meshes[:-1]]))
        found = zip(lot.pieces, meshes, by_piece, strict=True)
        return [self._sums(patches, piece.level, mesh, values) for piece, mesh, values in found if len(mesh)]

    def _sums(self, patches: Patches, level: int, mesh: Mesh, values: Array) -> Sums:
        if level > self.map_level:
            return Sums(level, len(mesh), *patches.sums(mesh, values), None, None)
        rows = self.map_rows[tuple(mesh.index.T * (self.map.size // mesh.size))]
        return Sums(level, len(mesh), *patches.sums(mesh, values), rows, values)
