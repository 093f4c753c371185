"""A periodic cell in three dimensions, its symmetry, and meshes on its Brillouin zone."""

import warnings
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from iec.crystal.lattice import PRIMITIVE
from iec.units import Array

_PRECISION = 1e-4


@dataclass(frozen=True, eq=False)
class Cell:
    """Rows of `vectors` span the lattice; `positions` are Cartesian. Sites of equal `kinds` are alike."""

    vectors: Array
    positions: Array
    kinds: tuple[int, ...]

    @staticmethod
    def bravais(lattice: str) -> "Cell":
        return Cell(PRIMITIVE[lattice], np.zeros((1, 3)), (0,))

    def __len__(self) -> int:
        return len(self.kinds)

    @property
    def volume(self) -> float:
        return float(abs(np.linalg.det(self.vectors)))

    @cached_property
    def reciprocal(self) -> Array:
        return np.linalg.inv(self.vectors).T

    @cached_property
    def symmetry(self) -> tuple[Array, Array]:
        """Cartesian rotations [operation, 3, 3], and the site that each operation takes each site to."""
        import spglib

        fractional = self.positions @ self.reciprocal.T
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", DeprecationWarning)
            found = spglib.get_symmetry((self.vectors, fractional, self.kinds), symprec=_PRECISION)
        moved = fractional @ found["rotations"].swapaxes(1, 2) + found["translations"][:, None]
        apart = moved[:, :, None] - fractional
        images = np.linalg.norm(apart - np.rint(apart), axis=-1).argmin(axis=-1)
        return self.vectors.T @ found["rotations"] @ self.reciprocal, images

    def divisions(self, density: float) -> tuple[int, ...]:
        """Even mesh divisions that give about `density` points along a length of 2π/a."""
        lengths = np.linalg.norm(self.reciprocal, axis=1)
        return tuple(max(2, 2 * round(density * length / 2 + 1e-6)) for length in lengths)

    def mesh(self, divisions: tuple[int, ...], rotations: Array | None = None) -> tuple[Array, Array]:
        """The irreducible points of a mesh through Γ, Cartesian, and their weights.

        The group is `rotations`, by default the cell's own, with time reversal.
        """
        import spglib

        rotations = self.symmetry[0] if rotations is None else rotations
        direct = np.unique(np.rint(self.reciprocal @ rotations @ self.vectors.T).astype("intc"), axis=0)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", DeprecationWarning)
            images, grid = spglib.get_stabilized_reciprocal_mesh(divisions, direct, is_dense=True)
        first, counts = np.unique(images, return_counts=True)
        return grid[first] / divisions @ self.reciprocal, counts / len(images)
