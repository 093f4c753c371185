"""The CPA in a periodic crystal, and its occupied states by an integral around them in the complex plane."""

from collections.abc import Callable, Sequence

import numpy as np

from iec.crystal.harmonics import symmetriser
from iec.green.alloy import Alloy, solve_cavities
from iec.green.bulk import Bulk
from iec.kernels import tuned
from iec.parallel.team import Team, chunks
from iec.units import Array

_POINTS = 10
SMEARING = 0.28  # Ry, over the density of k points: how near the real axis a mesh converges


def bulk_cavities(bulk: Bulk, sites: Sequence[Alloy], z: complex, density: float) -> Array:
    """Ω as [site, spin, orbital, orbital], on a mesh of `density` points per 2π/a."""
    cell, n = bulk.cell, sites[0].virtual.centre.shape[1]
    k, weight = cell.mesh(cell.divisions(density))
    symmetrise, found = symmetriser(*cell.symmetry, n), []
    for spin in range(1 + bulk.atom.magnetic):
        found.append(solve_cavities(sites, z, spin, local_green(-bulk.coupling(k, spin), weight, n, symmetrise)))
    return np.stack([found[0], found[-1]], axis=1)


def local_green(rest: Array, weight: Array, n: int, symmetrise: Callable[[Array], Array]) -> Callable[[Array], Array]:
    """The map from site terms to site Green's functions, where `rest` [k, ...] is M without those terms."""
    sites = np.arange(rest.shape[-1] // n)

    def green(terms: Array) -> Array:
        diagonal = np.zeros((len(sites), n, len(sites), n), dtype=complex)
        diagonal[sites, :, sites] = terms
        total = sum(
            np.tensordot(weight[part], tuned.inverse(rest[part] + diagonal.reshape(rest.shape[1:])), axes=1)
            for part in chunks(len(rest), max(4, 40_000 // rest[0].size))
        )
        return symmetrise(np.reshape(total, diagonal.shape)[sites, :, sites])

    return green


def filled_states(bulk: Bulk, sites: Sequence[Alloy], level: float, density: float, team: Team) -> Array:
    """∫ (E − level)ⁿ dos dE up to `level` for n = 0, 1, 2, and then the dos there.

    The result is [4, component, spin, orbital], with the components of all sites in a row.
    """
    lowest = min(bulk.bands(np.zeros((1, 3)), 0).min(), *(atom.centre.min() for s in sites for atom in s.atoms))
    above, dz, at_level = _contour(level - min(lowest, level) + 0.3, SMEARING / density)

    def work(offset: complex) -> Array:
        z = level + offset
        thinned = max(min(density, 6.0), density * (SMEARING / density / abs(offset)) ** 0.6)
        rows = []
        for site, cavity in zip(sites, bulk_cavities(bulk, sites, z, thinned), strict=True):
            g = np.array([site.conditional(z, spin, cavity[spin]) for spin in (0, 1)])
            rows += [[atom.physical(z, s, np.diag(g[s, c])) for s in (0, 1)] for c, atom in enumerate(site.atoms)]
        return np.array(rows)

    shape = (len(above), sum(len(site.atoms) for site in sites), 2, sites[0].virtual.centre.shape[1])
    green = team.map(f"states of {bulk.name}", work, above.tolist(), np.zeros(shape, dtype=complex), remember=False)
    return -np.tensordot([dz, dz * above, dz * above**2, at_level], green, axes=1).imag / np.pi


def _contour(depth: float, near: float) -> tuple[Array, Array, Array]:
    """Energies from the Fermi level, their weights in ∫ dz from `depth` below it, and those of a value there.

    An arc rises from below the bands and ends above the Fermi level. The last leg down to the real axis is
    extrapolated from three points on it, by Milne's rule, so that no energy is nearer than `near`.
    """
    x, w = np.polynomial.legendre.leggauss(_POINTS)
    radius, height = depth / 2, 4 * near
    scale = 2 * height / radius
    span = np.log1p(np.pi / scale)
    angle = scale * np.expm1(span * (x + 1) / 2)
    arc = radius * np.expm1(1j * angle) + 1j * height * (1 - angle / np.pi)
    along = -1j * (radius * np.exp(1j * angle) - height / np.pi) * (angle + scale) * span * w / 2
    leg = 1j * near * np.arange(1, 4)
    return np.append(arc, leg), np.append(along, -1j * near * np.array([8, -4, 8]) / 3), np.append(0 * x, [3, -3, 1])
