"""Warnings of where J jumps, because a bond passes `model.range` as a length changes."""

from collections.abc import Hashable, Iterator, Sequence

import numpy as np

from iec.crystal.lattice import translations
from iec.deck.layout import Layout
from iec.deck.schema import Case
from iec.models.kkr.screening import SECOND_SHELL, THIRD_SHELL

_NEAR = 0.01  # of the range: about how well the lengths in a real film are known
_THICKNESSES = (1, 2, 6)  # bonds may leap over the thin ones, and the last has the spacer's own
_LEAD = 6  # planes, which hold all of a lead's bonds
_DEEPEST = 40  # planes of a side: beyond them no bond matters much to J


def range_warnings(cases: Sequence[Case]) -> Iterator[str]:
    for radii in dict.fromkeys(case.model.range for case in cases if case.model.kind == "kkr"):
        if radii and radii < SECOND_SHELL:
            yield (
                f"model.range = {radii:g} leaves out the second shell of fcc and hcp, which KKR needs. J may then be "
                "wrong by factors. Use 2.7 or more, or delete the key."
            )
    ranged = list(dict.fromkeys((case.layout, case.model.range or 0) for case in cases if _has_jumps(case)))
    alike: dict[tuple[Hashable, float], list[Layout]] = {}
    for layout, radii in ranged:
        alike.setdefault((_kind(layout), radii), []).append(layout)
    swept = [(layouts, radii) for (_, radii), layouts in alike.items() if len(layouts) > 1]
    if any(len({_bond_count(layout, radii) for layout in layouts}) > 1 for layouts, radii in swept):
        yield (
            "Between the cases of [sweep], some bonds pass model.range, and J jumps where they do. That is no physics. "
            "Compare cases with the same bonds, or choose a range that no bond passes."
        )
        return
    for layout, radii in (entry for entry in ranged if not entry[0].cubic):
        shorter, longer = (_bond_count(layout, radii * factor) for factor in (1 - _NEAR, 1 + _NEAR))
        if shorter != longer:
            yield (
                f"Some bonds are within {_NEAR:.0%} of model.range = {radii:g}, so a slightly different spacing or "
                "distance would make J jump. Try another range, to see how much they matter."
            )
            return


def _has_jumps(case: Case) -> bool:
    """In KKR, all the bonds beyond three shells together move J by about 1%."""
    if case.stack is None or case.model.range is None:
        return False
    return case.model.kind != "kkr" or case.model.range < THIRD_SHELL


def _bond_count(layout: Layout, bond_radii: float) -> tuple[int, ...]:
    """The number of bonds in a short piece of the stack, for each of a few thicknesses of the spacer."""
    net = layout.stacking.net
    counts = []
    for thickness in _THICKNESSES:
        positions, radii = layout.stacking.spheres(thickness, min(layout.finite_planes + _LEAD, _DEEPEST))
        apart = positions[:, None] - positions
        apart -= np.rint(apart @ net.reciprocal.T) @ net.basis
        lattice = translations(net.basis, bond_radii * radii.max() + np.linalg.norm(net.basis, axis=1).sum() / 2)
        lengths = np.linalg.norm(apart[:, :, None] + lattice, axis=-1)
        counts.append(int(np.sum(lengths <= bond_radii * np.add.outer(radii, radii)[..., None] / 2)))
    return tuple(counts)


def _kind(layout: Layout) -> Hashable:
    """All of a layout but its lengths."""
    sides = ((layout.spacer,), layout.left, layout.right)
    return tuple(
        tuple((x.material, x.stratum.crystal.face, x.stratum.planes, x.stratum.faulted) for x in side) for side in sides
    )
