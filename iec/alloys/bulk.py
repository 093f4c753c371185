"""The CPA in a periodic crystal, and its occupied states by an integral around them in the complex plane."""

import contextlib
import functools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import cast

import numpy as np

from iec.alloys.medium import Alloy, solve_cavities
from iec.crystal.cell import Cell
from iec.crystal.harmonics import symmetriser
from iec.green.bulk import Bulk
from iec.green.sites import Atom
from iec.kernels import tuned
from iec.parallel.team import Team, chunks
from iec.quadrature.contour import occupied_contour
from iec.units import Array

BELOW_BANDS = 0.3  # Ry: the contour starts this far below the lowest level, where all is smooth
_COARSEST = 6.0  # k points per 2π/a, far from the real axis
# Away from the Fermi level the mesh thins as this power of the distance. Damping alone would allow a power of 1,
# but faster bands than those at the Fermi level come within reach.
_THINNING = 0.6
_HELD = 4_000_000  # complex numbers: larger Bloch sums are made anew in each iteration, and not stored
_CHUNK = 40_000  # complex numbers, which fit in the processor's cache
_SECONDS_PER_POINT = 5e-5  # of a dozen iterations with nine orbitals

Green = Callable[[Array], Array]  # the sites' terms to their Green's functions, both as [site, L, L']


@dataclass(frozen=True)
class FilledStates:
    """Each as [component, spin, orbital], with the components of all sites in a row.

    `moments[n]` is ∫ (E − E_F)ⁿ dos dE up to E_F. `susceptibility` is the charge that an orbital on a single atom
    gains per Ry that it is lowered, (1/π) Im ∫ G² dE.
    """

    moments: Array
    dos: Array
    susceptibility: Array


def bulk_cavities(bulk: Bulk, sites: Sequence[Alloy], z: complex, density: float, team: Team) -> Array:
    """Ω as [site, spin, orbital, orbital], on a mesh of `density` points per 2π/a."""
    cell = bulk.cell
    n = sites[0].atoms[0].orbitals
    k, weight = cell.mesh(cell.divisions(density))
    symmetrise = _cell_symmetriser(cell, n)
    coupling = bulk.coupling
    found = []
    for spin in range(1 + bulk.atom.magnetic):

        def rest(part: slice, spin: int = spin) -> Array:
            return -coupling(k[part], spin, z)

        with local_green(rest, weight, n * len(sites), team) as green:
            found.append(solve_cavities(sites, z, spin, green, symmetrise))
    return np.stack([found[0], found[-1]], axis=1)


def solution_seconds(points: float, orbitals: int) -> float:
    """Roughly what one spin's CPA takes, on so many inequivalent points."""
    return _SECONDS_PER_POINT * points * (orbitals / 9) ** 2.5


@functools.lru_cache(maxsize=4)
def _cell_symmetriser(cell: Cell, orbitals: int) -> Callable[[Array], Array]:
    return symmetriser(*cell.symmetry, orbitals)


@contextlib.contextmanager
def local_green(rest: Callable[[slice], Array], weight: Array, size: int, team: Team) -> Iterator[Green]:
    """g = ⟨(D + rest)⁻¹⟩ on each site, where `rest` gives M without the sites' terms D, at some of the k points.

    The team shares out the points. Each rank keeps what it has found of `rest`, as far as that fits.
    """
    parts = chunks(len(weight), max(4, _CHUNK // size**2))
    held: dict[int, Array] = {}

    def work(item: tuple[int, Array]) -> Array:
        number, diagonal = item
        matrices = held[number] if number in held else rest(parts[number])
        if (len(held) + 1) * matrices.size <= _HELD:
            held[number] = matrices
        return np.tensordot(weight[parts[number]], tuned.inverse(matrices + diagonal), axes=1)

    def green(terms: Array) -> Array:
        count, n, _ = terms.shape
        sites = np.arange(count)
        diagonal = np.zeros((count, n, count, n), dtype=complex)
        diagonal[sites, :, sites] = terms
        flow.order((number, diagonal.reshape(size, size)) for number in range(len(parts)))
        total = np.sum([flow.take() for _ in parts], axis=0)
        return total.reshape(count, n, count, n)[sites, :, sites]

    with team.flow("coherent potentials", work) as flow:
        yield green


@dataclass(frozen=True)
class Filled:
    """A contour from `bottom` around the states up to `level`. It comes as `near` as this to the real axis.

    There the mesh has this `density`, and further away it is thinner.
    """

    bottom: float
    level: float
    near: float
    density: float

    @functools.cached_property
    def _rule(self) -> tuple[Array, Array, Array]:
        return occupied_contour(self.level - self.bottom, self.near)

    def _thinned(self, offset: complex) -> float:
        return float(max(min(self.density, _COARSEST), self.density * (self.near / abs(offset)) ** _THINNING))

    def values(
        self, bulk: Bulk, function: Callable[[complex, float], Array], shape: Sequence[int], team: Team
    ) -> Array:
        """A `function` of the energy and the mesh's density, at each energy of the contour."""
        offsets = self._rule[0]
        values = np.zeros((len(offsets), *shape), dtype=complex)
        # Finding the meshes here also spares every other rank from doing so, in every iteration.
        points = [len(bulk.cell.mesh(bulk.cell.divisions(self._thinned(offset)))[0]) for offset in offsets]
        seconds = [(1 + bulk.atom.magnetic) * solution_seconds(count, bulk.atom.orbitals) for count in points]

        def work(offset: complex) -> Array:
            return function(self.level + offset, self._thinned(offset))

        team.map(f"states of {bulk.name}", work, offsets.tolist(), values, key=None, seconds=seconds)
        return values

    def states(self, green: Array) -> FilledStates:
        """From the `values` of a Green's function."""
        offsets, dz, at_level = self._rule

        def integral(weights: Array, values: Array) -> Array:
            return -np.tensordot(weights, values, axes=1).imag / np.pi

        return FilledStates(
            moments=np.array([integral(dz * offsets**n, green) for n in range(3)]),
            dos=integral(at_level, green),
            susceptibility=-integral(dz, green**2),
        )


def filled_states(
    bulk: Bulk, sites: Sequence[Alloy], level: float, density: float, near: float, team: Team
) -> FilledStates:
    """The states up to `level` of a crystal of `Atom`s, from a contour that is `Filled` so."""
    atoms = [cast(Atom, atom) for site in sites for atom in site.atoms]
    lowest = min(level, bulk.bands(np.zeros((1, 3)), 0).min(), *(atom.centre.min() for atom in atoms))

    def green(z: complex, density: float) -> Array:
        rows = []
        for site, cavity in zip(sites, bulk_cavities(bulk, sites, z, density, team), strict=True):
            g = np.array([np.einsum("cii->ci", site.conditional(z, spin, cavity[spin])) for spin in (0, 1)])
            for component, atom in enumerate(site.atoms):
                amplitude, offset = np.swapaxes([atom.on_orbitals(z, spin) for spin in (0, 1)], 0, 1)
                rows.append(amplitude**2 * g[:, component] + offset)
        return np.array(rows)

    contour = Filled(lowest - BELOW_BANDS, level, near, density)
    return contour.states(contour.values(bulk, green, (len(atoms), 2, atoms[0].orbitals), team))
