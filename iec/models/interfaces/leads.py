"""The frozen part of a junction: the charges that a compound has there, and the level of each lead.

The planes of a compound are charged. Cut through the middle of a plane, it has neither charge nor dipole, and makes no
field outside. So a lead is summed out to a plane that counts by half, and all beyond it adds only a constant.
"""

from collections.abc import Callable, Sequence

import numpy as np

from iec.green.planes import Plane, Planes, repeated
from iec.green.sites import Site
from iec.models.interfaces.electrostatics import lattice_sum
from iec.models.interfaces.junction import Junction, positions_of, vacuum
from iec.models.interfaces.pending import Pending, pending, pendings
from iec.units import Array

_DEPTH = 8  # planes of a lead, across which the ripple of a plane's potential falls to 10⁻⁸


def _charges(planes: Sequence[Plane]) -> Array:
    """On each frozen site, with the first and the last plane counting by half."""
    weights = [0.5, *[1.0] * (len(planes) - 2), 0.5]
    return np.array(
        [
            weight * site.mean(site.origin.charges) if site.origin and site.origin.compound and not site.free else 0.0
            for weight, plane in zip(weights, planes, strict=True)
            for site in pendings(plane)
        ]
    )


def frozen_charges(junction: Junction) -> tuple[Array, Array]:
    """Their positions in bohr, as the junction's own are counted, and their electrons."""
    side = junction.side
    before = repeated(side.lead, _DEPTH, -_DEPTH)
    planes = (*before, *side.planes, *repeated(side.onward, _DEPTH + 1))
    positions = junction.unit * positions_of(planes)
    positions -= positions[sum(len(plane.sites) for plane in before)]
    charges = _charges(planes)
    return positions[charges != 0], charges[charges != 0]


def zero(junction: Junction, lead: Planes) -> float:
    """The constant: the potential outside the lead, if it is cut in its first plane, from its Fermi level."""
    site = pending(lead[0])
    assert site.origin
    if not site.origin.compound:
        return -float(site.origin.found.fermi_level)
    slab = repeated(lead, 2 * _DEPTH + 1)
    positions = junction.unit * positions_of(slab)
    middle = positions[sum(len(plane.sites) for plane in slab[:_DEPTH])]
    within = 2 * lattice_sum(junction.unit * junction.stack.net.basis, middle - positions) @ _charges(slab)
    return site.mean(site.origin.shifts) - float(within)


def rises(junction: Junction, outside: Array) -> list[float]:
    """How far each insulating lead is raised from its bulk, by the potentials `outside`. Any other has zero."""
    leads = (junction.side.lead, junction.side.onward)
    return [
        float(level) - zero(junction, lead) if pending(lead[0]).insulating else 0.0
        for lead, level in zip(leads, outside, strict=True)
    ]


def frozen_sites(junction: Junction, outside: Array, in_bulk: Callable[[Pending], Site]) -> dict[Site, Site]:
    """What each site that is not free becomes: a lead floats at the potential `outside`, or else is as `in_bulk`."""
    sites: dict[Site, Site] = {}
    leads = (junction.side.lead, junction.side.onward)
    for lead, level, rise in zip(leads, outside, rises(junction, outside), strict=True):
        first = pending(lead[0])
        if first.origin is None:
            sites[first] = vacuum(junction.method, junction.problem_type, junction.grid(lead[0]), float(level))
        elif first.insulating:
            raised = first.origin.raised(rise)
            sites |= {site: site.among(raised) for plane in lead for site in pendings(plane)}
    others = (site for part in junction.side.parts for plane in part for site in pendings(plane))
    return sites | {site: in_bulk(site) for site in others if not site.free and site not in sites}
