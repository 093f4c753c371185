"""The Fermi level, and the energy moments of each sphere's occupied states."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from iec.crystal.harmonics import DEGREE
from iec.errors import ConvergenceError
from iec.units import Array

_LONGEST_STEP = 0.05  # Ry, of the Fermi level in Newton's method
_NEAR = 0.01  # Ry: the Fermi level must be this near before the moments mean anything
_NEWTON_STEPS = 20


@dataclass(frozen=True)
class Filling:
    """`moments` [n, sphere, spin, l] of (E − `level`)ⁿ.

    `response` [sphere, spin, l] is about how many electrons each shell gains per Ry that it is lowered.
    """

    level: float
    moments: Array
    response: Array

    def holding(self, electrons: float, copies: Array) -> "Filling":
        """Scaled to the whole number of `electrons` in an insulator's bands, with so many `copies` of each sphere."""
        return replace(self, moments=self.moments * electrons / (copies @ self.moments[0].sum(axis=(1, 2))))


def by_degree(orbitals: int) -> Array:
    """The matrix [orbital, l] that sums over the orbitals of each l."""
    return (DEGREE[:orbitals, None] == np.unique(DEGREE[:orbitals])).astype(float)


def towards_neutral(found: Filling, dos: Array, copies: Array, electrons: float) -> Filling:
    """One step of Newton's method, for a cell that has so many `copies` of each sphere and should hold `electrons`."""
    moments = found.moments.copy()
    rise = (electrons - copies @ moments[0].sum(axis=(1, 2))) / (copies @ dos.sum(axis=(1, 2)))
    moments[0] += rise * dos
    shift = float(np.clip(rise, -_LONGEST_STEP, _LONGEST_STEP))
    return Filling(found.level + shift, about(moments, shift), found.response)


def near_neutral(step: Callable[[float], Filling], guess: float, name: str) -> Filling:
    """Repeat such a `step` until it is short. The rest converges with the potentials."""
    for _ in range(_NEWTON_STEPS):
        filling = step(guess)
        if abs(filling.level - guess) < _NEAR:
            return filling
        guess = filling.level
    raise ConvergenceError(f"The Fermi level of {name} was not found. Check the lattice constant.")


def about(moments: Array, shift: Array | float) -> Array:
    """The moments about an energy that is higher by `shift`."""
    m0, m1, m2 = moments
    return np.array([m0, m1 - shift * m0, m2 - 2 * shift * m1 + shift**2 * m0])
