"""The contour and the meshes of a junction, and its bulk crystals as those see them.

A plane of bulk metal, summed in this way, does not quite have the electrons that its own self-consistency gave it:
the meshes differ, and KKR counted its states by Lloyd's formula. That *defect* is found for each layer's crystal, and
added to each of its spheres. So a junction between two halves of one metal is exactly its bulk.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import cast

import numpy as np

from iec.alloys.medium import Alloy, Medium
from iec.green.bulk import DAMPING
from iec.green.planes import Side, repeated
from iec.green.sites import Site, Species
from iec.models.interfaces.junction import Junction, Origin, Pending, pending
from iec.models.interfaces.occupied import Occupied, PlaneContour
from iec.models.spheres.filling import about
from iec.models.spheres.steps import coulomb_matrix
from iec.parallel.team import Team
from iec.quadrature.contour import Filled
from iec.units import Array

_THINNING = 6 ** (1 / 6)  # of the meshes, as for a cell of six sites
_CUBE = (16 * np.pi / 3) ** (1 / 3)  # the edge of fcc's cube in sphere radii, in which `k_density` counts


class Background:
    """With meshes that are `refined` by this factor from the working ones."""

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


def bulk_shifts(origin: Origin) -> Array:
    """What `Balance.shifts` is for the spheres of a bulk crystal, as [sphere, spin, 1]."""
    valence = [element.valence for _, element, _, _ in origin.problem.spheres]
    shifts = coulomb_matrix(origin.problem) @ (origin.found.state[0].sum(axis=(1, 2)) - valence) + origin.zero
    return np.tile(shifts[:, None, None], (1, 2, 1))
