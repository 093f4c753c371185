"""How atomic spheres fill a cell, and the Coulomb sums between them."""

import numpy as np

from iec.crystal.cell import Cell
from iec.crystal.lattice import translations
from iec.units import Array

# Sphere radii: a point farther than this from every site is in empty space. The farthest are at 1.14 in bcc,
# 1.28 in fcc and 1.40 in sc, and a vacancy is at 1.6 or more.
EMPTY = 1.5


def sphere_radius(cell: Cell) -> float:
    """That of equal spheres which fill the cell, in units of a."""
    return float((3 * cell.volume / (4 * np.pi * len(cell))) ** (1 / 3))


def madelung(cell: Cell) -> Array:
    """Σ' 1/|R| between the sublattices as [site, site], in units of 1/a, by Ewald's sum."""
    from scipy.special import erfc

    split = np.sqrt(np.pi) / cell.volume ** (1 / 3)
    apart = cell.positions[:, None] - cell.positions
    lattice = translations(cell.vectors, 6 / split + np.linalg.norm(apart, axis=-1).max())
    distance = np.linalg.norm(apart[:, :, None] + lattice, axis=-1)
    near = np.where(distance > 1e-9, erfc(split * distance) / np.maximum(distance, 1e-9), -2 * split / np.sqrt(np.pi))
    g = 2 * np.pi * translations(cell.reciprocal, 6 * split / np.pi)[1:]
    squares = (g * g).sum(axis=1)
    far = 4 * np.pi * np.cos(apart @ g.T) @ (np.exp(-squares / (4 * split**2)) / squares)
    return near.sum(axis=-1) + (far - np.pi / split**2) / cell.volume
