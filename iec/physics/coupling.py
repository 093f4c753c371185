"""The interlayer coupling: the cleavage formula summed over poles and the zone, to a stated error."""

from dataclasses import dataclass

import numpy as np

from iec.green.stack import Stack
from iec.parallel.team import Team
from iec.physics.pole_sums import POLE_SHARE, PoleSums, Quadrature
from iec.quadrature.poles import matsubara
from iec.units import Array

_ATTEMPTS = ((0, 1), (4, 2), (12, 4))  # each has so many more poles, and looks for structure at so much lower energies
_WITHIN_MAGNETS = 20  # planes: the magnets' phases add about as much to a round trip's delay


@dataclass(frozen=True)
class Coupling:
    """Ω(θ) − Ω(0) per surface atom and its error, as [N, θ] with θ = π first.

    `density` [k, N] is J resolved over the irreducible `k` points, whose `weight` sums to 1.
    `stack` has its alloys resolved at the poles μ + i `y`, which have the weights `residue`.
    """

    energy: Array
    error: Array
    k: Array
    weight: Array
    density: Array
    stack: Stack
    y: Array
    residue: Array
    points: int
    converged: bool


def coupling(
    stack: Stack, thicknesses: Array, angles: Array, temperature: float, quadrature: Quadrature, team: Team
) -> Coupling:
    """The coupling at rising `thicknesses`, for antiparallel magnets and then for `angles` in radians."""
    sums = PoleSums(stack, thicknesses, angles, quadrature, team)
    contour = stack.hopping.contour
    tolerance = quadrature.tolerance
    fixed_mesh = quadrature.mesh is not None
    low = _finest_energy(stack, float(thicknesses.max()))
    high = stack.bandwidth
    if quadrature.matsubara:
        count = quadrature.matsubara
        y, residue = matsubara(temperature, count)
        zone = sums.average(y, residue)
        resolved = sums.resolved
        rest = contour.tail(temperature, low, high, skip=count)
        tail = sums.average(rest.y, rest.weight, whole=False)
        pole_error = np.abs(tail.terms.sum(axis=0)) + tail.error + rest.error(tail.terms[: len(rest)], tail.error)
        pole_error += sums.dropped(rest.weight) + count * sums.negligible
        converged = fixed_mesh or zone.error.max() <= tolerance
    else:
        for extra, lowering in _ATTEMPTS:
            poles = contour.poles(temperature, POLE_SHARE * tolerance, low / lowering, high, extra)
            y = poles.y
            residue = poles.weight
            zone = sums.average(y, residue)
            resolved = sums.resolved
            pole_error = poles.error(zone.terms[: len(poles)], zone.error) + sums.dropped(poles.weight)
            # A fixed mesh's noise is in the poles' error too, and more poles cannot remove it.
            allowed = zone.error + tolerance if fixed_mesh else tolerance - zone.error
            converged = bool(np.all(pole_error <= allowed))
            if converged or (not fixed_mesh and zone.error.max() > tolerance):
                break
    shape = (len(thicknesses), 1 + len(angles))
    return Coupling(
        energy=zone.terms.sum(axis=0).reshape(shape),
        error=(zone.error + pole_error).reshape(shape),
        k=stack.net.first_zone(zone.mesh.fractional @ stack.net.reciprocal),
        weight=zone.mesh.weight,
        density=-zone.density.reshape(-1, *shape)[..., 0],
        stack=resolved,
        y=y,
        residue=residue,
        points=sums.points,
        converged=bool(converged),
    )


def _finest_energy(stack: Stack, thickest: float) -> float:
    """The integrand varies on energies from this up to the bandwidth. It is ħ over the time of a round trip.

    The bandwidth alone would overstate it for a d metal, whose electrons at the Fermi level are slow.
    """
    planes = thickest + _WITHIN_MAGNETS
    return min(stack.speed / (2 * planes * stack.rise), stack.bandwidth / (4 * planes))
