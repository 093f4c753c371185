"""A lattice cut into identical atomic planes."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from iec.crystal.lattice import PRIMITIVE, cubic_rotations, translations
from iec.units import Array


@dataclass(frozen=True)
class Face:
    """The planes of `lattice` normal to `miller`. Each is the one before, moved by a height and an offset."""

    lattice: str
    miller: tuple[int, ...]

    @cached_property
    def normal(self) -> Array:
        return np.array(self.miller) / np.linalg.norm(self.miller)

    @cached_property
    def basis(self) -> Array:
        """The two shortest independent translations within a plane, as rows."""
        vectors = translations(PRIMITIVE[self.lattice], 2.0)[1:]
        flat = vectors[np.abs(vectors @ self.normal) < 1e-9]
        return np.array([flat[0], next(v for v in flat if np.cross(flat[0], v) @ self.normal > 1e-9)])

    @cached_property
    def area(self) -> float:
        """Per atom."""
        return float(np.linalg.norm(np.cross(*self.basis)))

    @cached_property
    def spacing(self) -> float:
        return float(abs(np.linalg.det(PRIMITIVE[self.lattice])) / self.area)

    @cached_property
    def step(self) -> Array:
        """A shortest translation from one plane to the next: its height along the normal, and its offset."""
        vectors = translations(PRIMITIVE[self.lattice], 2.0)
        return vectors[self.planes_apart(vectors) == 1][0]

    @cached_property
    def reciprocal(self) -> Array:
        """The rows that turn fractional zone coordinates into a Cartesian k∥."""
        return np.linalg.pinv(self.basis).T

    @cached_property
    def axes(self) -> Array:
        """Orthonormal in-plane directions, as rows. On (001) they are the cube's x and y."""
        first = np.array([1, 0, 0] if self.miller == (0, 0, 1) else [1, -1, 0], dtype=float)
        first /= np.linalg.norm(first)
        return np.array([first, np.cross(self.normal, first)])

    @cached_property
    def rotations(self) -> Array:
        """The operations that map every plane onto itself, and so are symmetries of any stack."""
        return np.array([r for r in cubic_rotations() if np.allclose(r @ self.normal, self.normal)])

    @cached_property
    def zone_group(self) -> Array:
        """`rotations` and time reversal, as integer matrices that multiply fractional k∥ from the right."""
        fractional = np.rint(self.reciprocal @ self.rotations @ self.basis.T).astype(int)
        return np.unique(np.concatenate([fractional, -fractional]), axis=0)

    def planes_apart(self, vectors: Array) -> Array:
        return np.rint(vectors @ self.normal / self.spacing).astype(int)

    def in_plane(self, k: Array) -> Array:
        """The part of vectors [..., 3] that lies in the planes."""
        return k - np.multiply.outer(k @ self.normal, self.normal)

    def first_zone(self, k: Array) -> Array:
        """The shortest equivalents of Cartesian k∥ [..., 3]."""
        k = k - np.rint(k @ self.basis.T) @ self.reciprocal
        shifts = translations(self.reciprocal, 1.5 * np.linalg.norm(self.reciprocal, axis=1).max())
        distances = np.linalg.norm(k[..., None, :] - shifts, axis=-1).round(9)
        return k - shifts[distances.argmin(axis=-1)]
