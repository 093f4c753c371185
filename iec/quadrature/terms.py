"""What a zone average is asked to integrate, and what is known of it beforehand."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from iec.crystal.mesh import NestedMeshes
from iec.units import Array

Integrand = Callable[[Array], Array]  # Cartesian k∥ [k, 3] to values [k, output]

# A wave that lands R aside across N planes has a forerunner in the same direction, which lands R/r aside across N/r.
# These two say where to look for it, and are fitted with the constants of `estimate`.
_WITHIN_MAGNETS = 5.0  # planes, which a round trip seems to add to the spacer
_WINDOW = 4.0  # planes, the standard deviation of the thicknesses that are looked at
_LOOKS = np.array([-7.0, -5, -3, -2, -1, 0, 1, 2, 4, 6])  # unevenly, so that no period of J hides between them
_HELPERS = np.array([-5, -3, 0, 1, 2, 4, 5])  # the same, where the deck lists too few thicknesses
_ENOUGH = 3.0  # thicknesses in a window, each counted by its weight


@dataclass(frozen=True)
class Term:
    """An integrand whose waves fall as exp(−`decay` × their path), in lattice vectors. If `kinked`, not all of them do.

    `expected` guesses the mesh divisions it needs. That sets only its patches and its first mesh.
    `rounding` [output] is the r.m.s. error of its values.
    """

    integrand: Integrand
    decay: float
    expected: float
    kinked: bool = False
    rounding: Array | float = 0.0


@dataclass(frozen=True, eq=False)
class Outputs:
    """The values of an integrand: `columns` for each of the rising `planes`. Only those `asked` need converge.

    Across one plane and back is a path of `depth_per_plane` lattice vectors. Two levels refine a mesh by `ratio`.
    """

    planes: Array
    asked: Array
    columns: int
    depth_per_plane: float
    ratio: int

    @classmethod
    def around(cls, asked: Array, columns: int, depth_per_plane: float, meshes: NestedMeshes) -> "Outputs":
        """For these thicknesses, and for those of their forerunners where too few are asked for anyway."""
        centres = _centres(asked, meshes.ratio)
        lonely = centres[_presence(asked, centres) < _ENOUGH]
        spaced = np.unique(np.rint(lonely / _WINDOW)) * _WINDOW  # neighbours share their helpers
        helpers = np.maximum(spaced[:, None] + _HELPERS, 1)
        planes = np.union1d(asked, helpers)
        return cls(planes, np.isin(planes, asked), columns, depth_per_plane, meshes.ratio)

    def __len__(self) -> int:
        return len(self.planes) * self.columns

    @cached_property
    def judged(self) -> Array:
        """Which outputs are asked for."""
        return np.repeat(self.asked, self.columns)

    @cached_property
    def depth(self) -> Array:
        return np.repeat(self.planes, self.columns) * self.depth_per_plane

    @cached_property
    def forerunners(self) -> tuple[Array, Array]:
        """The outputs [look, output] in which each one's waves show two levels earlier, and their weights."""
        centres = _centres(self.planes, self.ratio)
        between = (self.planes[1:] + self.planes[:-1]) / 2
        nearest = np.searchsorted(between, centres + _LOOKS[:, None])
        distance = np.abs(self.planes[nearest] - centres) / _WINDOW
        weights = np.exp((distance.min(axis=0) ** 2 - distance**2) / 2)
        weights[1:] *= nearest[1:] != nearest[:-1]
        outputs = nearest[..., None] * self.columns + np.arange(self.columns)
        return outputs.reshape(len(_LOOKS), -1), np.repeat(weights / weights.sum(axis=0), self.columns, axis=1)


def _centres(planes: Array, ratio: int) -> Array:
    return np.maximum((planes + _WITHIN_MAGNETS) / ratio - _WITHIN_MAGNETS, 1)


def _presence(planes: Array, centres: Array) -> Array:
    """How many whole numbers near each centre have one of the `planes` beside them, each counted by its weight."""
    offsets = np.arange(-2 * _WINDOW, 2 * _WINDOW + 1)
    listed = np.isin(np.rint(centres)[:, None] + offsets, np.rint(planes))
    return np.asarray(listed @ np.exp(-((offsets / _WINDOW) ** 2) / 2))
