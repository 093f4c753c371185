"""Self-consistency: spheres give potential parameters, bands give moments, and moments give spheres."""

import logging
from collections.abc import Callable
from dataclasses import astuple
from functools import partial

import numpy as np

from iec.errors import ConvergenceError
from iec.green.mixing import Anderson
from iec.green.sites import Atom
from iec.models.lmto.elements import Element
from iec.models.lmto.moments import Filling, about, by_contour, by_diagonalising
from iec.models.lmto.problem import Potentials, Problem
from iec.models.lmto.radial import Grid
from iec.models.lmto.sphere import Sphere
from iec.models.lmto.structure import madelung
from iec.parallel.team import Team
from iec.units import BOHR, Array

TOLERANCE = 2e-6  # of the moments and phases
_COARSE_TOLERANCE = 3e-3  # below this residual, the full mesh takes over from one of half the density
_ANDERSON_FROM = 0.08  # plain steps before that, since Anderson's would as soon find an unstable solution
_LARGEST_STEP = 0.25
# Below these phases a ghost band can appear. For s, p and d they are those of a free electron at rest.
_LOWEST_PHASE = (0.5, 0.25, 0.148, 0.25)


def starting_state(element: Element, moment: float, degrees: int) -> Array:
    """About 1.4 electrons in s and p, and the rest in d."""
    d = float(np.clip(element.valence - 1.4, 0, 9.9)) if element.number > 20 else 0.1
    rest = element.valence - d
    split = float(np.clip(moment, -min(d, 10 - d), min(d, 10 - d)))
    state = np.zeros((4, 2, degrees))
    state[0, :, :2], state[0, :, 2] = rest / 4, [(d + split) / 2, (d - split) / 2]
    state[3] = [element.nodes(n) + x for n, x in enumerate([0.65, 0.4, 0.45 + 0.042 * d, 0.25][:degrees])]
    return state


def coulomb_matrix(problem: Problem) -> Array:
    """The potential at each sphere per excess electron in each other one, in Ry.

    In an alloy, a component's departure from its site's mean charge is screened on the nearest neighbours.
    """
    cell, shares, bohr = problem.cell, problem.shares, problem.lattice_constant / BOHR
    sites = [site for site, _, _, _ in problem.spheres]
    nearest = cell.nearest_distance * bohr
    return 2 * madelung(cell)[sites] @ shares / bohr - 2 / nearest * (np.eye(len(sites)) - shares[sites])


def converge(problem: Problem, iterations: int, team: Team) -> Potentials:
    method, spins = problem.method, 1 + problem.magnetic
    grid, degrees = Grid(problem.radius, relativistic=method.relativistic), round(np.sqrt(method.orbitals))
    spheres = [Sphere(element, grid, method.functional, spins) for _, element, _, _ in problem.spheres]
    valence = np.array([sphere.element.valence for sphere in spheres])
    lowest = np.array([[s.element.nodes(n) + _LOWEST_PHASE[n] for n in range(degrees)] for s in spheres])
    state = np.stack([starting_state(element, moment, degrees) for _, element, _, moment in problem.spheres], axis=1)
    coulomb, mixer = coulomb_matrix(problem), Anderson(0.7, 10)
    density, residual, filling = method.k_density / len(problem.cell) ** (1 / 6) / 2, 1.0, None
    coarse = True
    for iteration in range(1, iterations + 1):
        precision = max(1e-3 * residual, TOLERANCE / 50)
        solved = [astuple(sphere.solve(state[:, i], precision)) for i, sphere in enumerate(spheres)]
        centre, width, gamma, e_nu, onsite = map(np.array, zip(*solved, strict=True))
        shift = (coulomb @ (state[0].sum(axis=(1, 2)) - valence))[:, None, None]
        fill = partial(_fill, problem, problem.atoms(centre + shift, width, gamma), density, filling, team)
        filling = _remembered(team, problem, fill)

        # Move each E_ν to the centre of its occupied states.
        middle = filling.level + filling.moments[1] / np.maximum(filling.moments[0], 1e-6)
        phases = np.array([sphere.phases(energies) for sphere, energies in zip(spheres, middle - shift, strict=True)])
        free = phases > lowest[:, None]
        moments = about(filling.moments, np.where(free, middle, e_nu + shift) - filling.level)
        change = np.array([*moments, np.where(free, phases, lowest[:, None])]) - state
        residual = float(np.abs(change).max())
        logging.getLogger("iec").debug(f"{problem.name}: iteration {iteration}, residual {residual:.1e}")
        if not coarse and residual < TOLERANCE:
            zero = shift - filling.level
            potential = np.array([sphere.potential[[0, -1]] for sphere in spheres]) + zero
            scalars = np.array(filling.level), np.array(iteration)
            return Potentials(centre + zero, width, gamma, e_nu + zero, moments[0], potential, grid.r, *scalars)
        change[0] = _screened(change[0], filling.dos, coulomb, onsite, problem.shares.sum(axis=0))
        if residual > _ANDERSON_FROM:
            mixer.forget()
        step = mixer.step(state, change) - state
        state = state + step * min(1, _LARGEST_STEP / np.abs(step).max(initial=1e-30))
        state[3] = np.maximum(state[3], lowest[:, None])
        if coarse and residual < _COARSE_TOLERANCE:
            coarse, density = False, 2 * density
            mixer.new_problem()
    raise ConvergenceError(_diagnosis(problem, change, iterations))


def _remembered(team: Team, problem: Problem, fill: Callable[[], Filling]) -> Filling:
    level, moments, dos = team.recall(f"moments of {problem.key}", lambda: [*map(np.asarray, astuple(fill()))])
    return Filling(float(level), moments, dos)


def _fill(problem: Problem, atoms: list[Atom], density: float, last: Filling | None, team: Team) -> Filling:
    if np.all(problem.shares.max(axis=1) == 1):
        return by_diagonalising(problem, atoms, density, team)
    level = (last or by_diagonalising(problem, atoms, density, team)).level
    for _ in range(20):  # the Fermi level must be near before the moments mean anything
        filling = by_contour(problem, atoms, density, level, team)
        if abs(filling.level - level) < 0.01:
            return filling
        level = filling.level
    raise ConvergenceError(f"The Fermi level of {problem.name} was not found. Check the lattice constant.")


def _screened(change: Array, dos: Array, coulomb: Array, onsite: Array, copies: Array) -> Array:
    """The change in electrons [sphere, spin, l] that remains once the states at the Fermi level respond to it.

    This stops charge from sloshing between shells and between the layers of a long cell.
    """
    spheres, _, degrees = change.shape
    energy = np.kron(coulomb, np.ones((degrees, degrees)))
    for i, block in enumerate(onsite):
        energy[i * degrees : (i + 1) * degrees, i * degrees : (i + 1) * degrees] += block
    states, weights = dos.sum(axis=1).ravel() + 1e-9, np.repeat(copies, degrees)
    response = np.diag(states) - np.outer(states, states * weights) / (states @ weights)
    total = change.sum(axis=1).ravel()
    extra = np.linalg.solve(np.eye(len(total)) + response @ energy, total) - total
    return change + dos * (extra / states).reshape(spheres, 1, degrees)


def _diagnosis(problem: Problem, change: Array, iterations: int) -> str:
    up, down = change[0].sum(axis=-1).T
    worst = problem.spheres[int(np.argmax(np.abs(up) + np.abs(down)))][1].symbol
    if np.abs(up - down).max() > np.abs(up + down).max():
        cause = (
            f"the moment of {worst} still changes by {np.abs(up - down).max():.1e} μB, so it may be near an instability"
        )
    else:
        cause = f"the charge of {worst} still changes by {np.abs(change[0]).max():.1e} electrons"
    return (
        f"The potentials of {problem.name} did not converge in {iterations} iterations: {cause}. "
        "Raise model.max_iterations or model.k_density, or start from other model.moments."
    )
