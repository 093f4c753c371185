"""The geometry of one layer: a crystal, strained to fit the planes of the spacer."""

import itertools
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from iec.crystal.cell import Cell
from iec.crystal.face import ROCK_SALT, Face
from iec.crystal.lattice import shortest_basis, translations
from iec.units import Array


@dataclass(frozen=True)
class Crystal:
    """The crystal of `face`, with its planes scaled to those of the `host`, which have the same shape.

    The host is the spacer's face. Its axes are the stack's, and its lattice constant a is the unit of length.
    """

    face: Face
    host: Face
    spacing: float

    @cached_property
    def scale(self) -> float:
        """Its own lattice constant along the planes."""
        return round(self.host.translation / self.face.translation, 12)

    @property
    def salt(self) -> bool:
        return self.face.order == ROCK_SALT

    @property
    def rise(self) -> float:
        """From one plane to the next, if those of empty spheres count."""
        return self.spacing / 2 if self.salt else self.spacing

    @cached_property
    def radius(self) -> float:
        """Of the equal spheres that fill it."""
        return self.radius_in(self.rise)

    def radius_in(self, thickness: float) -> float:
        """Of the spheres of one plane, if they are to fill a slab of this thickness."""
        return float(np.cbrt(3 * self.host.area * thickness / (4 * np.pi * len(self.face.kinds[0]))))

    @cached_property
    def stretch(self) -> Array:
        """The matrix that strains the crystal along the normal, in its own axes."""
        ratio = round(self.spacing / (self.scale * self.face.spacing), 9)
        return np.eye(3) + (ratio - 1) * np.outer(self.face.normal, self.face.normal)

    @cached_property
    def cell(self) -> Cell:
        """In its own axes, and in units of its own lattice constant."""
        ideal = self.face.cell
        if np.array_equal(self.stretch, np.eye(3)):
            return ideal
        vectors = ideal.vectors @ self.stretch
        if self.face.period == 1:
            # Meshes follow the reciprocal basis. With the shortest, fcc keeps its own if written as stretched bcc.
            vectors = np.linalg.inv(shortest_basis(np.linalg.inv(vectors).T)).T
        return Cell(vectors, ideal.positions @ self.stretch, ideal.kinds)

    @cached_property
    def _fits(self) -> list[Array]:
        """The rotations from its own axes to the stack's that lay its planes on the host's, the smallest first."""
        own = np.vstack([self.scale * self.face.basis, self.face.normal])
        vectors = translations(self.host.basis, 1.001 * np.linalg.norm(self.host.basis, axis=1).max())
        maps = [np.linalg.solve(own, [*pair, self.host.normal]).T for pair in itertools.permutations(vectors, 2)]
        fits = [r for r in maps if np.allclose(r @ r.T, np.eye(3), atol=1e-6) and np.linalg.det(r) > 0]
        return sorted(fits, key=lambda rotation: -round(np.trace(rotation), 6))

    def _offset(self, rotation: Array) -> Array:
        return self.host.net.in_plane(self.scale * rotation @ self.face.step)

    @cached_property
    def offset(self) -> Array:
        """From a plane's site to a hollow, where the next plane's lies. Of two kinds of hollow, it is the host's."""
        offsets = [self._offset(rotation) for rotation in self._fits]
        return next((offset for offset in offsets if self.host.net.holds(offset - self.host.step)), offsets[0])

    def frame(self, sense: int = 1) -> Array:
        """The rotation from its own axes to the stack's, when each plane is moved by `sense` times the `offset`."""
        return next(r for r in self._fits if self.host.net.holds(self._offset(r) - sense * self.offset))


@dataclass(frozen=True)
class Stratum:
    """A layer of a side. `planes` is None for the outermost, and `distance` is to the next layer inwards.

    If it is `faulted`, its innermost plane takes the other of the two kinds of hollow.
    """

    crystal: Crystal
    planes: int | None
    distance: float
    faulted: bool = False
