"""The Coulomb potential of planes of atomic spheres, each with a charge and a dipole along the normal.

Charges are counted in electrons, and a potential is an electron's energy in Ry. Lengths are in bohr. Far from a plane
of charges q, one to each area A, the potential falls as −4πq|z|/A. So neutral planes whose total dipole is
P = Σ (q z + d) leave a step of 8πP/A from the left to the right.

Without the dipoles d, a sphere's charge would sit at its centre. In the first empty sphere outside a metal it lies far
from there, and the work function would be too large by several eV (Skriver and Rosengaard 1991).
"""

import numpy as np

from iec.crystal.lattice import translations
from iec.units import Array

_TERMS = 6.0  # Ewald's sums end where their terms have fallen to exp(−_TERMS²)
_ARM = 1e-3  # bohr, of the pair of charges that stands for a dipole


def lattice_sum(basis: Array, apart: Array) -> Array:
    """Σ 1/|r − R| over the lattice of the planes, at the points `apart` [..., 3] from one of its sites.

    The site itself is left out. So is the infinite constant of a charged plane. The sum is split by Ewald's method,
    in its form for two dimensions (Parry 1975).
    """
    from scipy.special import erf, erfc, erfcx

    normal = np.cross(*basis)
    area = float(np.linalg.norm(normal))
    reciprocal = np.linalg.pinv(basis).T
    apart = apart - np.rint(apart @ reciprocal.T) @ basis
    z = np.abs(apart @ normal / area)
    split = np.sqrt(np.pi / area)

    lattice = translations(basis, _TERMS / split + np.linalg.norm(basis, axis=1).sum())
    distance = np.linalg.norm(apart[..., None, :] + lattice, axis=-1)
    near = np.where(distance > 1e-9, erfc(split * distance) / np.maximum(distance, 1e-9), -2 * split / np.sqrt(np.pi))

    vectors = 2 * np.pi * translations(reciprocal, _TERMS * split / np.pi)[1:]
    g = np.linalg.norm(vectors, axis=1)
    a = g / (2 * split)
    b = split * z[..., None]
    # exp(g z) erfc(a + b) is written with erfcx, so that neither factor overflows.
    profile = erfcx(a + b) * np.exp(-a * a - b * b) + np.exp(-2 * a * b) * erfc(a - b)
    waves = np.pi / area * np.sum(np.cos(apart @ vectors.T) * profile / g, axis=-1)
    uniform = -2 * np.pi / area * (z * erf(split * z) + np.exp(-((split * z) ** 2)) / (split * np.sqrt(np.pi)))
    return np.asarray(near.sum(axis=-1) + waves + uniform)


def plane_potentials(basis: Array, positions: Array, normal: Array) -> tuple[Array, Array]:
    """At the site of each plane [plane, plane]: per electron on each plane, and per unit dipole there."""
    apart = positions[:, None] - positions
    of_charges = 2 * lattice_sum(basis, apart)
    of_dipoles = (
        2 * (lattice_sum(basis, apart - _ARM * normal) - lattice_sum(basis, apart + _ARM * normal)) / (2 * _ARM)
    )
    return of_charges, of_dipoles
