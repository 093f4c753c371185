"""The two-dimensional lattice that all planes of a stack share, and its zone."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from iec.crystal.lattice import translations
from iec.units import Array


@dataclass(frozen=True, eq=False)
class Net:
    """The rows of `basis` span it, and those of `axes` are orthonormal in its plane.

    `rotations` [operation, 3, 3] map every site of the stack onto itself, or onto its twin in the same plane.
    """

    basis: Array
    axes: Array
    rotations: Array

    @cached_property
    def normal(self) -> Array:
        return np.cross(*self.axes)

    @cached_property
    def area(self) -> float:
        return float(np.linalg.norm(np.cross(*self.basis)))

    @cached_property
    def reciprocal(self) -> Array:
        """The rows that turn fractional zone coordinates into a Cartesian k∥."""
        return np.linalg.pinv(self.basis).T

    @cached_property
    def zone_group(self) -> Array:
        """`rotations` and time reversal, as integer matrices that multiply fractional k∥ from the right."""
        return np.unique(np.concatenate([self.point_group, -self.point_group]), axis=0)

    @cached_property
    def point_group(self) -> Array:
        """The same without time reversal, which a current does not have."""
        return np.unique(np.rint(self.reciprocal @ self.rotations @ self.basis.T).astype(int), axis=0)

    def holds(self, vectors: Array) -> Array:
        """Whether each of `vectors` [..., 3] is a lattice vector, but for its height."""
        fractional = vectors @ self.reciprocal.T
        return np.asarray(np.abs(fractional - np.rint(fractional)).max(axis=-1) < 1e-6)

    def in_plane(self, k: Array) -> Array:
        """The part of vectors [..., 3] that lies in the planes."""
        return k - np.multiply.outer(k @ self.normal, self.normal)

    def first_zone(self, k: Array) -> Array:
        """The shortest equivalents of Cartesian k∥ [..., 3]."""
        k = k - np.rint(k @ self.basis.T) @ self.reciprocal
        shifts = translations(self.reciprocal, 1.5 * np.linalg.norm(self.reciprocal, axis=1).max())
        distances = np.linalg.norm(k[..., None, :] - shifts, axis=-1).round(9)
        return k - shifts[distances.argmin(axis=-1)]
