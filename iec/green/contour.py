"""What a model declares of the complex energies at which it may be asked."""

import math
from dataclasses import dataclass

import numpy as np

from iec.quadrature.poles import Poles, gauss_poles, poles_for
from iec.units import Array

_FADED = 1e-8  # a term with a smaller share, above 2.1 times the height of fading, is not computed
_TAIL_POLES = 12  # the tail only enters an error, for which the fewest poles of a whole sum are plenty


@dataclass(frozen=True)
class Contour:
    """The line μ + i y, all the way up. A model that fails at large y has its sums `fading` out around that height.

    If D(z) grows as z, the ratios of determinants vanish at infinity. If it `saturates` they do not, and the sum
    over poles needs the terms from there.
    """

    saturates: bool = False
    fading: float = math.inf

    def share(self, y: Array) -> Array:
        """What is kept of each term. A sudden end would spoil the rule for the sum, which needs a smooth function."""
        share = np.exp(-((y / self.fading) ** 4))
        return np.where(share > _FADED, share, 0.0)

    def poles(self, temperature: float, tolerance: float, low: float, high: float, extra: int) -> Poles:
        """For a function that varies on energies from `low` to `high`, with `extra` poles more than it should need."""
        return poles_for(temperature, tolerance, low, high, extra)

    def tail(self, temperature: float, low: float, high: float, skip: int) -> Poles:
        """For the Matsubara terms after the first `skip`."""
        return gauss_poles(temperature, _TAIL_POLES, low, high, skip)
