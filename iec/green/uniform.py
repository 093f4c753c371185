"""Zone averages on a mesh that the user fixed."""

from collections.abc import Sequence

import numpy as np

from iec.crystal.face import Face
from iec.crystal.mesh import Mesh, midpoint_mesh
from iec.green.patches import OVERLAP, Patches
from iec.green.zone import CONFIDENCE, Integrand, ZoneAverage
from iec.parallel.team import Team, chunks
from iec.units import Array


def uniform_average(
    integrands: Sequence[Integrand], outputs: int, face: Face, group: Array, size: int, batch: int, team: Team
) -> ZoneAverage:
    """The average on size×size points. Its error comes from a second mesh with half as many."""

    def sums(mesh: Mesh) -> tuple[Array, Array]:
        terms, density = np.zeros((len(integrands), outputs)), np.zeros((len(mesh), outputs))
        k, weight = mesh.fractional @ face.reciprocal, mesh.weight

        def add(item: tuple[int, slice], values: Array) -> None:
            terms[item[0]] += weight[item[1]] @ values
            density[item[1]] += values

        items = [(number, chunk) for number in range(len(integrands)) for chunk in chunks(len(mesh), batch)]
        team.fold("zone integral", lambda i: integrands[i[0]](k[i[1]]), items, [terms, density], add)
        return terms, density

    # Patches are integrated exactly only on meshes that they divide.
    patches = Patches(next((n for n in (4, 6, 5, 3, 7) if size % n == 0), 4 if size > 24 else 1), group)
    coarse = max(1, round(size / np.sqrt(2) / patches.size)) * patches.size
    meshes = [midpoint_mesh(face, n, group) for n in (size, coarse if coarse != size else 2 * size)]
    results = [sums(mesh) for mesh in meshes]
    change = np.zeros((len(patches), outputs))
    for sign, mesh, (_, density) in zip((1, -1), meshes, results, strict=True):
        for chunk in chunks(len(mesh), 4096):
            touched, parts = patches.sums(mesh[chunk], density[chunk])
            change[touched] += sign * parts / mesh.multiplicity.sum()
    error = 0.5 * CONFIDENCE * np.maximum(OVERLAP * np.linalg.norm(change, axis=0), np.abs(change.sum(axis=0)))
    terms, density = results[0]
    return ZoneAverage(terms, error, meshes[0], density, len(integrands) * sum(map(len, meshes)))
