"""Self-consistency of a junction. It goes through the three meshes of `spheres.scf`, in the zone of the planes.

A plane of bulk metal, summed in this way, does not quite have the electrons that its own self-consistency gave it:
the meshes differ, and KKR counted its states by Lloyd's formula. That *defect* is found for each layer's crystal, and
added to each of its spheres. So a junction between two halves of one metal is exactly its bulk.
"""

import logging
from collections.abc import Callable, Iterator
from dataclasses import astuple, dataclass, replace
from functools import cache, partial
from typing import Any, cast

import numpy as np

from iec.alloys.medium import Alloy, Medium
from iec.errors import ConvergenceError
from iec.green.bulk import DAMPING
from iec.green.planes import Side, repeated
from iec.green.sites import Site, Species
from iec.models.interfaces.balance import DIPOLE, Balance
from iec.models.interfaces.junction import Junction, Origin, Pending, PlanePotentials, empty_state, pending
from iec.models.interfaces.occupied import Occupied, PlaneContour
from iec.models.spheres.filling import about
from iec.models.spheres.scf import Stage
from iec.models.spheres.sphere import Parameters, Sphere
from iec.models.spheres.states import lowest_phases, wanted_state
from iec.models.spheres.steps import coulomb_matrix
from iec.parallel.team import Team
from iec.quadrature.contour import Filled
from iec.quadrature.occupation import REFINEMENT, remaining_error
from iec.units import Array

# The residual at which each stage ends. The last leaves the levels good to 10⁻⁵ Ry, which a few planes do not feel.
_TOLERANCE = {Stage.FIRST: 2e-3, Stage.WORKING: 2e-4, Stage.CORRECTED: 2e-5}
_REFINED = {Stage.FIRST: 0.5, Stage.WORKING: 1.0, Stage.CORRECTED: 1.0}  # the mesh of each, over the working one
_THINNING = 6 ** (1 / 6)  # of the meshes, as for a cell of six sites
_CUBE = (16 * np.pi / 3) ** (1 / 3)  # the edge of fcc's cube in sphere radii, in which `k_density` counts
_VALENCE = np.array([-0.55, -0.3, -0.05])  # Ry: energies across the occupied bands
_FEWEST = 1e-4  # electrons in a shell of an empty sphere, below which the centre of its states is not followed
# The first guess at the empty sphere next to a metal: its s, p and d electrons, and how far they lie back from its
# centre in sphere radii. They give a work function of about 5 eV. Only the number of iterations depends on them.
_SPILLED = np.array([0.12, 0.07, 0.03])
_LEANING = 0.6


@dataclass
class _Progress:
    """With the memories of the spheres and the balance, it is all a checkpoint needs."""

    state: Array  # [5, sphere, spin, l]
    defect: Array  # of the moments and then the mixing, from the working mesh to the fine one
    uncorrected: Array  # the band centres before it was added
    residual: float = 1.0
    stage: int = Stage.FIRST
    iteration: int = 0


def converge(junction: Junction, iterations: int, team: Team) -> PlanePotentials:
    cycle = _Cycle(junction, team)
    name = f"planes {junction.key} within {iterations} iterations"
    if kept := team.restore(name):
        cycle.memory = kept
    else:
        cycle.begin()
    while (found := cycle.iterate()) is None:
        if cycle.now.iteration >= iterations:
            raise ConvergenceError(cycle.diagnosis())
        team.keep(name, cycle.memory)
    return found


class _Mesh:
    """A contour with its meshes, and all about the bulk crystals that depends on those."""

    def __init__(self, junction: Junction, refined: float, team: Team) -> None:
        self.junction = junction
        self.team = team
        net = junction.stack.net
        radius = np.mean([plane.place.radius for plane in junction.side.planes])
        density = refined * junction.method.k_density / _THINNING
        divisions = density * _CUBE * radius * np.linalg.norm(net.reciprocal, axis=1).max()
        # As in a cell, the contour keeps as far from the real axis as damps the waves that the mesh cannot hold.
        repeat = divisions * np.linalg.norm(net.basis, axis=1).min()
        near = DAMPING * min(origin.speed for origin in junction.origins) / repeat
        self.contour = PlaneContour(Filled(_contour_start(junction), 0.0, float(near), float(divisions)))
        self._bulk = {origin: self._resolved(origin) for origin in junction.origins}
        self.bulk_states = {origin: self._in_bulk(origin) for origin in junction.origins}

    def _resolved(self, origin: Origin) -> Species | Medium:
        """What occupies the planes of its crystal. An alloy's is solved once for all iterations."""
        crystal = origin.crystal
        return cast(Species | Medium, self.contour.resolved(crystal, crystal.left, self.team).left.sites[0])

    def frozen(self, site: Pending) -> Site:
        assert site.origin
        return self._bulk[site.origin].flipped() if site.flipped else self._bulk[site.origin]

    def _in_bulk(self, origin: Origin) -> Occupied:
        """Of one plane, in the midst of its own crystal."""
        crystal = origin.crystal
        first = crystal.spacer[0]
        own = replace(first.sites[0], local=True) if isinstance(first.sites[0], Alloy) else first.sites[0]
        around = tuple(plane.with_sites(lambda _: self._bulk[origin]) for plane in crystal.spacer)
        side = Side(around, (first.with_sites(lambda _: own),), (), repeated(around, len(around), 1))
        return self.contour.occupied(crystal, side, [0], self.team)

    def by_sphere(self, of_origin: Callable[[Origin], Array], empty: Array) -> Array:
        """What a function gives by [..., sphere, spin, l] for each origin, for the junction's spheres instead."""
        rows = []
        for number, one in self.junction.spheres:
            spins = pending(self.junction.side.planes[number]).spins
            rows.append(of_origin(one.origin)[..., one.number, :, :][..., spins, :] if one.origin else empty)
        return np.stack(rows, axis=-3)

    def defect(self, origin: Origin) -> Array:
        """Of the moments about the Fermi level."""
        return about(origin.found.state[:3], -origin.found.e_nu) - self.bulk_states[origin].moments


def _contour_start(junction: Junction) -> float:
    """Below the bands of every layer. A second round lets each layer refuse the lowest start."""
    start = np.inf
    for origin in junction.origins * 2:
        start = origin.problem.contour_start(origin.problem.atoms(origin.found.parameters), start)
    return float(start)


class _Cycle:
    """The iteration of one junction."""

    def __init__(self, junction: Junction, team: Team) -> None:
        self.junction = junction
        self.team = team
        self.degrees = round(np.sqrt(junction.method.orbitals))
        planes = junction.side.planes
        self.spheres = [
            Sphere(one.element, junction.grid(planes[number]), junction.method.functional, 1 + junction.magnetic)
            for number, one in junction.spheres
        ]
        self.balance = Balance(junction)
        self._parts: list[Balance | Sphere] = [self.balance, *self.spheres]
        self._mesh = cache(partial(_Mesh, junction, team=team))
        shape = (len(self.spheres), 2, self.degrees)
        self.now = _Progress(np.zeros((5, *shape)), np.zeros((6, *shape)), np.zeros(shape))
        self.change = np.zeros((5, *shape))

    @property
    def memory(self) -> list[Array]:
        return [*map(np.asarray, astuple(self.now)), *(array for part in self._parts for array in part.memory)]

    @memory.setter
    def memory(self, arrays: list[Array]) -> None:
        stored: Iterator[Any] = iter(arrays)
        self.now = _Progress(*(next(stored)[()] for _ in astuple(self.now)))
        for part in self._parts:
            part.memory = [next(stored) for _ in part.memory]

    def begin(self) -> None:
        """From the bulk crystals' spheres, with as much charge moved as linear screening asks for."""
        mesh = self._mesh(_REFINED[Stage.FIRST])
        state = self.now.state
        empty = np.array([one.origin is None for _, one in self.junction.spheres])
        nothing = empty_state(self.spheres[int(empty.argmax())], self.degrees)
        state[:4] = mesh.by_sphere(lambda origin: origin.found.state, nothing)
        response = mesh.by_sphere(lambda origin: mesh.bulk_states[origin].response, nothing[0])
        in_bulk = mesh.by_sphere(_bulk_shifts, np.zeros((2, 1)))

        change = np.zeros_like(state)
        change[0] = response * (in_bulk - self.balance.shifts(state)[:, None, None])
        for face in np.flatnonzero(empty[:-1] != empty[1:]):
            sphere, outwards = (face, -1) if empty[face] else (face + 1, 1)
            change[0, sphere, :, :3] = _SPILLED / 2
            change[DIPOLE][sphere] = -outwards * _LEANING * _SPILLED.sum() * self.spheres[sphere].grid.radius
        onsite = self._solve_spheres()[1]
        state += self.balance.balanced(state, change, response, onsite)

    def iterate(self) -> PlanePotentials | None:
        """One iteration, and the potentials if they have converged."""
        now = self.now
        now.iteration += 1
        solved, onsite = self._solve_spheres()
        found, response = self._occupied(solved, _REFINED[Stage(now.stage)])
        self._compare(found + now.defect, response, solved, onsite)
        logging.getLogger("iec").debug(f"{self.junction.name}: iteration {now.iteration}, residual {now.residual:.1e}")

        if now.stage != Stage.FIRST and now.residual < _TOLERANCE[Stage(now.stage)]:
            if now.stage == Stage.CORRECTED:
                return self._potentials(solved)
            now.defect = self._occupied(solved, REFINEMENT)[0] - found
            now.uncorrected = np.array([one.centre for one in solved])
            self._enter(Stage.CORRECTED)
            self._compare(found + now.defect, response, solved, onsite)
        now.state = self.balance.step(now.state, self.change)
        now.state[3] = np.maximum(now.state[3], lowest_phases(self.spheres, self.degrees))
        if now.stage == Stage.FIRST and now.residual < _TOLERANCE[Stage.FIRST]:
            self._enter(Stage.WORKING)
        return None

    def _enter(self, stage: Stage) -> None:
        self.now.stage = stage
        self.balance.mixer.new_problem()

    def _solve_spheres(self) -> tuple[list[Parameters], Array]:
        """Each one's parameters, from the Fermi level, and its Coulomb energies."""
        state = self.now.state
        precision = max(1e-3 * self.now.residual, _TOLERANCE[Stage.CORRECTED] / 50)  # well below what is sought
        each = [sphere.solve(state[:4, i], precision) for i, sphere in enumerate(self.spheres)]
        solved = [
            parameters.raised(shift) for (parameters, _), shift in zip(each, self.balance.shifts(state), strict=True)
        ]
        return solved, np.array([coulomb for _, coulomb in each])

    def _occupied(self, solved: list[Parameters], refined: float) -> tuple[Array, Array]:
        """The three moments and those of the mixing as [6, sphere, spin, l], and the response."""
        junction = self.junction
        mesh = self._mesh(refined)
        sites = junction.sites(solved, self.balance.outside(self.now.state), mesh.frozen)
        found = mesh.contour.occupied(
            junction.stack, junction.side.with_sites(sites.__getitem__), junction.free, self.team
        )
        moments = found.moments + mesh.by_sphere(mesh.defect, np.zeros((3, 2, self.degrees)))
        return np.concatenate([moments, found.mixing]), found.response

    def _compare(self, found: Array, response: Array, solved: list[Parameters], onsite: Array) -> None:
        """Set the `change` from the present state to the one that these occupied states call for, once balanced."""
        state = self.now.state
        change = np.zeros_like(state)
        change[0] = found[0] - state[0]
        change[DIPOLE] = self._dipoles(found[3:], solved) - state[DIPOLE]
        self.change = self.balance.balanced(state, change, response, onsite)
        # Screening electrons come and go at the Fermi level, so they leave the higher moments about it alone.
        occupied = np.array([state[0] + self.change[0], *found[1:3]])
        e_nu = np.array([one.e_nu for one in solved])
        shifts = self.balance.shifts(state)[:, None, None]
        self.change[:4] = wanted_state(self.spheres, occupied, 0.0, e_nu, shifts, _FEWEST) - state[:4]
        self.now.residual = float(np.abs(self.change).max())

    def _dipoles(self, mixing: Array, solved: list[Parameters]) -> Array:
        """Of each sphere. The radial integrals are taken as a parabola in the energy, whose three moments are known."""
        dipoles = []
        for number, (sphere, shift) in enumerate(zip(self.spheres, self.balance.shifts(self.now.state), strict=True)):
            orbitals = self.junction.problem_type.orbital_energies(solved[number].raised(-shift))
            integrals = sphere.dipoles(_VALENCE - shift, self.degrees, orbitals)
            parabola = np.tensordot(np.linalg.inv(np.vander(_VALENCE, increasing=True)), integrals, axes=1)
            dipoles.append(np.sum(parabola * mixing[:, number, :, :-1]))
        return np.array(dipoles)

    def _potentials(self, solved: list[Parameters]) -> PlanePotentials:
        state = self.now.state
        centre, width, gamma, e_nu = np.array([astuple(one)[:4] for one in solved]).swapaxes(0, 1)
        points = max(one.potential.shape[-1] for one in solved)
        padded = [
            np.pad(x.potential, [(0, 0), (points - x.potential.shape[-1], 0)], constant_values=np.nan) for x in solved
        ]
        moved = np.abs(centre - self.now.uncorrected)[..., :3].max(axis=-1)  # f levels are far away
        return PlanePotentials(
            centre=centre,
            width=width,
            gamma=gamma,
            e_nu=e_nu,
            electrons=state[0],
            potential=np.array(padded),
            dipole=state[DIPOLE],
            outside=self.balance.outside(state),
            iterations=np.array(self.now.iteration),
            level_error=remaining_error(moved),
        )

    def diagnosis(self) -> str:
        up, down = self.change[0].sum(axis=-1).T
        worst = int(np.argmax(np.abs(up) + np.abs(down)))
        where = f"{self.spheres[worst].element.symbol} in free plane {1 + self.junction.shares[:, worst].argmax()}"
        if (spin := np.abs(up - down).max()) > np.abs(up + down).max():
            cause = f"the moment of {where} still changes by {spin:.1e} μB, so it may be near an instability"
        else:
            cause = f"the charge of {where} still changes by {np.abs(self.change[0]).max():.1e} electrons"
        return (
            f"The planes of {self.junction.name} did not converge in {self.now.iteration} iterations: {cause}. "
            "Raise model.max_iterations or model.k_density."
        )


def _bulk_shifts(origin: Origin) -> Array:
    """What `Balance.shifts` is for the spheres of a bulk crystal, as [sphere, spin, 1]."""
    valence = [element.valence for _, element, _, _ in origin.problem.spheres]
    shifts = coulomb_matrix(origin.problem) @ (origin.found.state[0].sum(axis=(1, 2)) - valence) + origin.zero
    return np.tile(shifts[:, None, None], (1, 2, 1))
