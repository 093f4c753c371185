"""From a deck's layers to the sides of a stack: what occupies each plane, and then where it lies."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

from iec.alloys.medium import Alloy
from iec.crystal.stacking import Spot, Stacking
from iec.deck.disorder import DisorderTable, Profile
from iec.green.planes import Plane, Planes, Side
from iec.green.sites import Site, Species
from iec.models.model import Model


@dataclass(frozen=True)
class Occupancy:
    """From the outside in: the `lead`, the `finite` layers plane by plane, and the `spacer`.

    The last planes of the lead may have occupants of their own, and so may the first of the spacer, its `cap`.
    """

    lead: Site
    finite: tuple[Site, ...]
    spacer: Site
    lead_end: tuple[Site, ...] = ()
    cap: tuple[Site, ...] = ()

    def padded(self, count: int) -> list[Site]:
        """The finite planes, between so many of the lead and of the spacer."""
        return [*[self.lead] * count, *self.finite, *[self.spacer] * count]

    def with_own(self, own: Sequence[Site | None]) -> "Occupancy":
        """With occupants of their `own` on some planes of a `padded` sequence."""
        pad = (len(own) - len(self.finite)) // 2
        face = pad + len(self.finite)
        sequence = tuple(new or old for new, old in zip(own, self.padded(pad), strict=True))
        changed = [i for i, site in enumerate(own) if site]
        first = min([pad, *changed])
        last = max([face - 1, *changed])
        return replace(self, lead_end=sequence[first:pad], finite=sequence[pad:face], cap=sequence[face : last + 1])


def disordered(sharp: Occupancy, profile: Profile, model: Model, disorder: DisorderTable) -> Occupancy:
    """Planes near an interface become sites of their own: mixed by `profile`, or alloys resolved by plane."""
    near = disorder.resolved_planes
    pad = max(near, len(profile))
    sequence = sharp.padded(pad)
    own: list[Site | None] = [None] * len(sequence)
    for i, site in enumerate(sequence):
        if isinstance(site, Alloy) and any(other is not site for other in sequence[max(0, i - near) : i + near + 1]):
            own[i] = replace(site, local=True)
    face = pad + len(sharp.finite)
    for depth, fraction in enumerate(profile):
        magnet = sequence[face - 1 - depth]
        for index, foreign in ((face - 1 - depth, fraction), (face + depth, 1 - fraction)):
            if fraction and magnet is not sharp.spacer:
                mixed = _mixture([magnet, sharp.spacer], [1 - foreign, foreign], sequence[index], model)
                own[index] = mixed if disorder.alloy == "cpa" else mixed.virtual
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
    inner = [*occupancy.lead_end, *occupancy.finite, *occupancy.cap]
    inner += [occupancy.spacer] * (capped + stacking.period - len(occupancy.cap))
    planes = planes_of([*[occupancy.lead] * (len(spots) - len(inner)), *inner], spots)
    face = len(planes) - capped - stacking.period
    return Side(planes[:period], planes[period:face], planes[face : face + capped], planes[face + capped :])


def planes_of(sites: Sequence[Site], spots: Sequence[Spot]) -> Planes:
    """A local site is solved where it lies, so only a bulk one has to be turned."""
    pairs = zip(sites, spots, strict=True)
    return tuple(Plane((site,) * spot.place.sites, spot.place, spot.turned and not site.local) for site, spot in pairs)
