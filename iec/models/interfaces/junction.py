"""The inputs of one self-consistent calculation of planes, and its converged potentials.

A *junction* is a run of planes between two semi-infinite leads. Its *free* planes get potentials of their own. The
others, and the leads, keep those of their bulk crystals, with all Fermi levels at zero. A lead may be vacuum.
"""

import hashlib
import json
from collections.abc import Callable, Sequence
from dataclasses import asdict, dataclass, replace
from functools import cached_property

import numpy as np

from iec.alloys.medium import Alloy
from iec.green.planes import Plane, Side
from iec.green.sites import Energy, Site, Species
from iec.green.stack import Stack
from iec.models.material import formula
from iec.models.spheres.elements import VACUUM, Element
from iec.models.spheres.problem import METHOD, Method, Potentials, Problem
from iec.models.spheres.radial import Grid
from iec.models.spheres.sphere import Parameters, Sphere
from iec.models.spheres.states import lowest_phases
from iec.units import BOHR, Array


@dataclass(frozen=True, eq=False)
class Origin:
    """A layer's bulk crystal: its `problem`, the potentials `found`, and a stack that is that `crystal` throughout.

    `speed` is that of its electrons at the Fermi level, in the units of the stack.
    """

    problem: Problem
    found: Potentials
    crystal: Stack
    speed: float

    @property
    def zero(self) -> float:
        """The potential just outside its neutral spheres, from the Fermi level."""
        return -float(self.found.fermi_level)


@dataclass(frozen=True)
class Component:
    """An element with its share of a plane. It starts as the sphere of that `number` in its `origin`.

    An empty sphere has no origin.
    """

    element: Element
    fraction: float
    origin: Origin | None
    number: int = 0


@dataclass(frozen=True, eq=False)
class Pending:
    """Stands for the occupant of a plane until that is known. A plane that is not `free` is of its bulk crystal.

    If it is `flipped`, its spins are exchanged while the potentials are found.
    """

    components: tuple[Component, ...]
    free: bool
    flipped: bool = False

    bonding = ("", "")

    @property
    def name(self) -> str:
        return formula(tuple((one.element.symbol, one.fraction) for one in self.components)).replace(VACUUM, "vacuum")

    @property
    def local(self) -> bool:
        return self.free

    @property
    def magnetic(self) -> bool:
        return any(one.origin.problem.magnetic for one in self.components if one.origin)

    @property
    def origin(self) -> Origin | None:
        """Of a plane that is not free."""
        return self.components[0].origin

    @property
    def spins(self) -> list[int]:
        return [1, 0] if self.flipped else [0, 1]

    def term(self, z: Energy, spin: int) -> Array:
        raise TypeError("A pending site has no potential yet.")

    def metric(self, z: Energy, spin: int) -> tuple[Array, Array]:
        raise TypeError("A pending site has no potential yet.")


def mixed(host: Pending, guest: Pending, fraction: float) -> Pending:
    """A free plane of the `host`, with this `fraction` of the `guest`'s atoms. An element of both is one component."""
    components: dict[Element, Component] = {}
    for site, share in ((host, 1 - fraction), (guest, fraction)):
        for one in site.components:
            known = components.get(one.element, replace(one, fraction=0.0))
            components[one.element] = replace(known, fraction=known.fraction + share * one.fraction)
    return Pending(tuple(components.values()), free=True)


def pending(plane: Plane) -> Pending:
    site = plane.sites[0]
    assert isinstance(site, Pending)
    return site


@dataclass(frozen=True)
class PlanePotentials:
    """As `Potentials`, for the spheres of the free planes. Their grids differ, so each starts with some NaN.

    `dipole` [sphere] is in electrons times bohr. `outside` is the potential beyond the left lead's spheres, and
    beyond the right one's: for vacuum, that is the work function.
    """

    centre: Array
    width: Array
    gamma: Array
    e_nu: Array
    electrons: Array
    potential: Array
    dipole: Array
    outside: Array
    iterations: Array
    level_error: Array

    @property
    def moments(self) -> Array:
        return (self.electrons[:, 0] - self.electrons[:, 1]).sum(axis=-1)

    def parameters(self, sphere: int) -> Parameters:
        found = Parameters(self.centre, self.width, self.gamma, self.e_nu, self.potential)[sphere]
        return replace(found, potential=found.potential[:, np.isfinite(found.potential[0])])


@dataclass(frozen=True, eq=False)
class Junction:
    """The `side` has the left lead, the planes, and the right lead as `onward`, all with `Pending` sites.

    It lies in this `stack`, whose model solves `problem_type`s.
    """

    method: Method
    problem_type: type[Problem]
    stack: Stack
    side: Side

    @cached_property
    def free(self) -> list[int]:
        return [number for number, plane in enumerate(self.side.planes) if pending(plane).free]

    @cached_property
    def spheres(self) -> list[tuple[int, Component]]:
        """Each component of each free plane, with the number of that plane."""
        return [(number, one) for number in self.free for one in pending(self.side.planes[number]).components]

    @cached_property
    def shares(self) -> Array:
        """The concentration [free plane, sphere] of each sphere on each plane."""
        return np.array([[one.fraction * (own == number) for own, one in self.spheres] for number in self.free])

    @cached_property
    def origins(self) -> list[Origin]:
        sites = [pending(plane) for part in self.side.parts for plane in part]
        return list(dict.fromkeys(one.origin for site in sites for one in site.components if one.origin))

    @property
    def leads(self) -> tuple[Pending, Pending]:
        return pending(self.side.lead[0]), pending(self.side.onward[0])

    @property
    def magnetic(self) -> bool:
        return any(origin.problem.magnetic for origin in self.origins)

    @property
    def unit(self) -> float:
        """The stack's unit of length, in bohr."""
        return self.stack.lattice_constant / BOHR

    @cached_property
    def positions(self) -> Array:
        """Of a site of each plane, in bohr."""
        places = [plane.place for plane in self.side.planes[:-1]]
        steps = [place.positions[place.centre + 1, 0] - place.positions[place.centre, 0] for place in places]
        return self.unit * np.cumsum([np.zeros(3), *steps], axis=0)

    def grid(self, plane: Plane) -> Grid:
        return Grid(plane.place.radius * self.unit, relativistic=self.method.relativistic)

    @property
    def name(self) -> str:
        names = [pending(plane).name for part in self.side.parts for plane in part]
        return "/".join(name for name, before in zip(names, ["", *names], strict=False) if name != before)

    @cached_property
    def inputs(self) -> str:
        def described(plane: Plane) -> list[object]:
            site = pending(plane)
            parts = [(x.element.symbol, x.fraction, x.origin and x.origin.problem.key) for x in site.components]
            return [parts, site.free, site.flipped, round(plane.place.radius * self.unit, 9)]

        # A lead's own stacking shows in what its neighbours see.
        seen = [(plane.place.positions.round(8) + 0.0).tolist() for part in self.side.parts for plane in part]
        return json.dumps(
            {
                "method_version": METHOD,
                "method": asdict(self.method) | {"kind": self.problem_type.__name__},
                "basis": (self.unit * self.stack.net.basis).round(9).tolist(),
                "planes": [[described(plane) for plane in part] for part in self.side.parts],
                "positions": (self.positions.round(8) + 0.0).tolist(),
                "surroundings": hashlib.sha256(repr(seen).encode()).hexdigest()[:16],
            }
        )

    @property
    def key(self) -> str:
        return hashlib.sha256(self.inputs.encode()).hexdigest()[:16]

    def sites(
        self,
        solved: Sequence[Parameters],
        outside: Array,
        frozen: Callable[[Pending], Site],
        errors: Array | None = None,
    ) -> dict[Site, Site]:
        """What each pending site becomes, given the spheres' parameters, and their level `errors` [sphere, spin].

        Vacuum has the potentials `outside`, on the left and on the right. A bulk plane is whatever is `frozen` there.
        """
        sites: dict[Site, Site] = {}
        for number, row in zip(self.free, self.shares, strict=True):
            plane = self.side.planes[number]
            own = np.flatnonzero(row).tolist()
            sites[pending(plane)] = self._occupant(
                plane, [solved[i] for i in own], None if errors is None else errors[own]
            )
        for lead, level in zip((self.side.lead[0], self.side.onward[0]), outside, strict=True):
            if pending(lead).origin is None:
                sites[pending(lead)] = vacuum(self.method, self.problem_type, self.grid(lead), float(level))
        others = (pending(plane) for part in self.side.parts for plane in part)
        return sites | {site: frozen(site) for site in others if site not in sites}

    def _occupant(self, plane: Plane, solved: Sequence[Parameters], errors: Array | None) -> Site:
        site = pending(plane)
        fractions = tuple(one.fraction for one in site.components)
        around = float(np.dot(fractions, [one.at_edge for one in solved]))
        atoms = []
        for number, (one, parameters) in enumerate(zip(site.components, solved, strict=True)):
            atom = self.problem_type.atom(self.method, one.element, self.grid(plane), parameters, around)
            atoms.append(atom if errors is None else replace(atom, level_error=tuple(errors[number])))
        if len(atoms) == 1:
            return atoms[0]
        return Alloy(f"the plane of {site.name}", atoms[0].bonding, tuple(atoms), fractions, local=True)


def empty_state(sphere: Sphere, degrees: int) -> Array:
    state = np.zeros((4, 2, degrees))
    state[3] = lowest_phases([sphere], degrees)[0]
    return state


def vacuum(method: Method, problem_type: type[Problem], grid: Grid, level: float) -> Species:
    sphere = Sphere(Element(VACUUM), grid, "vwn", 1)
    solved = sphere.solve(empty_state(sphere, round(np.sqrt(method.orbitals))), 1e-9)[0]
    return problem_type.atom(method, sphere.element, grid, solved.raised(level - solved.at_edge), level)
