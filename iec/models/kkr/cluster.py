"""The reference system, solved on a cluster: hard spheres, at which every wave of l ≤ 3 vanishes.

A *screened wave* is a free wave that is Y_L on the hard sphere of the central site, and zero on all the others. It
cannot travel far between them. Its *slopes* a ∂ψ/∂r on the spheres are the screened structure constants
(Andersen, Jepsen and Krier 1994). With 𝒢 the free Green's function between the spheres' surfaces, they are

    S = a j′/j + 𝒢⁻¹        𝒢 = −iκ √(a a′) [j h δ + j B j]

where each j and h is taken at its own sphere's radius a, and B is the `Expansion`.
"""

import itertools

import numpy as np

from iec.crystal.harmonics import DEGREE, representation
from iec.models.kkr.free import Expansion, outgoing, regular, wave_number
from iec.units import Array

_SAME = 1e-6  # sphere radii
_NEAREST = 14  # neighbours, from which mirrors are guessed: all of a metal's first shell


class Cluster:
    """Hard spheres of `radii` [site, l] at `positions` [site, 3], one of them at the origin. A radius of zero stands
    for a wave that does not scatter.

    Up to three mirrors at right angles split the waves by their parities. Each class is solved on the sites of one
    octant alone, which for a cubic crystal is 60 times less work.
    """

    def __init__(self, positions: Array, radii: Array) -> None:
        orbitals = radii.shape[1] ** 2
        axes, mirrors = _mirror_axes(positions, radii.sum(axis=1))
        positions = positions @ axes.T
        flips = np.array([(*signs, *[1] * (3 - mirrors)) for signs in itertools.product((1, -1), repeat=mirrors)])
        self._scatters = radii[:, DEGREE[:orbitals]] > 0
        self.radii = np.where(radii > 0, radii, radii[:, :1])
        self.orbitals = orbitals
        self._turn = representation(axes, orbitals)
        self._parities = np.einsum("gii->gi", representation(flips[:, None] * np.eye(3), orbitals)).round()
        self._own = np.flatnonzero(np.all(positions[:, :mirrors] > -_SAME, axis=1))
        self._centre = int(np.linalg.norm(positions[self._own], axis=1).argmin())
        moved = flips[:, None] * positions[self._own]
        self._images = np.linalg.norm(moved[:, :, None] - positions, axis=-1).argmin(axis=-1)  # [mirror image, site]

        bonds = (positions - positions[self._own, None]).reshape(-1, 3)
        self._itself = np.linalg.norm(bonds, axis=1) < _SAME
        bonds[self._itself] = 1  # any length: these blocks are overwritten
        # Most bonds recur. Their bytes sort many times faster than their rows do.
        _, distinct, which = np.unique((bonds.round(7) + 0.0).view("V24"), return_index=True, return_inverse=True)
        self._expansion = Expansion(bonds[distinct], orbitals)
        self._which = which.ravel()

    def slopes(self, kinetic: complex) -> Array:
        """S [site, L, L′] from the central site to each site, at the energy κ²."""
        kappa = complex(wave_number(kinetic))
        degree = DEGREE[: self.orbitals]
        j, j_slope = (values[:, degree] for values in regular(kappa * self.radii))
        h = outgoing(kappa * self.radii)[0][:, degree]
        own = self._own

        blocks = self._expansion(kappa)[self._which]
        blocks[self._itself] = (h / j)[own, :, None] * np.eye(self.orbitals)
        # 𝒢 is this matrix between two diagonal factors, which are put in afterwards.
        columns = self._central_columns(blocks.reshape(len(own), -1, self.orbitals, self.orbitals))
        factor = np.sqrt(self.radii[:, degree]) * j
        centre = own[self._centre]
        slopes = 1j / kappa * columns / factor[:, :, None] / factor[centre]
        slopes[centre] += np.diag((j_slope / j * self._scatters)[centre])
        return np.asarray(self._turn.T @ slopes.swapaxes(1, 2) @ self._turn)

    def _central_columns(self, blocks: Array) -> Array:
        """Of the inverse of a matrix with the mirrors' symmetry, given its rows for one octant [site, site, L, L′]."""
        n = self.orbitals
        columns = np.zeros((blocks.shape[1], n, n), dtype=complex)
        stays = self._images == self._own  # a site that lies on a mirror is its own image
        classes, which = np.unique(self._parities.T, axis=0, return_inverse=True)
        by_image = blocks[:, self._images].transpose(1, 0, 3, 2, 4) * self._parities[:, None, None, None]
        by_image /= stays.sum(axis=0)[:, None]
        for number, character in enumerate(classes):
            sources = np.flatnonzero(which.ravel() == number)
            signs = character[:, None] * self._parities  # what each image does to an orbital's amplitude
            kept = np.flatnonzero(~np.any(stays[:, :, None] & (signs[:, None] < 0), axis=0) & self._scatters[self._own])
            folded = np.tensordot(character, by_image, axes=1)
            matrix = folded.reshape(len(folded) * n, -1)[np.ix_(kept, kept)]
            amplitudes = np.zeros((len(folded) * n, len(sources)), dtype=complex)
            amplitudes[kept] = np.linalg.solve(matrix, np.equal.outer(kept, self._centre * n + sources) + 0j)
            for images, sign in zip(self._images, signs, strict=True):
                columns[np.ix_(images, np.arange(n), sources)] = sign[:, None] * amplitudes.reshape(len(folded), n, -1)
        return columns


def _mirror_axes(positions: Array, radii: Array) -> tuple[Array, int]:
    """Orthonormal axes as rows, and how many of the first ones are normals of the cluster's mirrors.

    A mirror that does not leave all the nearest neighbours alone swaps two of them, and is normal to their difference.
    """
    near = positions[np.argsort(np.linalg.norm(positions, axis=1), kind="stable")[1 : 1 + _NEAREST]]
    guesses = np.array([a - b for a, b in itertools.combinations(near, 2) if abs(a @ a - b @ b) < _SAME]).reshape(-1, 3)
    guesses /= np.linalg.norm(guesses, axis=1, keepdims=True)
    spheres = np.column_stack([positions, radii])

    def is_mirror(normal: Array) -> bool:
        images = np.column_stack([positions - 2 * np.outer(positions @ normal, normal), radii])
        return bool(np.abs(images[:, None] - spheres).max(axis=-1).min(axis=1).max() < _SAME)

    normals: list[Array] = []
    for guess in guesses:
        if all(abs(guess @ normal) < _SAME for normal in normals) and is_mirror(guess):
            normals.append(guess)
    if not normals:
        return np.eye(3), 0
    return np.linalg.qr(np.transpose(normals), mode="complete")[0].T, len(normals)
