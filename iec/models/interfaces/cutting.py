"""Cutting a long run of planes into junctions, wherever a layer is thick enough to be its bulk crystal."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from iec.green.planes import Planes, Side, repeated
from iec.models.interfaces.pending import pending

_SETTLED = 4  # planes in a row of which the last two repeat the first two, as any crystal's do


def junction_sides(lead: Planes, planes: Planes, onward: Planes) -> Iterator[Side]:
    """Of `planes` with pending sites, between the semi-infinite crystals that repeat `lead` and `onward`."""
    # A free plane is solved where it lies.
    planes = tuple(replace(plane, turned=False) if pending(plane).free else plane for plane in planes)
    every = (*repeated(lead, _SETTLED, -_SETTLED), *planes, *repeated(onward, _SETTLED))
    free = np.flatnonzero([pending(plane).free for plane in every])

    def is_bulk(first: int) -> bool:
        return every[first : first + 2] == every[first + 2 : first + _SETTLED]

    def period(first: int) -> Planes:
        return every[first : first + 1 + (every[first] != every[first + 1])]

    start = next(n for n in range(free[0], 0, -1) if is_bulk(n - _SETTLED))
    for last, following in zip(free, [*free[1:], len(every)], strict=True):
        settled = [n for n in range(last + 1, following - _SETTLED + 1) if is_bulk(n)]
        if settled:
            yield Side(period(start - 2), every[start : settled[0]], (), period(settled[0]))
            start = settled[-1] + _SETTLED
