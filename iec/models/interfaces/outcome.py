"""What each site of a converged junction becomes in a stack, whose two magnets both point up."""

from collections.abc import Collection
from dataclasses import astuple, dataclass

import numpy as np

from iec.green.sites import Site
from iec.models.interfaces.junction import Junction, Pending, PlanePotentials, pending
from iec.models.spheres.sphere import Parameters


@dataclass(frozen=True)
class Outcome:
    """Its `moment` as it was converged, and its `charge` in electrons gained. Only vacuum has a `work_function`."""

    site: Site
    moment: float
    charge: float = 0.0
    work_function: float = np.nan

    @classmethod
    def in_bulk(cls, site: Pending) -> "Outcome":
        assert site.origin
        moment = site.origin.problem.shares[0] @ site.origin.found.moments
        return cls(_in_bulk(site), float(-moment if site.flipped else moment) + 0.0)


def _in_bulk(site: Pending) -> Site:
    assert site.origin
    return site.origin.crystal.left.sites[0]


def outcomes(junction: Junction, found: PlanePotentials, unsplit: Collection[Site]) -> dict[Site, Outcome]:
    """The `unsplit` sites belong to no magnet, so each gets the mean of its two spins."""
    solved = []
    errors = []
    for sphere, (number, _) in enumerate(junction.spheres):
        site = pending(junction.side.planes[number])
        parameters = found.parameters(sphere)[site.spins]
        error = found.level_error[sphere, site.spins]
        if site in unsplit:
            parameters = Parameters(*(np.array([values.mean(axis=0)] * 2) for values in astuple(parameters)))
            error = np.full(2, error.max())
        solved.append(parameters)
        errors.append(error)
    sites = junction.sites(solved, found.outside, _in_bulk, np.array(errors))

    every: dict[Site, Outcome] = {
        site: Outcome.in_bulk(site) for site in sites if isinstance(site, Pending) and site.origin and not site.free
    }
    for lead, level in zip(junction.leads, found.outside, strict=True):
        if lead.origin is None:
            every[lead] = Outcome(sites[lead], 0.0, work_function=float(level))
    charges = found.electrons.sum(axis=(1, 2)) - [one.element.valence for _, one in junction.spheres]
    for number, row in zip(junction.free, junction.shares, strict=True):
        site = pending(junction.side.planes[number])
        every[site] = Outcome(sites[site], float(row @ found.moments), float(row @ charges))
    return every
