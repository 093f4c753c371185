"""Which rows of a plane's block each site's orbitals take.

The kernels need blocks of one size. A plane of rock salt has two small spheres with s, p and d waves, which is 18
orbitals. In a stack with such planes, an atom of metal takes 9 or 16 of those 18 seats, and the rest couple to nothing.
"""

from functools import cache

import numpy as np

from iec.crystal.harmonics import representation
from iec.crystal.place import Place
from iec.units import Array

# Orbitals. Rock salt's spheres are 3/4 as wide as a metal's, so d waves resolve in them what f waves do there.
SMALL = 9
PAIR = 2 * SMALL


def seats(place: Place, orbitals: int) -> Array:
    """As [site, orbital], where an atom of metal has so many `orbitals`."""
    if place.is_small:
        return np.arange(PAIR).reshape(2, SMALL)
    return _of_lone_atom(orbitals)[None] if place.paired else np.arange(place.sites * orbitals).reshape(-1, orbitals)


def width(place: Place, orbitals: int) -> int:
    return PAIR if place.paired else place.sites * orbitals


def seated(matrix: Array, unused: float) -> Array:
    """A lone atom's matrix [..., orbital, orbital] in the seats of a pair, with this on the rest of the diagonal."""
    own = _of_lone_atom(matrix.shape[-1])
    block = np.tile(unused * np.eye(PAIR, dtype=matrix.dtype), (*matrix.shape[:-2], 1, 1))
    block[..., own[:, None], own] = matrix
    return block


@cache
def _of_lone_atom(orbitals: int) -> Array:
    """An f orbital takes a seat of its own parity under z → −z, so that `Stack.signs` fit every plane."""
    parity = np.diag(representation(np.diag([1.0, 1.0, -1.0]), orbitals)).round()
    vacant = {sign: iter(SMALL + np.flatnonzero(parity[:SMALL] == sign)) for sign in (1, -1)}
    return np.array([*range(SMALL), *(next(vacant[sign]) for sign in parity[SMALL:])])
