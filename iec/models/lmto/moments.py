"""The Fermi level and the energy moments of each sphere's occupied states.

An ordered cell is diagonalised. A cell with an alloy on any site is integrated along a contour in the CPA.
"""

from dataclasses import dataclass, replace

import numpy as np

from iec.crystal.harmonics import DEGREE
from iec.green.contour import SMEARING, filled_states
from iec.green.occupation import fermi_level, occupation
from iec.green.sites import Atom, joined
from iec.models.lmto.problem import Problem
from iec.parallel.team import Team, chunks
from iec.units import Array


@dataclass(frozen=True)
class Filling:
    """`moments` [n, sphere, spin, l] of (E − `level`)ⁿ, and the density of states [sphere, spin, l] there."""

    level: float
    moments: Array
    dos: Array


def _by_degree(orbitals: int) -> Array:
    return (DEGREE[:orbitals, None] == np.unique(DEGREE[:orbitals])).astype(float)


def electron_count(problem: Problem) -> float:
    return float(problem.shares.sum(axis=0) @ [element.valence for _, element, _, _ in problem.spheres])


def by_diagonalising(problem: Problem, atoms: list[Atom], density: float, team: Team) -> Filling:
    cell, orbitals = problem.cell, problem.method.orbitals
    whole, spins = joined(problem.name, [atoms[i] for i in problem.shares.argmax(axis=1)]), 1 + problem.magnetic
    k, weight = cell.mesh(cell.divisions(density))
    # Averaging over equivalent sites, and over the orbitals of one l, restores the zone's symmetry.
    project = np.kron(problem.shares / problem.shares.sum(axis=0), _by_degree(orbitals))
    states = np.zeros((len(k), spins, len(project), 1 + project.shape[1]))

    def work(chunk: slice) -> Array:
        structure = problem.structure.bloch(k[chunk])
        structure = structure.real if len(cell) == 1 else structure
        levels, vectors = np.linalg.eigh([whole.hamiltonian(structure, spin) for spin in range(spins)])
        return np.concatenate([levels[..., None], np.abs(vectors.swapaxes(-1, -2)) ** 2 @ project], axis=-1).swapaxes(
            0, 1
        )

    parts = chunks(len(k), max(4, 256 // len(cell) ** 2))
    team.fold(f"bands of {problem.name}", work, parts, [states], states.__setitem__, remember=False)
    levels, weight, width = states[..., 0], weight[:, None, None], SMEARING / density
    level = fermi_level(levels, weight * 2 / spins, electron_count(problem), width)
    above = levels - level
    filling, peak = occupation(above / width), np.exp(-((above / (2 * width)) ** 2)) / (2 * width * np.sqrt(np.pi))
    sums = np.einsum("nksb,ksbp->nsp", weight * [filling, filling * above, filling * above**2, peak], states[..., 1:])
    sums = sums.reshape(4, spins, len(atoms), -1).swapaxes(1, 2)[:, :, [0, -1]]
    return Filling(level, sums[:3], sums[3])


def by_contour(problem: Problem, atoms: list[Atom], density: float, level: float, team: Team) -> Filling:
    """One Newton step from the Fermi `level` of the last iteration, which converges with the potentials."""
    sites = [replace(site, name=problem.name) for site in problem.sites(atoms)]  # a failure names the whole cell
    found = filled_states(problem.bulk(sites), sites, level, density, team) @ _by_degree(problem.method.orbitals)
    sums = found[:, np.unique(np.nonzero(problem.shares)[1], return_index=True)[1]]
    moments, dos = sums[:3], np.maximum(sums[3], 0)
    copies = problem.shares.sum(axis=0)[:, None, None]
    missing = (electron_count(problem) - (copies * moments[0]).sum()) / (copies * dos).sum()
    moments[0] += missing * dos
    shift = float(np.clip(missing, -0.05, 0.05))
    return Filling(level + shift, about(moments, shift), dos)


def about(moments: Array, shift: Array | float) -> Array:
    """The moments about an energy that is higher by `shift`."""
    m0, m1, m2 = moments
    return np.array([m0, m1 - shift * m0, m2 - 2 * shift * m1 + shift**2 * m0])
