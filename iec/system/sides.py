"""From a deck's layers to the sides of a stack: what occupies each plane, and then where it lies."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

from iec.alloys.medium import Alloy
from iec.crystal.stacking import Spot, Stacking
from iec.deck.disorder import DisorderTable, Profile
from iec.green.planes import Plane, Planes, Side
from iec.green.sites import Site, Species
from iec.models.model import Model

Occupants = tuple[Site, ...]  # of the sites of one plane


@dataclass(frozen=True)
class Occupancy:
    """From the outside in: the `lead`, the `finite` layers plane by plane, and the `spacer`.

    The lead and the spacer each repeat their planes, which are listed from the interface away. The last planes of the
    lead may have occupants of their own, and so may the first of the spacer, its `cap`.
    """

    lead: tuple[Occupants, ...]
    finite: tuple[Occupants, ...]
    spacer: tuple[Occupants, ...]
    lead_end: tuple[Occupants, ...] = ()
    cap: tuple[Occupants, ...] = ()

    @classmethod
    def sharp(cls, layers: Sequence[Sequence[Site]], stacking: Stacking, right: bool, phase: int) -> "Occupancy":
        """From what is on each site of the cell of each of a side's `layers`, and then of the spacer."""
        crystals = [*(stratum.crystal for stratum in (stacking.right if right else stacking.left)), stacking.spacer]
        by_kind = [
            tuple(tuple(sites[number] for number in kind) for kind in crystal.face.kinds)
            for sites, crystal in zip(layers, crystals, strict=True)
        ]
        first = stacking.first_kind(right, phase)
        finite = tuple(by_kind[layer][kind] for layer, kind in stacking.finite(right))
        return cls(by_kind[0], finite, by_kind[-1][first:] + by_kind[-1][:first])

    def padded(self, before: int, after: int) -> list[Occupants]:
        """The finite planes, between so many of the lead and of the spacer."""
        return [*reversed(_repeated(self.lead, before)), *self.finite, *_repeated(self.spacer, after)]

    def with_own(self, own: Sequence[Occupants | None]) -> "Occupancy":
        """With occupants of their `own` on some planes of a sequence that is `padded` alike at both ends."""
        pad = (len(own) - len(self.finite)) // 2
        face = pad + len(self.finite)
        sequence = tuple(new or old for new, old in zip(own, self.padded(pad, pad), strict=True))
        changed = [i for i, sites in enumerate(own) if sites]
        first = min([pad, *changed])
        last = max([face - 1, *changed])
        return replace(self, lead_end=sequence[first:pad], finite=sequence[pad:face], cap=sequence[face : last + 1])

    def listed(self, before: int, after: int) -> list[Occupants]:
        """As `padded`, with the planes that have occupants of their own."""
        sequence = self.padded(before, after)
        own = (*self.lead_end, *self.finite, *self.cap)
        first = before - len(self.lead_end)
        return [*sequence[:first], *own, *sequence[first + len(own) :]]


def _repeated(period: Sequence[Occupants], count: int) -> list[Occupants]:
    return [period[i % len(period)] for i in range(count)]


def disordered(sharp: Occupancy, profile: Profile, model: Model, disorder: DisorderTable) -> Occupancy:
    """Planes near an interface become sites of their own: mixed by `profile`, or alloys resolved by plane."""
    near = disorder.resolved_planes
    pad = max(near, len(profile))
    sequence = [sites[0] for sites in sharp.padded(pad, pad)]  # a plane of metal has no other site
    own: list[Occupants | None] = [None] * len(sequence)
    for i, site in enumerate(sequence):
        if isinstance(site, Alloy) and any(other is not site for other in sequence[max(0, i - near) : i + near + 1]):
            own[i] = (replace(site, local=True),)
    face = pad + len(sharp.finite)
    for depth, fraction in enumerate(profile):
        magnet = sequence[face - 1 - depth]
        spacer = sequence[face + depth]
        for index, foreign in ((face - 1 - depth, fraction), (face + depth, 1 - fraction)):
            if fraction and magnet is not spacer:
                mixed = _mixture([magnet, spacer], [1 - foreign, foreign], sequence[index], model)
                own[index] = (mixed if disorder.alloy == "cpa" else mixed.virtual,)
    return sharp.with_own(own)


def _mixture(sites: list[Site], fractions: list[float], host: Site, model: Model) -> Alloy:
    atoms: list[Species] = []
    shares: list[float] = []
    for site, fraction in zip(sites, fractions, strict=True):
        assert isinstance(site, Alloy | Species)
        atoms += site.atoms if isinstance(site, Alloy) else [site]
        shares += [fraction * x for x in (site.fractions if isinstance(site, Alloy) else [1.0])]
    name = "the plane of " + " and ".join(f"{x:.0%} {site.name}" for site, x in zip(sites, fractions, strict=True))
    bonding = model.blend(sites, fractions, host)
    return Alloy(name, bonding, tuple(atom.hosted(bonding) for atom in atoms), tuple(shares), local=True)


def placed(occupancy: Occupancy, stacking: Stacking, right: bool, phase: int) -> Side:
    """The side, with every plane listed whose occupant or whose surroundings differ from the bulk's."""
    period = (stacking.right if right else stacking.left)[0].crystal.face.period
    disturbed = max(len(occupancy.lead_end), stacking.lead_depth(right))
    capped = max(len(occupancy.cap), stacking.cap_depth(right))
    spots = stacking.side(right, phase, 2 * period + disturbed - 1, capped + stacking.period)
    # Every lead of one crystal then has the same period, and they share their ends and their modes.
    spots = spots[next(i for i in reversed(range(period)) if not spots[i].turned) :]
    after = capped + stacking.period
    planes = planes_of(occupancy.listed(len(spots) - len(occupancy.finite) - after, after), spots)
    face = len(planes) - capped - stacking.period
    return Side(planes[:period], planes[period:face], planes[face : face + capped], planes[face + capped :])


def planes_of(occupants: Sequence[Occupants], spots: Sequence[Spot]) -> Planes:
    """A local site is solved where it lies, so only a bulk one has to be turned."""
    return tuple(
        Plane(sites * (spot.place.sites // len(sites)), spot.place, spot.turned and not sites[0].local)
        for sites, spot in zip(occupants, spots, strict=True)
    )
