"""The Fermi level and the energy moments of each sphere's occupied states.

An ordered cell is diagonalised. A cell with an alloy on any site is integrated along a contour in the CPA.
"""

from dataclasses import dataclass, replace

import numpy as np

from iec.alloys.bulk import filled_states
from iec.crystal.harmonics import DEGREE
from iec.errors import ConvergenceError
from iec.green.sites import Atom
from iec.models.lmto.problem import Problem
from iec.parallel.team import Team, chunks
from iec.quadrature.occupation import fermi_level, occupation
from iec.units import Array

_LONGEST_STEP = 0.05  # Ry, of the Fermi level in Newton's method
_NEAR = 0.01  # Ry: the Fermi level must be this near before the moments mean anything
_NEWTON_STEPS = 20
_POINTS_IN_AN_ITEM = 192  # for a cell of one atom, whose eigenvectors then take about 10 ms


@dataclass(frozen=True)
class Filling:
    """`moments` [n, sphere, spin, l] of (E − `level`)ⁿ.

    `response` [sphere, spin, l] is about how many electrons each shell gains per Ry that it is lowered.
    """

    level: float
    moments: Array
    response: Array


def fill(problem: Problem, atoms: list[Atom], density: float, speed: float, guess: float, team: Team) -> Filling:
    """On a mesh of this `density`, smeared to suit electrons of this `speed`. An alloy needs a `guess` at the level."""
    if problem.ordered:
        return by_diagonalising(problem, atoms, density, speed, team)
    for _ in range(_NEWTON_STEPS):
        filling = _by_contour(problem, atoms, density, speed, guess, team)
        if abs(filling.level - guess) < _NEAR:
            return filling
        guess = filling.level
    raise ConvergenceError(f"The Fermi level of {problem.name} was not found. Check the lattice constant.")


def _by_degree(orbitals: int) -> Array:
    return (DEGREE[:orbitals, None] == np.unique(DEGREE[:orbitals])).astype(float)


def electron_count(problem: Problem) -> float:
    return float(problem.shares.sum(axis=0) @ [element.valence for _, element, _, _ in problem.spheres])


def by_diagonalising(problem: Problem, atoms: list[Atom], density: float, speed: float, team: Team) -> Filling:
    """For a cell with one atom on each site."""
    bulk = problem.bulk(problem.sites(atoms))
    spins = 1 + problem.magnetic
    k, weight = bulk.cell.mesh(bulk.cell.divisions(density))
    # Averaging over equivalent sites, and over the orbitals of one l, restores the zone's symmetry.
    project = np.kron(problem.shares / problem.shares.sum(axis=0), _by_degree(problem.method.orbitals))
    levels = np.zeros((len(k), spins, len(project)))
    characters = np.zeros((*levels.shape, project.shape[1]), dtype=np.float32)  # the bulk of the memory

    def work(part: tuple[slice, Array]) -> tuple[Array, Array]:
        values, vectors = np.linalg.eigh(np.stack([bulk.hamiltonian(part[1], s) for s in range(spins)], axis=1))
        return values, (np.abs(vectors.swapaxes(-1, -2)) ** 2 @ project).astype(np.float32)

    def add(part: tuple[slice, Array], found: tuple[Array, Array]) -> None:
        levels[part[0]], characters[part[0]] = found

    parts = [(chunk, k[chunk]) for chunk in chunks(len(k), max(2, _POINTS_IN_AN_ITEM // len(bulk.cell) ** 2))]
    team.fold(f"bands of {problem.name}", work, parts, [levels, characters], add, key=None)
    weight = weight[:, None, None]
    width = bulk.smearing(speed, density)
    level = fermi_level(levels, weight * 2 / spins, electron_count(problem), width)
    above = levels - level
    filling = occupation(above / width)
    peak = np.exp(-((above / (2 * width)) ** 2)) / (2 * width * np.sqrt(np.pi))

    def total(factor: Array) -> Array:
        """Σ factor × character over all states, as [sphere, spin, l]."""
        sums = np.einsum("ksb,ksbp->sp", weight * factor, characters)
        return sums.reshape(spins, len(atoms), -1).swapaxes(0, 1)[:, [0, -1]]

    return Filling(level, np.array([total(filling * above**n) for n in range(3)]), total(peak))


def _by_contour(problem: Problem, atoms: list[Atom], density: float, speed: float, level: float, team: Team) -> Filling:
    """One Newton step from the Fermi `level` of the last iteration, which converges with the potentials."""
    sites = [replace(site, name=problem.name) for site in problem.sites(atoms)]  # a failure names the whole cell
    bulk = problem.bulk(sites)
    states = filled_states(bulk, sites, level, density, bulk.smearing(speed, density), team)
    first = np.unique(np.nonzero(problem.shares)[1], return_index=True)[1]  # each sphere among all components
    by_degree = _by_degree(problem.method.orbitals)
    moments = states.moments[:, first] @ by_degree
    dos = np.maximum(states.dos[first] @ by_degree, 0)
    copies = problem.shares.sum(axis=0)[:, None, None]
    rise = (electron_count(problem) - (copies * moments[0]).sum()) / (copies * dos).sum()
    moments[0] += rise * dos
    shift = float(np.clip(rise, -_LONGEST_STEP, _LONGEST_STEP))
    # An impurity's shell may lie just off the Fermi level, and respond far more than its density of states there.
    response = np.maximum(dos, states.susceptibility[first] @ by_degree)
    return Filling(level + shift, about(moments, shift), response)


def about(moments: Array, shift: Array | float) -> Array:
    """The moments about an energy that is higher by `shift`."""
    m0, m1, m2 = moments
    return np.array([m0, m1 - shift * m0, m2 - 2 * shift * m1 + shift**2 * m0])
