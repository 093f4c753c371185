"""Zone averages of several integrands, refined where their total is least certain. docs/quadrature.md derives it.

Each integrand f (one pole's term) has its own smooth partition of the zone, Σ_p w_p = 1, and each patch p has its
own level l of `NestedMeshes`, with n_l points in the whole zone:

    Q_p(l) = Σ_k w_p(k) f(k) / n_l                      the patch's part of the average
    e_p(l−2) = Q_p(l−2) − Q_p(l)                        its error two levels ago, which is now known

A mesh errs by the waves that cross the spacer, return, and land √n_l lattice vectors aside. Two levels ago the mesh had
the same shape and was r times coarser. Its waves ran the same way, but r times less far, across N' ≈ N/r planes. So

    σ_p(l, N)² = ⟨ [ρ × OVERLAP × e_p(l−2, N')]² ⟩      averaged over the thicknesses N' near N/r
    ρ = r^−spreading × exp(−decay × the added path)

A state of the well runs along the planes, and a thinner spacer may not have it. It adds a like term from N' = N.

`estimate.py` evaluates this and holds its constants, `choice.py` picks the patches to refine, and the loop is here.
"""

from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from iec.crystal.mesh import Mesh, NestedMeshes
from iec.parallel.flow import Flow
from iec.parallel.team import Team
from iec.quadrature.choice import Outlook
from iec.quadrature.estimate import Estimate, mesh_error
from iec.quadrature.lots import Lot, Piece, Sampler, pieces
from iec.quadrature.patches import Patches
from iec.quadrature.terms import Outputs, Term
from iec.units import Array

_FIRST_LEVEL = 2  # the lowest that has one of the same shape behind it
_FIRST_DIVISIONS = 16  # those of that level on a square zone
_FEWEST_PATCHES = 4  # along each axis: a cubic spline is four cells wide
_MOST_STEPS = {2: 4, 3: 3}  # by which the patches are made smaller, for each ratio of the meshes
_ROUNDS_IN_HAND = 2  # so that the workers have the second to do while the first is assessed
_SMALLEST_ROUND = 0.04  # of the points so far
_LARGEST_ROUND = 0.35  # A larger one overshoots the tolerance more often than it saves a round
_SHRINKINGS = 4  # attempts to fit a round into what is left of the budget
_MOST_FOR_BIAS = 0.5  # of the tolerance


@dataclass(frozen=True)
class ZoneAverage:
    """`terms` [integrand, output], the `error` of their sum, and that sum's `density` on `mesh`."""

    terms: Array
    error: Array
    mesh: Mesh
    density: Array
    points: int

    def of(self, outputs: Array) -> "ZoneAverage":
        """Only the marked outputs."""
        return replace(self, terms=self.terms[:, outputs], error=self.error[outputs], density=self.density[:, outputs])


@dataclass(frozen=True)
class Zone:
    """Where and how integrands are averaged. They are called with about a `batch` of points at a time."""

    meshes: NestedMeshes
    outputs: Outputs
    batch: int
    team: Team


def adaptive_average(zone: Zone, terms: Sequence[Term], tolerance: float, max_points: int, key: object) -> ZoneAverage:
    """Refine until the error of every output is within `tolerance`, or `max_points` would be exceeded.

    The `key` tells this average from the others of its task.
    """
    refinement = _Refinement(zone, terms, tolerance, max_points)
    name = zone.team.name("zone integral", key)
    kept = zone.team.restore(name)
    if not kept or not kept[0]:
        with zone.team.flow("zone integral", refinement.sampler, name, refinement.state) as flow:
            refinement.run(flow, kept)
        kept = [np.array(True), *refinement.results()]
        zone.team.keep(name, kept)
    _, values, error, density, points = kept
    (mesh, _), *_ = (one for one in refinement.sampler.shown if len(one[0]) == len(density))
    return ZoneAverage(values, error, mesh, density, int(points))


def _start(meshes: NestedMeshes, term: Term) -> tuple[int, int]:
    """The divisions of a term's patches, and its first level.

    A sharp integrand starts on a finer mesh, with patches smaller in proportion: about four points to a cell.
    """
    needed = np.log(max(term.expected, 1) / _FIRST_DIVISIONS) / np.log(meshes.ratio)
    steps = int(np.clip(needed, 0, _MOST_STEPS[meshes.ratio]))
    # Where levels triple the points, the one before is nearer to four points to a cell.
    level = _FIRST_LEVEL + 2 * steps if meshes.ratio == 2 else max(_FIRST_LEVEL, 1 + 2 * steps)
    return _FEWEST_PATCHES * meshes.ratio**steps, level


@dataclass
class _Round:
    """The `levels` of every term's patches once these `lots` are added. So many have been `taken`."""

    levels: list[Array]
    lots: list[Lot]
    points: float
    taken: int = 0


class _Refinement:
    """What is ordered depends only on the rounds that have been assessed, and never on how fast the results come in."""

    def __init__(self, zone: Zone, terms: Sequence[Term], tolerance: float, max_points: int) -> None:
        sizes, self._first_levels = zip(*(_start(zone.meshes, term) for term in terms), strict=True)
        patches = {size: Patches(size, zone.meshes.group) for size in sizes}
        self.sampler = Sampler(zone.meshes, terms, [patches[size] for size in sizes], zone.batch, len(zone.outputs))
        self._parts = [Estimate(self.sampler, number, zone.outputs) for number in range(len(terms))]
        self._tolerance = tolerance
        self._max_points = max_points
        self._points = 0
        self._rounds: deque[_Round] = deque()

    def run(self, flow: Flow, kept: list[Array] | None) -> None:
        if kept:
            self._resume(flow, kept)
        else:
            first = [
                np.full(len(part.level), level) for part, level in zip(self._parts, self._first_levels, strict=True)
            ]
            self._order(flow, first, self._needs(first))
        while self._rounds:  # every round raises a level, and levels are capped
            present = self._rounds[0]
            while present.taken < len(present.lots):
                for found in flow.take():
                    self._parts[present.lots[present.taken].term].add(found)
                    self._points += found.points
                present.taken += 1
            self._assess(self._rounds.popleft().levels)
            outlook = Outlook(self._parts, self._tolerance - np.minimum(self._bias, _MOST_FOR_BIAS * self._tolerance))
            if outlook.met:
                return  # and what is still in hand is dropped
            while len(self._rounds) < _ROUNDS_IN_HAND and self._order_next(flow, outlook):
                pass

    @property
    def _ordered(self) -> list[Array]:
        return self._rounds[-1].levels if self._rounds else [part.level for part in self._parts]

    @property
    def _bias(self) -> Array:
        return np.asarray(np.sum([part.bias for part in self._parts], axis=0))

    def _assess(self, levels: list[Array]) -> None:
        for part, level in zip(self._parts, levels, strict=True):
            if (level != part.level).any():
                part.assess(level)

    def _needs(self, levels: list[Array]) -> list[list[Piece]]:
        steps = zip(self._parts, self._ordered, levels, strict=True)
        return [pieces(part.meshes, part.patches, old, new) for part, old, new in steps]

    def _order(self, flow: Flow, levels: list[Array], needs: list[list[Piece]], taken: int = 0) -> None:
        self._rounds.append(_Round(levels, self.sampler.lots(needs), _points(needs), taken))
        flow.order(self._rounds[-1].lots[taken:])

    def _order_next(self, flow: Flow, outlook: Outlook) -> bool:
        """Whether there was a round to order."""
        committed = self._points + sum(pending.points for pending in self._rounds)
        left = self._max_points - committed
        for attempt in range(_SHRINKINGS):  # the rims of the patches cost more than the outlook knows
            most = min(_LARGEST_ROUND * committed, left) / 2**attempt
            levels = outlook.next_levels(self._ordered, _SMALLEST_ROUND * committed, most)
            if all((new == old).all() for new, old in zip(levels, self._ordered, strict=True)):
                break
            needs = self._needs(levels)
            if _points(needs) <= left:
                self._order(flow, levels, needs)
                return True
        return False

    def state(self) -> list[Array]:
        """For a checkpoint. The first entry says that the average is not finished."""
        arrays = [np.array(False), np.array([self._points, self._rounds[0].taken])]
        for number, part in enumerate(self._parts):
            levels = [part.level, *(pending.levels[number] for pending in self._rounds)]
            arrays += [np.array(levels), part.sums, part.samples]
        return arrays

    def _resume(self, flow: Flow, state: list[Array]) -> None:
        self._points, taken = state[1].tolist()
        for part, sums, samples in zip(self._parts, state[3::3], state[4::3], strict=True):
            part.sums = sums
            part.samples = samples
        assessed, *pending = (list(levels) for levels in zip(*state[2::3], strict=True))
        self._assess(assessed)
        for number, levels in enumerate(pending):
            self._order(flow, levels, self._needs(levels), 0 if number else taken)

    def results(self) -> list[Array]:
        """The terms, the error, the density and the number of points."""
        values = np.array([part.value for part in self._parts])
        error = mesh_error(self._parts)[0] + self._bias
        sizes = sorted({part.full_grid for part in self._parts})
        density = np.sum([self._interpolated(size) for size in sizes], axis=0)
        mesh, rows = next(
            one for one in self.sampler.shown if one[0].size >= sizes[-1]
        )  # a finer map would show no more
        density = density[rows] + values.sum(axis=0) - mesh.weight @ density[rows]  # so that its mean is the true one
        return [values, error, density, np.array(self._points)]

    def _interpolated(self, size: int) -> Array:
        """On the map, the sum of the terms whose finest full grid has this size, by Fourier interpolation."""
        whole = self.sampler.map
        samples = np.sum([part.samples for part in self._parts if part.full_grid == size], axis=0)
        if size == whole.size:
            return np.asarray(samples)
        grid = samples[self.sampler.map_rows[:: whole.size // size, :: whole.size // size]]
        offsets = np.arange(whole.size)[:, None] / whole.size - np.arange(size) / size
        harmonics = np.fft.fftfreq(size, 1 / size)
        kernel = np.cos(2 * np.pi * offsets[..., None] * harmonics).mean(axis=-1)
        return np.asarray((kernel @ np.tensordot(kernel, grid, axes=1))[tuple(whole.index.T)])


def _points(needs: list[list[Piece]]) -> float:
    return sum(piece.points for need in needs for piece in need)
