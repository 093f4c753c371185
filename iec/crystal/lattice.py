"""The three cubic Bravais lattices."""

import functools
import itertools

import numpy as np

from iec.units import Array

PRIMITIVE: dict[str, Array] = {
    "sc": np.eye(3),
    "fcc": np.array([[0, 1, 1], [1, 0, 1], [1, 1, 0]]) / 2,
    "bcc": np.array([[-1, 1, 1], [1, -1, 1], [1, 1, -1]]) / 2,
}


@functools.cache
def cubic_rotations() -> Array:
    """The 48 operations of the cube as [operation, 3, 3], the identity first."""
    signs = list(itertools.product((1, -1), repeat=3))
    return np.array([np.eye(3)[list(p)] * s for p in itertools.permutations(range(3)) for s in signs])


def translations(basis: Array, radius: float) -> Array:
    """All lattice vectors no longer than `radius`, shortest first. The rows of `basis` span the lattice."""
    extent = np.ceil(radius * np.linalg.norm(np.linalg.pinv(basis), axis=0) + 1e-9).astype(int)
    grid = np.meshgrid(*(np.arange(n, -n - 1, -1) for n in extent), indexing="ij")
    vectors = np.stack(grid, axis=-1).reshape(-1, len(basis)) @ basis
    lengths = np.linalg.norm(vectors, axis=1).round(9)
    order = np.argsort(lengths, kind="stable")
    return vectors[order[lengths[order] <= radius + 1e-9]]


def neighbours(lattice: str, shells: int) -> tuple[Array, Array]:
    """The vectors to the first `shells` shells, and the shell of each. The origin is first, as shell 0."""
    vectors = translations(PRIMITIVE[lattice], np.sqrt(2 * shells + 1))
    shell = np.unique(np.linalg.norm(vectors, axis=1).round(9), return_inverse=True)[1]
    return vectors[shell <= shells], shell[shell <= shells]
