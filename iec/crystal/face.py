"""An unstrained crystal cut into atomic planes, in its own axes and in units of its own lattice constant."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from iec.crystal.cell import Cell
from iec.crystal.lattice import PRIMITIVE, cubic_rotations, translations
from iec.crystal.net import Net
from iec.units import Array

IDEAL_C_OVER_A = float(np.sqrt(8 / 3))
# hcp has x along a nearest neighbour and z along c. Its second site lies over the centre of a triangle.
_HEXAGONAL = np.array([[1, 0, 0], [0.5, np.sqrt(3) / 2, 0], [0, 0, IDEAL_C_OVER_A]])
_HCP_STEP = np.array([1 / 3, 1 / 3, 1 / 2]) @ _HEXAGONAL

# The two ways in which a compound is ordered on a cubic lattice, seen along [001].
ALTERNATING = "alternating"  # planes of one element and of the other: B2 on bcc, and L1₀ on fcc
ROCK_SALT = "rock salt"  # an anion on each site of fcc, and a cation in each octahedral hole
# Its anion, its cation, and an empty sphere in each of the two tetrahedral holes. Together they lie as in bcc.
_ROCK_SALT_SITES = np.array([[0, 0, 0], [2, 0, 0], [1, 1, 1], [-1, -1, -1]]) / 4


@dataclass(frozen=True)
class Face:
    """The planes of `lattice` normal to `miller`. hcp has only its basal plane, (0, 0, 1), and is ideal.

    A compound has an `order` on that lattice, and only the face (0, 0, 1).
    """

    lattice: str
    miller: tuple[int, ...]
    order: str = ""

    @cached_property
    def cell(self) -> Cell:
        if self.lattice == "hcp":
            return Cell(_HEXAGONAL, np.array([np.zeros(3), _HCP_STEP]), (0, 0))
        if self.order == ALTERNATING:
            vectors = np.vstack([self.basis, 2 * self.spacing * self.normal])
            return Cell(vectors, np.array([np.zeros(3), self.step]), (0, 1))
        if self.order == ROCK_SALT:
            return Cell(PRIMITIVE[self.lattice], _ROCK_SALT_SITES, (0, 1, 2, 2))
        return Cell.bravais(self.lattice)

    @property
    def kinds(self) -> tuple[tuple[int, ...], ...]:
        """For each kind of plane, the sites of the `cell` that it holds. Of equivalent sites, the first is named."""
        return {"": ((0,),), ALTERNATING: ((0,), (1,)), ROCK_SALT: ((0, 1), (2, 2))}[self.order]

    @property
    def lopsided(self) -> bool:
        """Whether its sites are no centres of inversion, as in hcp."""
        return self.lattice == "hcp"

    @property
    def period(self) -> int:
        """The number of planes after which the crystal repeats, but for a translation. Empty ones count."""
        return 2 if self.lopsided else len(self.kinds)

    @cached_property
    def normal(self) -> Array:
        return np.array(self.miller) / np.linalg.norm(self.miller)

    @cached_property
    def basis(self) -> Array:
        """The two shortest independent translations within a plane, as rows."""
        if self.lattice == "hcp":
            return _HEXAGONAL[:2]
        vectors = translations(PRIMITIVE[self.lattice], 2.0)[1:]
        flat = vectors[np.abs(vectors @ self.normal) < 1e-9]
        return np.array([flat[0], next(v for v in flat if np.cross(flat[0], v) @ self.normal > 1e-9)])

    @property
    def translation(self) -> float:
        """The length of the shortest."""
        return float(np.linalg.norm(self.basis[0]))

    @cached_property
    def area(self) -> float:
        """Of the primitive cell of a plane."""
        return float(np.linalg.norm(np.cross(*self.basis)))

    @cached_property
    def spacing(self) -> float:
        """Between planes of atoms."""
        if self.order:
            return Face(self.lattice, self.miller).spacing
        return self.cell.volume / self.period / self.area

    @cached_property
    def step(self) -> Array:
        """A shortest vector from a plane to the next: its height, and its offset. In hcp the offset alternates."""
        if self.lattice == "hcp":
            return _HCP_STEP
        vectors = translations(PRIMITIVE[self.lattice], 2.0)
        return vectors[self.planes_apart(vectors) == 1][0]

    @cached_property
    def net(self) -> Net:
        """With the symmetry of a stack that is this crystal throughout. On (001) its axes are the cube's x and y."""
        first = np.array([1, 0, 0] if self.miller == (0, 0, 1) else [1, -1, 0], dtype=float)
        first /= np.linalg.norm(first)
        axes = np.array([first, np.cross(self.normal, first)])
        operations = _triangle_rotations() if self.lattice == "hcp" else cubic_rotations()
        return Net(self.basis, axes, np.array([r for r in operations if np.allclose(r @ self.normal, self.normal)]))

    def planes_apart(self, vectors: Array) -> Array:
        return np.rint(vectors @ self.normal / self.spacing).astype(int)

    def distortion(self, other: "Face") -> float:
        """How far its planes are from the shape of the `other`'s: the ratio of the principal stretches, less 1."""
        mine = self.basis @ self.net.axes.T
        theirs = other.basis @ other.net.axes.T
        sheared = [theirs + np.outer([0, n], theirs[0]) for n in (-1, 0, 1)]  # the second vector may lean either way
        return float(min(np.linalg.cond(np.linalg.solve(mine, basis)) for basis in sheared)) - 1


def _triangle_rotations() -> Array:
    """The thirds of a turn about z, and the three mirrors that hold z and bisect nearest neighbours."""
    angles = 2 * np.pi / 3 * np.arange(3)
    turns = np.array([[[c, -s, 0], [s, c, 0], [0, 0, 1]] for c, s in zip(np.cos(angles), np.sin(angles), strict=True)])
    return np.concatenate([turns, turns @ np.diag([-1, 1, 1])])
