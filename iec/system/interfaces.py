"""A stack whose planes near each interface are self-consistent.

Each side is first laid out with `Pending` sites. Its planes are then cut into junctions wherever a layer is thick
enough to be bulk, and each junction is converged. A thin spacer is part of one junction with both its interfaces.
"""

import logging
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import cast

import numpy as np

from iec.deck.layout import Solid
from iec.deck.schema import Case
from iec.errors import ConvergenceError
from iec.green.planes import Planes, Side, inverted
from iec.green.sites import Site
from iec.green.stack import Stack
from iec.models.interfaces.cutting import junction_sides
from iec.models.interfaces.junction import Component, Junction, Origin, Pending, PlanePotentials, mixed, pending
from iec.models.interfaces.outcome import Outcome, outcomes
from iec.models.interfaces.scf import converge
from iec.models.spheres.elements import VACUUM, Element
from iec.models.spheres.model import SphereModel
from iec.models.spheres.problem import COLLAPSED
from iec.system.assembly import Assembly
from iec.system.sides import Occupancy, placed
from iec.units import Array

Outcomes = dict[Site, Outcome]


@dataclass(frozen=True)
class Row:
    """The planes of one stack from left to right, with one of each lead beyond the last that is free.

    `height` is in Å from the spacer's first plane.
    """

    height: Array
    material: list[str]
    outcomes: list[Outcome]


@dataclass
class Interfaces:
    """With self-consistent planes for the `thin` spacers, and for `thick` ones if that is asked for.

    Once the `stack` is built, `rows` has each by its N, which is infinite for the thick ones.
    """

    assembly: Assembly
    thin: Sequence[int]
    thick: bool
    rows: dict[float, Row] = field(default_factory=dict, init=False)
    junctions: dict[str, tuple[Junction, PlanePotentials]] = field(default_factory=dict, init=False)
    _bulks: dict[Solid, Pending] = field(default_factory=dict, init=False)

    @property
    def _case(self) -> Case:
        return self.assembly.case

    @property
    def _model(self) -> SphereModel:
        return cast(SphereModel, self.assembly.model)

    @cached_property
    def _bare(self) -> Stack:
        """With bulk potentials."""
        return self.assembly.stack(self._case.layout.stacking)

    @cached_property
    def stack(self) -> Stack:
        stack = replace(self._bare, whole={thickness: self._whole(thickness) for thickness in self.thin})
        return self._with_thick_sides(stack) if self.thick else stack

    def _bulk(self, solid: Solid) -> Pending:
        """One object for each solid, so that its planes are equal. But each vacuum has a level of its own."""
        material, crystal = solid
        if material[0][0] == VACUUM:
            return Pending((Component(Element(VACUUM), 1.0, None),), free=False)
        if solid not in self._bulks:
            problem = self._model.bulk_problem(*solid)
            alone = self.assembly.alone(solid).with_sites(lambda _: self.assembly.sites[solid])
            speed = self.assembly.bulk(solid).fermi_speed(0.0) * crystal.scale
            origin = Origin(problem, self._model.store.potentials(problem), alone, speed)
            components = (Component(Element(name), x, origin, number) for number, (name, x) in enumerate(material))
            self._bulks[solid] = Pending(tuple(components), free=False)
        return self._bulks[solid]

    def _occupancy(self, right: bool, cap: int) -> Occupancy:
        """The planes near each interface are free, and so is a `cap` of the spacer. The innermost may be mixed."""
        layout = self._case.layout
        layers = layout.right if right else layout.left
        spacer = self._bulk(layout.spacer.solid)
        finite = [self._bulk(layer.solid) for layer in layers for _ in range(layer.stratum.planes or 0)]
        sharp = Occupancy(self._bulk(layers[0].solid), tuple(finite), spacer)
        depth = self._case.free_planes
        sequence = cast(list[Pending], sharp.padded(depth))
        own: list[Site | None] = [None] * len(sequence)
        for face in depth + np.cumsum([layer.stratum.planes or 0 for layer in layers]):
            near = slice(face - depth, face + depth)
            own[near] = [replace(site, free=True) for site in sequence[near]]
        face = depth + len(finite)
        for distance, fraction in enumerate(self._case.disorder.profiles[right]):
            magnet = sequence[face - 1 - distance]
            if fraction and magnet is not spacer:
                own[face - 1 - distance] = mixed(magnet, spacer, fraction)
                own[face + distance] = mixed(spacer, magnet, fraction)
        occupancy = sharp.with_own(own)
        return replace(occupancy, cap=occupancy.cap[:cap])

    def _converged(self, lead: Planes, planes: Planes, onward: Planes, unsplit: Collection[Site] = ()) -> Outcomes:
        """What becomes of every site. The `unsplit` ones lose their spin splitting."""
        found: Outcomes = {}
        for side in junction_sides(lead, planes, onward):
            junction = Junction(self._model.method, self._model.problem_type, self._bare, side)
            potentials = self._model.store.solution(junction, PlanePotentials, converge)
            self.junctions[junction.key] = junction, potentials
            found |= outcomes(junction, potentials, unsplit)
        return found

    def _with_thick_sides(self, stack: Stack) -> Stack:
        """A right side of another phase is the same side, but for half a turn about the normal."""
        case = self._case
        equal = (case.layout.left, case.disorder.profiles[0]) == (case.layout.right, case.disorder.profiles[1])
        occupancies = [self._occupancy(right, case.free_planes) for right in (False, True)[: 2 - equal]]
        sides = [placed(occupancy, stack.stacking, bool(right), 0) for right, occupancy in enumerate(occupancies)]
        found: Outcomes = {}
        for side in sides:
            found |= self._converged(side.lead, (*side.planes, *side.cap), side.onward)
        _check_magnet("left", sides[0].sites, found)
        _check_magnet("right", sides[-1].sites, found)
        rights = (sides[-1], *(placed(occupancies[-1], stack.stacking, True, p) for p in range(1, stack.period)))
        unsolved = replace(stack, left=sides[0], rights=rights, whole={})
        self.rows[np.inf] = _row(unsolved, 2 * case.free_planes + 1, found, found)
        return replace(unsolved.with_sites(lambda site: found[site].site), whole=stack.whole)

    def _whole(self, thickness: int) -> tuple[Side, Side]:
        """The two sides of a thin spacer. The plane in the middle of an odd one goes to the left."""
        stacking = self._bare.stacking
        left = placed(self._occupancy(False, (thickness + 1) // 2), stacking, False, 0)
        right = placed(self._occupancy(True, thickness // 2), stacking, True, thickness % stacking.period)
        unsolved = replace(self._bare, whole={thickness: (left, right)})
        first, second = ((*unsolved.body(x.side), *x.magnet, *x.spacer) for x in unsolved.halves(thickness))

        # The right half has twins of its sites, whose spins are reversed if the magnets are to be antiparallel.
        antiparallel = self._case.model.frozen_state == "antiparallel"
        twins: dict[Site, Site] = {site: replace(cast(Pending, site), flipped=antiparallel) for site in right.sites}
        lead, second = (inverted([plane.with_sites(twins.__getitem__) for plane in x]) for x in (right.lead, second))

        # An induced moment turns with the magnet of its own half. The middle plane has none, and a half may have none.
        unsplit = list(first[-1].sites[: thickness % 2])
        for sites in (left.sites, twins.values()):
            unsplit += [] if any(site.magnetic for site in sites) else sites
        found = self._converged(left.lead, (*first, *second), lead, unsplit)

        spacer = left.onward[0].sites[0]  # which may be in no junction
        bulk = {spacer: Outcome.in_bulk(cast(Pending, spacer))}
        of_left = found | bulk
        of_right = {site: found[twin] for site, twin in twins.items() if twin in found} | bulk
        _check_magnet("left", left.sites, found)
        _check_magnet("right", twins.values(), found)
        self.rows[thickness] = _row(unsolved, thickness, of_left, of_right)
        return left.with_sites(lambda site: of_left[site].site), right.with_sites(lambda site: of_right[site].site)


def _check_magnet(side: str, sites: Iterable[Site], found: Outcomes) -> None:
    """A film that is magnetic in its bulk may not be so between its neighbours.

    If its moment comes back reversed, every result would have parallel and antiparallel exchanged.
    """
    magnetic = [cast(Pending, site) for site in sites if site.magnetic]
    moments = np.array([found[site].moment for site in magnetic])
    in_bulk = np.array([Outcome.in_bulk(site).moment for site in magnetic])
    if magnetic and np.abs(moments).max() < COLLAPSED:
        logging.getLogger("iec").warning(
            f"stack.{side} loses its moment when its planes are self-consistent, so it is no magnet. Thicken it."
        )
    elif moments @ in_bulk < 0:
        raise ConvergenceError(
            f"The moment of stack.{side} passed through zero and came back reversed, so it is near an instability. "
            "Raise model.k_density, or thicken the film."
        )


def _row(unsolved: Stack, thickness: int, of_left: Outcomes, of_right: Outcomes) -> Row:
    halves = unsolved.halves(thickness)
    sides = []
    for half in halves:
        planes = (half.side.lead[-1], *unsolved.body(half.side), *half.magnet, *half.spacer)
        first_free = next(number for number, plane in enumerate(planes) if pending(plane).free)
        sides.append([pending(plane) for plane in planes[first_free - 1 :]])
    left, right = sides
    before, after = (len(side) - len(half.spacer) for side, half in zip(sides, halves, strict=True))
    depth = max(before, after)
    heights = unsolved.stacking.atoms(thickness, depth)[0] @ unsolved.net.normal * unsolved.lattice_constant
    return Row(
        height=heights[depth - before : depth + thickness + after] - heights[depth],
        material=[site.name for site in (*left, *right[::-1])],
        outcomes=[*(of_left[site] for site in left), *(of_right[site] for site in right[::-1])],
    )
