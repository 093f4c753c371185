"""A periodic cell in three dimensions, its symmetry, and meshes on its Brillouin zone."""

import warnings
from dataclasses import dataclass, field
from functools import cache, cached_property

import numpy as np

from iec.crystal.lattice import PRIMITIVE, translations
from iec.units import Array

_PRECISION = 1e-4


@dataclass(frozen=True, eq=False)
class Cell:
    """Rows of `vectors` span the lattice; `positions` are Cartesian. Sites of equal `kinds` are alike."""

    vectors: Array
    positions: Array
    kinds: tuple[int, ...]
    _meshes: dict[tuple[int, ...], tuple[Array, Array]] = field(default_factory=dict)

    @staticmethod
    @cache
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
    def nearest_distance(self) -> float:
        apart = (self.positions[:, None] - self.positions) @ self.reciprocal.T
        shifts = translations(self.vectors, 1.8 * np.linalg.norm(self.vectors, axis=1).max())
        distance = np.linalg.norm(((apart - np.rint(apart)) @ self.vectors)[..., None, :] + shifts, axis=-1)
        distance[np.arange(len(self)), np.arange(len(self)), 0] = np.inf
        return float(distance.min())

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

    def mesh(self, divisions: tuple[int, ...]) -> tuple[Array, Array]:
        """The points of a mesh through Γ that symmetry and time reversal leave, Cartesian, and their weights."""
        import spglib

        if divisions not in self._meshes:
            direct = np.unique(np.rint(self.reciprocal @ self.symmetry[0] @ self.vectors.T).astype("intc"), axis=0)
            # Only the operations that map this mesh onto itself may reduce it.
            scaled = direct * np.array(divisions) / np.array(divisions)[:, None]
            direct = direct[np.all(scaled % 1 == 0, axis=(1, 2))]
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", DeprecationWarning)
                images, grid = spglib.get_stabilized_reciprocal_mesh(divisions, direct, is_dense=True)
            first, counts = np.unique(images, return_counts=True)
            self._meshes[divisions] = grid[first] / divisions @ self.reciprocal, counts / len(images)
        return self._meshes[divisions]
