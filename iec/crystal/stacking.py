"""Where the planes of a stack lie, for a spacer of any thickness.

Each side is built outwards from the spacer. A plane sits in the hollows of the one before. A triangular plane has
two kinds of hollow: an hcp plane takes those over the plane two before it, and any other takes the other kind. At
an interface, "two before" is as the spacer would continue, however thin it is.

A side is always listed from the outside in, as if it lay on the left. The right side is therefore that of the
inverted stack, r → −r. It meets an hcp spacer on one kind of plane if N is even, and on the other if N is odd, so
there is a right side for each *phase*, N modulo the spacer's period.

The anions of rock salt lie over the atoms of a metal, not in its hollows. Each plane of it has a plane of empty spheres
on either side. Those count as planes in the stack's matrix, so there a spacer of N planes has a *thickness* of 2N + 1.
"""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from iec.crystal.face import ALTERNATING
from iec.crystal.level import Level, origins, with_empty_planes
from iec.crystal.net import Net
from iec.crystal.place import Place
from iec.crystal.stratum import Crystal, Stratum
from iec.units import Array

_THICK = 24  # planes: no model sees through so many
_EMPTY = 1  # the kind of plane, among those of rock salt


@dataclass(frozen=True)
class Sight:
    """How far a model looks from a site for what its bonds depend on: so many sphere radii, and so many planes."""

    radii: float = 0.0
    planes: int = 1


class Spot(NamedTuple):
    """A plane's place, and whether its `Level` is turned."""

    place: Place
    turned: bool


@dataclass(frozen=True, eq=False)
class Stacking:
    """A `supercell` of whole multiples of the spacer's basis makes planes of several sites."""

    spacer: Crystal
    left: tuple[Stratum, ...]
    right: tuple[Stratum, ...]
    sight: Sight = field(default_factory=Sight)
    supercell: tuple[tuple[int, int], tuple[int, int]] = ((1, 0), (0, 1))
    _windows: dict[tuple[Level, ...], Place] = field(default_factory=dict, init=False)
    _reaches: dict[tuple[float, int], int] = field(default_factory=dict, init=False)
    _places: dict[bytes, Place] = field(default_factory=dict, init=False)

    @property
    def period(self) -> int:
        return self.spacer.face.period

    @cached_property
    def paired(self) -> bool:
        """Whether it has rock salt anywhere."""
        return self.spacer.salt or any(stratum.crystal.salt for stratum in (*self.left, *self.right))

    def thickness(self, planes: int) -> int:
        """Of a spacer with so many planes of atoms."""
        return 2 * planes + 1 if self.spacer.salt and planes else planes

    def atomic_planes(self, thickness: int) -> int:
        return thickness // 2 if self.spacer.salt else thickness

    def first_kind(self, right: bool, phase: int) -> int:
        """That of the spacer's plane that a side meets, among `Face.kinds`."""
        if self.spacer.face.order == ALTERNATING:
            return (phase - 1) % 2 if right else 0
        return _EMPTY if self.spacer.salt else 0

    def meets_like_left(self, phase: int) -> bool:
        """Whether a right side of this phase finds the spacer as the left side does."""
        return not phase if self.spacer.face.lopsided else self.first_kind(True, phase) == self.first_kind(False, 0)

    def finite(self, right: bool) -> list[tuple[int, int]]:
        """The planes between a side's outermost layer and the spacer, each as its layer's number and its kind."""
        side = self.right if right else self.left
        inner = [*(stratum.crystal for stratum in side[1:]), self.spacer]
        planes = []
        for number, (stratum, beyond) in enumerate(zip(side, inner, strict=True)):
            count = stratum.planes or 0
            if stratum.crystal.salt:
                kinds = [_EMPTY, 0] * count + [_EMPTY] * (not beyond.salt)
            else:
                kinds = [depth % len(stratum.crystal.face.kinds) for depth in reversed(range(count))]
            planes += [(number, kind) for kind in kinds]
        return planes

    @cached_property
    def sites(self) -> Array:
        """Those of a plane, from its first."""
        count = round(abs(np.linalg.det(self.supercell)))
        steps = np.array(list(itertools.product(range(count), repeat=2)))
        fractions = np.unique((steps @ np.linalg.inv(self.supercell)).round(9) % 1, axis=0)
        return np.rint(fractions @ self.supercell) @ self.spacer.host.basis

    @cached_property
    def net(self) -> Net:
        """With the spacer's symmetries that also keep the lattice, and every site of every plane."""
        host = self.spacer.host.net
        net = replace(host, basis=self.supercell @ host.basis)
        offsets = [stratum.crystal.offset for stratum in (*self.left, *self.right)]
        kept = np.vstack([net.basis, self.sites, self.spacer.offset, *offsets])
        return replace(net, rotations=np.array([r for r in host.rotations if net.holds(kept @ r.T - kept).all()]))

    # The sequence of planes

    def _spacer_levels(self, phase: int, count: int) -> list[Level]:
        """Its planes of atoms."""
        senses = [(-1) ** ((phase + i) % 2 * self.spacer.face.lopsided) for i in range(count)]
        return [Level(self.spacer, self.spacer, self.spacer.spacing, sense, sense) for sense in senses]

    def _bulk_levels(self, first: int, count: int) -> list[Level]:
        """All its planes, from the one with this number."""
        if not self.spacer.salt:
            return self._spacer_levels(first, count)
        return with_empty_planes(self._spacer_levels(0, count + 1))[(first + _EMPTY) % 2 :][:count]

    @cached_property
    def repeat(self) -> Array:
        """The translation after which the spacer repeats."""
        return np.sum([level.step for level in self._bulk_levels(0, self.period)], axis=0)

    def _side_levels(self, side: Sequence[Stratum], phase: int, lead: int) -> list[Level]:
        """Its planes of atoms, with `lead` of the outermost layer."""
        outwards = []
        sense = (-1) ** (phase * self.spacer.face.lopsided)
        inner = self.spacer
        for stratum in reversed(side):
            crystal = stratum.crystal
            for depth in range(stratum.planes or lead):
                flipped = crystal.face.lopsided != (stratum.faulted and depth == 0)
                sense = -sense if flipped else sense
                rise = crystal.spacing if depth else stratum.distance
                outwards.append(Level(crystal, crystal, rise, sense * (crystal.salt == inner.salt), sense))
                inner = crystal
        return outwards[::-1]

    def _whole(self, planes: int, depth: int) -> list[Level]:
        """The spacer's `planes` of atoms, and the `depth` innermost of each side, from left to right."""
        left = self._side_levels(self.left, 0, depth)[-depth:]
        right = self._side_levels(self.right, planes % self.period, depth)[-depth:]
        levels = [*left, *self._spacer_levels(0, planes)]
        if planes:
            levels[-1] = replace(right[-1], crystal=self.spacer, own_sense=levels[-1].own_sense)
        else:
            in_hollows = left[-1].crystal.salt == right[-1].crystal.salt
            levels[-1] = replace(left[-1], rise=self.touching, sense=left[-1].own_sense * in_hollows)
        for here, beyond in itertools.pairwise([*right[::-1], right[0]]):
            own_sense = -here.own_sense if here.crystal.face.lopsided else here.own_sense
            levels.append(replace(beyond, crystal=here.crystal, own_sense=own_sense))
        return levels

    @property
    def touching(self) -> float:
        """The distance between the sides where there is no spacer: the mean of their spacings, unless it was moved."""
        left, right = self.left[-1], self.right[-1]
        if self.spacer.salt and not (left.crystal.salt or right.crystal.salt):  # no oxygen is left to hold them apart
            return (left.crystal.spacing + right.crystal.spacing) / 2
        return left.distance + right.distance - self.spacer.spacing

    def atoms(self, planes: int, depth: int) -> tuple[Array, Array]:
        """A site [plane, 3] and the radius of each of a spacer's `planes` of atoms, and of `depth` on either side."""
        levels = self._whole(planes, depth)
        return origins(levels), np.array([level.radius for level in levels])

    def spheres(self, planes: int, depth: int) -> tuple[Array, Array]:
        """The same for every sphere among them, empty or not."""
        levels = with_empty_planes(self._whole(planes, depth))
        positions = [origin + level.motif for origin, level in zip(origins(levels), levels, strict=True)]
        return np.concatenate(positions), np.array([level.radius for level in levels for _ in level.motif])

    # What each plane sees

    @cached_property
    def _farthest(self) -> int:
        """A bound on the number of planes in sight, in either direction."""
        spacer = self._spacer_levels(0, 2)
        sides = [[replace(x, planes=2) for x in side] for side in (self.left, self.right)]
        levels = [x for side in sides for x in with_empty_planes([*self._side_levels(side, 0, 2), *spacer])]
        distance = self.sight.radii * max(level.radius for level in levels)
        return max(self.sight.planes, math.ceil(distance / min(level.rise for level in levels)) + 1)

    def _spots(self, levels: Sequence[Level]) -> list[Spot]:
        """Those of all levels but the `_farthest` at each end."""
        n = self._farthest
        spots = []
        for i in range(n, len(levels) - n):
            window = tuple(levels[i - n : i + n + 1])
            if window not in self._windows:
                self._windows[window] = self._place(window)
            spots.append(Spot(self._windows[window], levels[i].turned))
        return spots

    def _place(self, window: Sequence[Level]) -> Place:
        n = len(window) // 2
        here = window[n]
        positions = origins(window)[:, None] + [self._sites_of(level) for level in window]
        positions -= positions[n, 0]
        heights = np.abs(positions[:, 0] @ self.net.normal)
        radii = np.array([level.radius for level in window])
        small = np.array([level.crystal.salt for level in window])
        yardstick = here.radius
        if small[n]:
            means = (here.radius + radii) / 2
            yardstick = means[heights <= self.sight.radii * means].max()
        seen = (heights <= self.sight.radii * yardstick) | (np.abs(np.arange(-n, n + 1)) <= self.sight.planes)
        lopsided = here.crystal.face.lopsided
        frame = here.crystal.frame(1 if lopsided else here.own_sense)
        centre = int(seen[:n].sum())
        in_sight = (positions[seen], radii[seen], centre, frame, lopsided, small[seen])
        return Place(self.net, *in_sight, self.paired, self._places).interned()

    def _sites_of(self, level: Level) -> Array:
        if not self.paired:
            return self.sites
        return np.vstack([level.motif, np.full(3, np.nan)])[:2]

    def bulk(self, first: int = 0) -> list[Spot]:
        """One period of the spacer, far from any interface, from the plane with this number."""
        n = self._farthest
        return self._spots(self._bulk_levels(first - n, self.period + 2 * n))

    def side(self, right: bool, phase: int, lead: int, cap: int) -> list[Spot]:
        """On a thick spacer: of `lead` planes of the outermost layer, the `finite` ones, and `cap` planes more."""
        n = self._farthest
        outer = self._side_levels(self.right if right else self.left, phase, lead + n)
        levels = [*outer, *self._spacer_levels(phase, cap + n)]
        face = self._face(levels, len(outer), self.spacer.salt)
        return self._spots(with_empty_planes(levels)[face - len(self.finite(right)) - lead - n : face + cap + n])

    def thin(self, thickness: int) -> list[Place]:
        """Of a spacer of any thickness, and of the `near` planes on either side of it, from left to right."""
        assert thickness == self.thickness(self.atomic_planes(thickness)), "rock salt ends on empty planes"
        depth = self.near + self._farthest
        levels = self._whole(self.atomic_planes(thickness), depth)
        face = self._face(levels, depth, (self.spacer if thickness else self.right[-1].crystal).salt)
        return [place for place, _ in self._spots(with_empty_planes(levels)[face - depth : face + thickness + depth])]

    @staticmethod
    def _face(levels: Sequence[Level], outer: int, begins_empty: bool) -> int:
        """The number of planes before the spacer, once the `outer` levels have their empty ones."""
        return len(with_empty_planes(levels[: outer + 1])) - 1 - begins_empty

    @cached_property
    def near(self) -> int:
        """How many planes of a side may see across a thin spacer. It is none if all is one crystal."""
        plain = Stratum(self.spacer, None, self.spacer.spacing)
        return 0 if all(replace(x, planes=None) == plain for x in (*self.left, *self.right)) else self._farthest

    @cached_property
    def _abridged(self) -> "Stacking":
        """A stack whose planes have the same surroundings, with thick layers cut short by an even number of planes."""
        left, right = (
            tuple(replace(x, planes=x.planes and min(x.planes, _THICK + x.planes % 2)) for x in side)
            for side in (self.left, self.right)
        )
        return self if (left, right) == (self.left, self.right) else replace(self, left=left, right=right)

    def lead_depth(self, right: bool) -> int:
        """How many planes of the outermost layer differ from its bulk, for some thickness of the spacer."""
        return self._abridged._depths[right][0]

    def cap_depth(self, right: bool) -> int:
        """How many planes of a thick spacer differ from its bulk, next to one side."""
        return self._abridged._depths[right][1]

    @cached_property
    def _depths(self) -> list[tuple[int, int]]:
        return [(self._lead_depth(right), self._cap_depth(right)) for right in (False, True)]

    def _up_to(self, limit: int) -> list[int]:
        """The thicknesses below it that the spacer can have."""
        return [thickness for thickness in map(self.thickness, range(limit)) if thickness < limit]

    def _lead_depth(self, right: bool) -> int:
        side = self.right if right else self.left
        finite = len(self.finite(right))
        period = side[0].crystal.face.period
        depths = [0]
        for thickness in self._up_to(self._farthest + self.period if self.near else 0):
            thick = [place for place, _ in self.side(right, right * thickness % self.period, self.near + period, 0)]
            thin = self.thin(thickness)
            inner = [place.inverted for place in thin[::-1]] if right else thin
            lead = [*thick[: -self.near], *inner[: self.near]][: len(thick) - finite]
            depths += [len(lead) - i for i, place in enumerate(lead) if place is not lead[i % period]]
        return max(depths)

    def _cap_depth(self, right: bool) -> int:
        depths = [0]
        for phase in range(self.period if self.near else 0):
            cap = self.side(right, phase, 1, self.near)[-self.near :]
            first = phase * self.spacer.face.lopsided
            depths += [i + 1 for i, spot in enumerate(cap) if spot != self.bulk(first + i)[0]]
        return max(depths)

    def _every_site(self, thinnest: int = 0) -> list[tuple[Place, int]]:
        """With a spacer of this thickness or more."""
        places = {place for place, _ in self.bulk()}
        if self.near:
            sides = [self.side(right, 0, self.near + 2, self.near + 2) for right in (False, True)]
            places |= {place for side in sides for place, _ in side}
            places |= {place for n in self._up_to(2 * self.near + 2) if n >= thinnest for place in self.thin(n)}
        return [(place, site) for place in places for site in range(place.sites)]

    def reach(self, radii: float, thinnest: int = 0) -> int:
        """The most planes that a bond climbs, if bonds are as long as so many mean `radii` of their two spheres.

        More may be climbed across a spacer below the `thinnest`.
        """
        if (radii, thinnest) not in self._reaches:
            reach = 1
            for place, site in self._abridged._every_site(thinnest):
                atoms = place.atoms(site, radii * place.radii.max())
                reach = max(reach, int(np.abs(atoms.apart[place.bonded(atoms, radii)]).max()))
            self._reaches[radii, thinnest] = reach
        return self._reaches[radii, thinnest]

    def closest(self) -> tuple[float, float]:
        """The distance between the two atoms that overlap most, and the mean of their radii."""
        pairs = []
        for place, site in self._abridged._every_site():
            atoms = place.atoms(site, 2.5 * place.radii.max())  # no crystal's nearest neighbours are farther
            others = np.flatnonzero((atoms.apart != 0) | (np.linalg.norm(atoms.vectors, axis=1) > 1e-9))
            pairs += [(np.linalg.norm(atoms.vectors[i]), (place.radius + atoms.radii[i]) / 2) for i in others]
        distance, radius = min(pairs, key=lambda pair: pair[0] / pair[1])
        return float(distance), float(radius)
