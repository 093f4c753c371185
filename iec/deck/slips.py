"""Warnings of values that are valid, but look like slips: as plain numbers that were meant in nm or in mJ/m²."""

from collections.abc import Iterator

from iec.deck.schema import Case
from iec.units import MILLIJOULE_PER_SQUARE_METRE

_LOOSE = 1e-3  # Ry, which is some tens of mJ/m²: more than nearly any coupling
_NARROW = 0.25  # planes, of a spread that is one terrace at nearly every thickness
_OPAQUE = 15  # planes of MgO, which pass about 10⁻⁸ of a wave
_THIN = 2.5  # planes, below which a whole range of thicknesses is no wedge


def slip_warnings(case: Case) -> Iterator[str]:
    if (thickest := max(case.relaxed_spacers[0], default=0)) > _OPAQUE and case.layout.barrier:
        yield (
            f"{case.layered.thickness_key} goes to {thickest} planes of MgO. Each thickness is converged by itself, "
            f"which takes minutes, and next to nothing crosses more than {_OPAQUE}."
        )
    if not case.coupling:
        return
    if case.coupling.tolerance >= _LOOSE:
        per_area = case.coupling.tolerance * MILLIJOULE_PER_SQUARE_METRE / case.layout.area
        yield (
            f"coupling.tolerance is {per_area:.3g} mJ/m², which is more than most couplings. A plain number is in Ry; "
            'write "0.01 mJ/m2" for mJ/m².'
        )
    if 0 < case.spread < _NARROW:
        yield (
            f"disorder.thickness_spread is only {case.spread:.2f} planes, so J is a staircase. A plain number is in Å; "
            'write "0.15 nm" for nm.'
        )
    lengths = case.layered.spacer_thickness
    if lengths and len(lengths) > 3 and case.layered.spacer_planes.values[-1] < _THIN:
        yield (f'stack.spacer_thickness ends at {lengths.values[-1]:g} Å. A plain number is in Å; write "3 nm" for nm.')
