"""The extremal spanning vectors of the spacer's Fermi surface.

A spanning vector joins two points of the surface that share a k∥ and travel opposite ways, on the same
sheet or not. It is extremal where its length is stationary in k∥. Every pair of points over a mesh is a
candidate, and Newton's method takes those that lie near an extremum onto it.
"""

from dataclasses import dataclass

import numpy as np

from iec.crystal.lattice import PRIMITIVE
from iec.crystal.mesh import centred_mesh
from iec.green.modes import complex_bands, plane_blocks
from iec.green.stack import LayerMatrix, Stack
from iec.parallel.team import Team, chunks
from iec.units import Array

_NEWTON_STEPS = 30
_SAME = 1e-5  # 2π/a
# Below this curvature ∂²q/∂k∥², in units of a/2π, a sheet counts as flat or nested: even across 100 planes
# the phase is stationary over half the zone.
FLAT = 0.1


@dataclass(frozen=True)
class Sheet:
    """A Fermi sheet as k⊥(k∥, E) near some points, in units of 2π/a and along the face's `axes`.

    `miss` is how far k⊥ lies from the sheet, and `gap` how near another band is.
    """

    miss: Array
    slope: Array
    curvature: Array
    per_energy: Array
    gap: Array


@dataclass(frozen=True)
class SpanningVector:
    """Its `ends` [2, 3] on the Fermi surface, the rightward one first, and how many there are like it.

    With q the difference of their k⊥, `curvature` is ∂²q/∂k∥² and `per_energy` is ∂q/∂E > 0.
    """

    ends: Array
    multiplicity: int
    curvature: Array
    per_energy: float
    degenerate: bool

    @property
    def flat(self) -> bool:
        return bool(np.abs(np.linalg.eigvalsh(self.curvature)).min() < FLAT)


def sheet(stack: Stack, k: Array, energy: float = 0.0) -> Sheet:
    """Second-order perturbation theory for the eigenvalue of M(E, k) nearest zero, at k [..., 3]."""
    site, bonds = stack.spacer, stack.hopping.vectors
    table = stack.hopping.table(site.bonding[0], site.bonding[0])
    phases = np.exp(2j * np.pi * k @ bonds.T)
    values, vectors = np.linalg.eigh(site.term(energy, 0).real - np.tensordot(phases, table, axes=1).real)
    nearest = np.abs(values).argmin(axis=-1)[..., None]
    value, u = (
        np.take_along_axis(values, nearest, -1),
        np.take_along_axis(vectors, nearest[..., None], -1)[..., 0],
    )
    arms = 2j * np.pi * bonds @ np.vstack([stack.face.axes, stack.face.normal]).T
    pushed = -phases[..., None] * np.tensordot(u, table, axes=(-1, -1))  # [..., bond, orbital]
    mixing = (arms.T @ pushed).real @ vectors  # ⟨u| ∂M/∂k |band⟩
    gaps = np.where(np.abs(value - values) < 1e-9, np.inf, value - values)
    first = np.take_along_axis(mixing, nearest[..., None], -1)[..., 0]
    second = np.einsum("...b,bx,by->...xy", (pushed @ u[..., None])[..., 0], arms, arms).real
    second += 2 * (mixing / gaps[..., None, :]) @ mixing.swapaxes(-1, -2)
    normal = np.where(np.abs(first[..., 2]) < 1e-12, 1e-12, first[..., 2])
    slope = -first[..., :2] / normal[..., None]
    tangent = np.concatenate([np.broadcast_to(np.eye(2), (*slope.shape, 2)), slope[..., None]], axis=-1)
    h = 1e-6 * stack.bandwidth
    slope_in_energy = (site.term(energy + h, 0) - site.term(energy - h, 0)).real / (2 * h)
    weight = np.einsum("...i,ij,...j->...", u, slope_in_energy, u)
    return Sheet(
        miss=value[..., 0] / normal,
        slope=slope,
        curvature=-tangent @ second @ tangent.swapaxes(-1, -2) / normal[..., None, None],
        per_energy=-weight / normal,
        gap=np.sort(np.abs(value - values), axis=-1)[..., 1] if values.shape[-1] > 1 else np.ones_like(normal),
    )


def sheets_around(stack: Stack, vector: SpanningVector, moves: Array) -> Sheet:
    """The two sheets as [move, end], at small moves in k∥ from a spanning vector."""
    k = vector.ends + (moves @ stack.face.axes)[:, None]
    for _ in range(4):  # Newton's method, from a distance of the order of the move
        k = k - sheet(stack, k).miss[..., None] * stack.face.normal
    return sheet(stack, k)


def spanning_vectors(stack: Stack, divisions: int, team: Team) -> list[SpanningVector]:
    """One of each family of equivalent extremal vectors, the longest period first."""
    step = np.linalg.norm(stack.face.reciprocal, axis=1).max() / divisions
    ends = _candidates(stack, divisions, team)
    ends = _converged(stack, ends[np.linalg.norm(_newton_step(sheet(stack, ends)), axis=-1) < 1.5 * step], step)
    found: list[SpanningVector] = []
    while len(ends):  # each pass removes a family
        images = _images(stack, ends[0])
        here = sheet(stack, images[0])
        vector = SpanningVector(
            ends=images[0],
            multiplicity=len(images),
            curvature=here.curvature[0] - here.curvature[1],
            per_energy=float(here.per_energy[0] - here.per_energy[1]),
            degenerate=bool(here.gap.min() < 1e-7),
        )
        alike = np.asarray(_same(stack, ends[:, None], images).any(axis=1))
        if vector.flat:  # a whole line or area of extrema is one entry
            alike |= (
                np.abs(np.exp(1j * phase_per_plane(stack, ends)) - np.exp(1j * phase_per_plane(stack, ends[0]))) < 1e-5
            )
        found.append(vector)
        ends = ends[1:][~alike[1:]]
    return sorted(found, key=lambda vector: round(abs(float(phase_per_plane(stack, vector.ends))), 6))


def phase_per_plane(stack: Stack, ends: Array) -> Array:
    """q d in [−π, π), which aliases the period to two planes or more."""
    q = 2 * np.pi * stack.face.spacing * (ends[..., 0, :] - ends[..., 1, :]) @ stack.face.normal
    return (q + np.pi) % (2 * np.pi) - np.pi


def _candidates(stack: Stack, divisions: int, team: Team) -> Array:
    """Every (rightward, leftward) pair of Fermi-surface points over the irreducible mesh, as [pair, 2, 3]."""
    face = stack.face
    k = centred_mesh(divisions, face.zone_group).fractional @ face.reciprocal
    phases = np.zeros((len(k), 2 * stack.reach * stack.hopping.orbitals), dtype=complex)

    def work(chunk: slice) -> Array:
        blocks = plane_blocks(LayerMatrix(stack, 0.0, k[chunk]), stack.spacer, 0)
        blocks[:, stack.reach] -= 1j * stack.spacer.term(0.0, 0).imag  # an alloy's surface, without its damping
        return complex_bands(blocks)

    team.fold("Fermi surface", work, chunks(len(k), 64), [phases], phases.__setitem__)
    point, mode = np.nonzero(np.abs(phases.imag) < 1e-6)
    ends = k[point] + np.outer(phases[point, mode].real / (2 * np.pi * face.spacing), face.normal)
    rightward = sheet(stack, ends).per_energy > 0
    pairs = [
        (i, j)
        for group in np.split(np.arange(len(point)), np.flatnonzero(np.diff(point)) + 1)
        for i in group[rightward[group]]
        for j in group[~rightward[group]]
    ]
    return ends[np.array(pairs, dtype=int).reshape(-1, 2)]


def _newton_step(at: Sheet) -> Array:
    """The move in k∥ to where q is stationary. Along a flat direction it is huge unless q is level there."""
    values, vectors = np.linalg.eigh(at.curvature[:, 0] - at.curvature[:, 1])
    slope = ((at.slope[:, 0] - at.slope[:, 1])[:, None] @ vectors)[:, 0]
    move = np.where(np.abs(slope) < 1e-11, 0, slope) / np.where(np.abs(values) < 1e-9, 1e-9, values)
    return -(vectors @ move[..., None])[..., 0]


def _converged(stack: Stack, ends: Array, longest: float) -> Array:
    """The candidates that Newton's method brings to an extremum. The others were near none."""
    ends, moving = ends.copy(), np.arange(len(ends))
    for _ in range(_NEWTON_STEPS):
        at = sheet(stack, ends[moving])
        move = _newton_step(at)
        length = np.linalg.norm(move, axis=-1)
        move *= (longest / np.maximum(length, longest))[:, None]
        climb = np.clip((at.slope @ move[..., None])[..., 0] - at.miss, -4 * longest, 4 * longest)
        ends[moving] += (move @ stack.face.axes)[:, None] + climb[..., None] * stack.face.normal
        moving = moving[(length > 1e-9) | (np.abs(at.miss).max(axis=-1) > 1e-9)]
        if not len(moving):
            break
    ends = np.delete(ends, moving, axis=0)
    direction = np.sign(sheet(stack, ends).per_energy)
    apart = ~_same(stack, ends[:, :1], ends[:, 1:])  # the two ends merge on the surface's silhouette
    return ends[(direction[:, 0] > 0) & (direction[:, 1] < 0) & apart]


def _same(stack: Stack, a: Array, b: Array) -> Array:
    apart = (a - b) @ PRIMITIVE[stack.face.lattice].T
    return np.abs(apart - np.rint(apart)).max(axis=(-2, -1)) < _SAME


def _images(stack: Stack, ends: Array) -> Array:
    """The distinct images under the stack's symmetry, led by one whose k∥ is the tidiest in the first zone."""
    face = stack.face
    images = np.concatenate([ends @ face.rotations, -ends[::-1] @ face.rotations])
    images = images[~np.tril(_same(stack, images[:, None], images), -1).any(axis=1)]
    k = face.in_plane(images[:, 0])
    inside = face.first_zone(k)
    # A reciprocal vector of the plane belongs to one of the crystal, which also moves k⊥.
    lift = -(inside - k) @ face.step / face.spacing
    images = images + (inside - k + np.outer(lift, face.normal))[:, None]
    return images[np.lexsort(-inside.round(6).T[::-1])]
