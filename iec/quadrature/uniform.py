"""Zone averages on a mesh that the user fixed.

Such a mesh cannot judge itself, nor can a second one like it: each errs by a few Fourier coefficients of the
integrand, and at some thickness two meshes will err alike. So its error is measured against the adaptive average,

    |mesh − exact| ≤ |mesh − adaptive| + error of the adaptive average.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from iec.crystal.mesh import midpoint_mesh
from iec.parallel.team import chunks
from iec.quadrature.adaptive import Zone, ZoneAverage, adaptive_average
from iec.quadrature.terms import Term
from iec.units import Array

# A check that stops at 16×16 points understated its error by up to three times in one-band models. This one did not.
_COARSEST_CHECK = 32
# Below this mesh the check would be over fifty times the work that was asked for. None is made: the error is infinite.
COARSEST_CHECKED = 5
# The adaptive error is calibrated for an average that has met its tolerance. One cut short gets this factor more.
# Over 35 decks, on meshes from 5 to 96, a factor of 2 left two errors short by 7%.
_CUT_SHORT = 3.0


def rough_average(zone: Zone, terms: Sequence[Term], size: int, tolerance: float, key: object) -> ZoneAverage:
    """The adaptive average, for about the cost of size×size points."""
    size = max(size, _COARSEST_CHECK)
    budget = len(terms) * size**2 // len(zone.meshes.group)
    modest = [replace(term, expected=min(term.expected, size)) for term in terms]
    found = adaptive_average(zone, modest, tolerance, budget, key)
    cut_short = found.error[zone.outputs.judged].max() > tolerance
    return replace(found, error=_CUT_SHORT * found.error) if cut_short else found


def uniform_average(zone: Zone, terms: Sequence[Term], size: int, tolerance: float, key: object) -> ZoneAverage:
    """The average on size×size points. The check that gives its error is refined no further than `tolerance`."""
    net = zone.meshes.net
    mesh = midpoint_mesh(net, size, zone.meshes.group)
    k = mesh.fractional @ net.reciprocal
    weight = mesh.weight
    sums = np.zeros((len(terms), len(zone.outputs)))
    density = np.zeros((len(mesh), len(zone.outputs)))

    def work(item: tuple[int, slice, Array]) -> Array:
        number, _, points = item
        return terms[number].integrand(points)

    def add(item: tuple[int, slice, Array], values: Array) -> None:
        number, chunk, _ = item
        sums[number] += weight[chunk] @ values
        density[chunk] += values

    items = [(number, chunk, k[chunk]) for number in range(len(terms)) for chunk in chunks(len(mesh), zone.batch)]
    zone.team.fold("zone integral on a mesh", work, items, [sums, density], add, key)
    points = len(terms) * len(mesh)
    if size < COARSEST_CHECKED:
        return ZoneAverage(sums, np.full(len(zone.outputs), np.inf), mesh, density, points)
    check = rough_average(zone, terms, size, tolerance, key)
    error = np.abs(sums.sum(axis=0) - check.terms.sum(axis=0)) + check.error
    return ZoneAverage(sums, error, mesh, density, points + check.points)
