"""The CPA in a periodic crystal, and its occupied states by an integral around them in the complex plane."""

from collections.abc import Callable, Sequence

import numpy as np

from iec.crystal.harmonics import symmetriser
from iec.green.alloy import Alloy, solve_cavities
from iec.green.bulk import Bulk
from iec.kernels import tuned
from iec.parallel.team import Team, chunks
from iec.units import Array

_POINTS = 14
_NEAREST = 0.01  # radians: the scale on which the points crowd towards the Fermi level
_RESOLVED = 0.02  # Ry: further than this from the real axis, the mesh is thinned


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
    radius = (level - min(lowest, level) + 0.3) / 2
    x, w = np.polynomial.legendre.leggauss(_POINTS)
    span = np.log1p(np.pi / _NEAREST)
    angle = _NEAREST * np.expm1(span * (x + 1) / 2)
    above = np.append(radius * np.expm1(1j * angle), 0.5j * _RESOLVED)
    dz = -1j * radius * np.exp(1j * angle) * (angle + _NEAREST) * span * w / 2

    def work(offset: complex) -> Array:
        z = level + offset
        thinned = max(min(density, 6.0), density * min(1, (_RESOLVED / abs(offset)) ** 0.6))
        rows = []
        for site, cavity in zip(sites, bulk_cavities(bulk, sites, z, thinned), strict=True):
            g = np.array([site.conditional(z, spin, cavity[spin]) for spin in (0, 1)])
            rows += [[atom.physical(z, s, np.diag(g[s, c])) for s in (0, 1)] for c, atom in enumerate(site.atoms)]
        return np.array(rows)

    shape = (len(above), sum(len(site.atoms) for site in sites), 2, sites[0].virtual.centre.shape[1])
    green = team.map(f"states of {bulk.name}", work, above.tolist(), np.zeros(shape, dtype=complex), remember=False)
    moments = np.tensordot(dz * above[:-1] ** np.arange(3)[:, None], green[:-1], axes=1)
    return -np.concatenate([moments, green[-1:]]).imag / np.pi
