"""The linear response of a ferromagnet to tilting its local axes, and to a transverse field.

With g = M⁻¹ between sites i and j, δ = D↑ − D↓ and m = √(Ḋ↑ Ḋ↓), three sums have the form

    −(1/π) Im ∫ f(E) Tr[a_i g↑_ij b_j g↓_ji] dE

With a = b = δ it gives the torque on i when the axis of j is tilted (Liechtenstein et al. 1987); with
a = m, b = δ the moment that this induces on i; with a = b = m the moment that a field on j induces. So
one perturbed sublattice j, one column of g, gives a whole column of each. They are found for all pairs at
once by a Fourier transform of g(k), which then gives every q.
"""

import itertools
from dataclasses import dataclass

import numpy as np

from iec.crystal.harmonics import DEGREE
from iec.green.bulk import Bulk
from iec.green.poles import poles_for
from iec.kernels import tuned
from iec.parallel.team import Team, chunks
from iec.units import Array

_COARSEST = 5.0  # k points per 2π/a
_FAR = 2000.0  # Ry


@dataclass(frozen=True)
class Response:
    """`pairs` [3, site, site, t₁, t₂, t₃] holds the three sums, between site i and site j in the cell t.

    The translations run over a box with the origin in its middle. `own` is −(1/π) Im ∫ f Tr δ (g↑ − g↓) on
    each site, which gives the torque on a site from its own tilt.
    """

    bulk: Bulk
    pairs: Array
    own: Array

    @property
    def translations(self) -> list[Array]:
        return [np.arange(n) - n // 2 for n in self.pairs.shape[3:]]

    def transform(self, fractions: list[Array]) -> Array:
        """Σ_t pairs exp(2πi q·t) as [3, q₁, q₂, q₃, site, site], on a grid of q in the reciprocal basis."""
        values = self.pairs
        for axis, (steps, q) in enumerate(zip(self.translations, fractions, strict=True)):
            angles = 2 * np.pi * np.outer(steps, q)
            moved = np.moveaxis(values, 3, -1)
            values = moved @ np.exp(1j * angles) if axis else moved @ np.cos(angles) + 1j * (moved @ np.sin(angles))
        return np.moveaxis(values, (1, 2), (-2, -1))

    def faded(self, radius: float) -> "Response":
        """With each pair weighted by (1 + x²) exp(−x²), where x is its length over `radius`."""
        cell = self.bulk.cell
        cells = np.stack(np.meshgrid(*self.translations, indexing="ij"), axis=-1) @ cell.vectors / radius
        pairs = self.pairs.copy()
        for i, j in np.ndindex(len(cell), len(cell)):
            x2 = ((cells + (cell.positions[j] - cell.positions[i]) / radius) ** 2).sum(axis=-1)
            pairs[:, i, j] *= (1 + x2) * np.exp(-np.minimum(x2, 100))
        return Response(self.bulk, pairs, self.own + (self.pairs[0] - pairs[0]).sum(axis=(1, 2, 3, 4)))

    def at(self, q: Array) -> Array:
        """The same at Cartesian q [point, 3], as [3, point, site, site]."""
        return np.stack([self.transform(list(x[:, None]))[:, 0, 0, 0] for x in q @ self.bulk.cell.vectors.T], axis=1)


def response(bulk: Bulk, density: float, temperature: float, team: Team) -> Response:
    """On a mesh of `density` points per 2π/a at the first pole of the Fermi function, and fewer at higher ones."""
    cell, poles = bulk.cell, poles_for(temperature, 1e-7, 0.01, 2.0)
    finest = cell.divisions(density)
    pairs, own = np.zeros((3, len(cell), len(cell), *(2 * n + 1 for n in finest))), np.zeros(len(cell))
    # Each sum is 2 k_B T Σ Re F(iy) for an F that falls as 1/z². What F = F∞ + F₁/z adds is read off far away.
    nodes = [*zip(1j * poles.y, poles.weight, strict=True), (1j * _FAR, -poles.weight.sum() + 0.5j * _FAR)]

    def work(node: tuple[complex, complex]) -> tuple[Array, Array]:
        thinned = max(min(density, _COARSEST), density * (poles.y[0] / node[0].imag) ** 0.7)
        sums, alone = _at_energy(bulk, node[0], cell.divisions(thinned))
        return (node[1] * sums).real, (node[1] * alone).real

    def add(_: tuple[complex, complex], found: tuple[Array, Array]) -> None:
        _place(bulk, found[0], pairs)
        own[...] += found[1]

    team.fold("spin response", work, nodes, [pairs, own], add)
    return Response(bulk, pairs, own)


def _at_energy(bulk: Bulk, z: complex, divisions: tuple[int, ...]) -> tuple[Array, Array]:
    """The traces [3, site, site, t₁, t₂, t₃] over the mesh's periodic cell, and that of `own`."""
    from scipy.fft import fftn

    cell, atom, sites = bulk.cell, bulk.atom, len(bulk.cell)
    size = atom.centre.shape[1]
    k = (np.indices(divisions).reshape(3, -1).T / divisions) @ cell.reciprocal
    g = np.empty((2, len(k), size, size), dtype=complex)
    for part in chunks(len(k), max(4, 60_000 // size**2)):
        coupling = bulk.coupling(k[part], 0)
        for spin in (0, 1):
            g[spin, part] = tuned.inverse(atom.term(z, spin) - coupling)
    up, down = fftn(g.reshape(2, *divisions, size, size), axes=(1, 2, 3), norm="forward", overwrite_x=True)
    local = [np.diag(spin[0, 0, 0]).copy() for spin in (up, down)]
    delta, m = atom.diagonal(z, 0) - atom.diagonal(z, 1), atom.amplitude(z, 0) * atom.amplitude(z, 1)
    # By time reversal g_ji is g_ij transposed, times the orbitals' parities.
    up *= down
    by_site = np.repeat(np.eye(sites), size // sites, axis=0)
    signed = by_site * np.tile((-1.0) ** DEGREE[: size // sites], sites)[:, None]
    tilted, pushed = ((up.reshape(-1, size) @ (signed * v[:, None])).reshape(-1, size, sites) for v in (delta, m))
    sums = np.array(
        [np.tensordot(signed * v[:, None], w, (0, 1)) for v, w in ((delta, tilted), (m, tilted), (m, pushed))]
    )
    sums = sums.swapaxes(2, 3).reshape(3, sites, sites, *divisions)
    # On one site, the physical Green's function has a term besides the scaled g.
    extra = atom.physical(z, 0, local[0]) * atom.physical(z, 1, local[1]) - m * m * local[0] * local[1]
    sums[2, np.arange(sites), np.arange(sites), 0, 0, 0] += extra @ by_site
    return sums, delta * (local[0] - local[1]) @ by_site


def _place(bulk: Bulk, sums: Array, pairs: Array) -> None:
    """Add each periodic image's sum at its shortest bond, shared equally among bonds that tie."""
    cell, divisions, middle = bulk.cell, np.array(sums.shape[3:]), np.array(pairs.shape[3:]) // 2
    steps, values = np.indices(tuple(divisions)).reshape(3, -1).T, sums.reshape(*sums.shape[:3], -1)
    shifts = np.array(list(itertools.product((-1, 0), repeat=3))) * divisions
    leaps = shifts @ cell.vectors
    for i, j in np.ndindex(len(cell), len(cell)):
        apart = cell.positions[j] - cell.positions[i]
        lengths = 2 * (steps @ cell.vectors + apart) @ leaps.T + (leaps**2).sum(axis=1)  # squared, less a constant
        shortest = lengths < lengths.min(axis=1, keepdims=True) + 1e-7
        step, shift = np.nonzero(shortest)
        where = tuple((steps[step] + shifts[shift] + middle).T)
        for kind in range(3):
            pairs[kind, i, j][where] += (values[kind, i, j] / shortest.sum(axis=1))[step]
