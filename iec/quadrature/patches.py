"""A smooth partition of the zone, so that each part may have its own mesh.

The parts are cubic B-splines on a periodic grid, and those related by symmetry are merged. They add up
to 1, and are smooth enough that the trapezoid rule keeps its fast convergence on each of them:

    w_ij(k) = B(size k₁ − i) B(size k₂ − j)        Σ_ij w_ij = 1        ⟨f⟩ = Σ_ij ⟨w_ij f⟩

with k in fractional coordinates. B is four cells wide, and has two continuous derivatives.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from iec.crystal.mesh import Mesh, centred_mesh
from iec.units import Array

# The knots whose splines are not zero in the cell between knots 0 and 1.
_OFFSETS = np.arange(-1, 3)
# Those four splines at a fraction t of the cell, as Σ_n _SPLINE[n, knot] tⁿ. The first is (1 − t)³/6.
_SPLINE = np.array([[1, 4, 1, 0], [-3, 0, 3, 0], [3, -6, 3, 0], [-1, 3, -3, 1]]) / 6

# Noise spread over the zone, against the root sum of squares of its overlapping parts. Their variances add up to
# ⟨Σ w²⟩ = (∫ B²)² of the whole, and ∫ B² = 151/315.
OVERLAP = 315 / 151

# A point in each of the four triangles into which the diagonals cut a cell. Symmetry maps triangles into cells.
_TRIANGLES = np.array([[0.5, 0.2], [0.5, 0.8], [0.2, 0.5], [0.8, 0.5]])


@dataclass(frozen=True, eq=False)
class Patches:
    """The partition on a size×size grid."""

    size: int
    group: Array

    @cached_property
    def _centres(self) -> Mesh:
        return centred_mesh(self.size, self.group)

    @cached_property
    def _labels(self) -> Array:
        """The patch [size, size] to which each knot's spline belongs."""
        return self._centres.unfold(np.arange(len(self)), self.group)

    @cached_property
    def _views(self) -> Array:
        """The operations under which the splines look different. One that only swaps or flips axes adds nothing."""
        square = self.group[np.abs(self.group).sum(axis=(1, 2)) == 2]
        classes = {min(tuple(image.ravel()) for image in operation @ square): operation for operation in self.group}
        return np.array(list(classes.values()))

    def __len__(self) -> int:
        return len(self._centres)

    @property
    def area(self) -> Array:
        """Each patch's share of the zone."""
        return self._centres.weight

    @cached_property
    def _image_cells(self) -> Array:
        """The cells [cell, image] into which some view takes a part of each cell."""
        corners = np.indices((self.size, self.size)).reshape(2, -1).T
        inside = (corners[:, None] + _TRIANGLES).reshape(-1, 2)
        i, j = np.moveaxis(np.floor(inside @ self._views).astype(int) % self.size, -1, 0)
        return np.asarray((i * self.size + j).T.reshape(self.size**2, -1))

    @cached_property
    def inequivalent(self) -> Array:
        """About what share of each cell's points stand for their orbits. It is zero only where none can."""
        i, j = (centred_mesh(2 * self.size, self.group).index // 2).T
        share = np.bincount(i * self.size + j, minlength=self.size**2).reshape(self.size, self.size) / 4
        around = (np.arange(self.size)[:, None] + np.arange(-1, 2)) % self.size
        beside = share[around].any(axis=1)[:, around].any(axis=2)  # such a cell may hold a sliver of the wedge
        return np.asarray(np.maximum(share, 1e-3 * beside).ravel())

    def cells(self, patches: Array) -> Array:
        """Which cells, numbered by rows, have points that the marked patches need."""
        around = (np.arange(self.size)[:, None] + _OFFSETS) % self.size
        knots = patches[self._labels]
        spread_once = knots[around].any(axis=1)  # along the first axis
        covered = spread_once[:, around].any(axis=2).ravel()
        return np.asarray(covered[self._image_cells].any(axis=1) & (self.inequivalent > 0))

    def points(self, cells: Array, size: int, strip: int = 0, strips: int = 1) -> tuple[Array, Array]:
        """The indices i and j of the points of a size×size grid in these cells, or in one strip of the rows of each."""
        side = max(1, size // self.size)
        rows = np.arange(strip * side // strips, (strip + 1) * side // strips)
        corners = np.array(np.divmod(cells, self.size))
        first = -(-corners * size // self.size)
        first = first[:, np.all(first * self.size // size == corners, axis=0)]  # a coarse grid misses most cells
        i, j = np.broadcast_arrays(first[0, :, None, None] + rows[:, None], first[1, :, None, None] + np.arange(side))
        return i.ravel(), j.ravel()

    def _images(self, mesh: Mesh) -> Array:
        """The indices [view, point, axis] of the mesh's points under each view."""
        return mesh.index @ self._views % mesh.size

    def sums(self, mesh: Mesh, values: Array) -> tuple[Array, Array]:
        """The patches that these points and their images lie in, and the sum of `values` in each."""
        cell, rest = np.divmod(self._images(mesh) * self.size, mesh.size)
        t = (rest / mesh.size)[..., None]
        # Along each axis, as [view, point, axis, knot]:
        spline = ((_SPLINE[3] * t + _SPLINE[2]) * t + _SPLINE[1]) * t + _SPLINE[0]
        knots = (cell[..., None] + _OFFSETS) % self.size
        # For the 4×4 splines around each image, as [view, point, knot, knot]:
        labels = self._labels[knots[..., 0, :, None], knots[..., 1, None, :]]
        shares = spline[..., 0, :, None] * spline[..., 1, None, :]
        # Added up by [patch, point]:
        is_touched = np.bincount(labels.ravel(), minlength=len(self)) > 0
        touched = np.flatnonzero(is_touched)
        slots = (np.cumsum(is_touched) - 1)[labels] * len(mesh) + np.arange(len(mesh))[:, None, None]
        weights = np.bincount(slots.ravel(), shares.ravel(), len(touched) * len(mesh)).reshape(len(touched), -1)
        points_per_image = mesh.multiplicity / len(self._views)
        return touched, weights @ (points_per_image[:, None] * values)
