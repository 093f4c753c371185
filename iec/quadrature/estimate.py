"""One integrand's zone average, patch by patch, and its error by the model at the top of `adaptive.py`.

The constants of that model are fitted to the calibration decks of `scripts/validation/errors.py`, and not derived.
"""

from collections.abc import Sequence

import numpy as np

from iec.quadrature.lots import Sampler, Sums
from iec.quadrature.patches import OVERLAP
from iec.quadrature.terms import Outputs
from iec.units import Array

CONFIDENCE = 2.6  # times σ, in a reported error

_SPREADING = 0.56  # a wave that goes r times as far is weaker by this power of r, before any damping
_GUIDED_SPREADING = 1.25  # the same for a state of the well, which runs along the planes at one thickness
_GUIDED_SLOWNESS = 2.0  # Such a state matters where it has only just appeared, and is then slower than the fastest wave
_SIZE_MARGIN = 2.0  # a wave falls at least as the whole integrand does with the thickness, but for this factor
_FASTEST = 0.01  # no greater damping is believed, since the edge of a patch aliases waves of its own
_FASTEST_KINKED = 0.15
# The model is tried on the last two levels. If it overstated their errors, it is corrected by up to the first of these
# factors. If it understated them by more than the second, which chance does not do, it is corrected by the rest.
_TRUSTED_FALL = 0.4
_CHANCE = 3.0
_COARSE = 46**2  # points. Up to so many, a fast fall is often an accident, and is not believed
_COARSE_MARGIN = 1.5  # on σ there, since the mesh two levels before had too few points to show the rays apart
_LEAST_BIAS = 0.01  # of the rounding, which remains where the average happens to vanish
_TINY = 1e-300  # makes 0/0 zero


class Estimate:
    """One integrand's sums by level and patch, and the `level` that each patch has reached.

    After `assess` it has the average as `value` [output], and σ² as `variance` [2, patch, output]: that of each patch
    as it stands, and as it will be one level on.
    """

    def __init__(self, sampler: Sampler, number: int, outputs: Outputs) -> None:
        self.meshes = sampler.meshes
        self.term = sampler.terms[number]
        self.patches = sampler.patches[number]
        self.outputs = outputs
        self.level = np.full(len(self.patches), -1)
        self.sums = np.zeros((0, len(self.patches), len(outputs)))  # for each level, over its added points
        self.samples = np.zeros((len(sampler.map), len(outputs)))  # the values on the map, as far as they are known
        self._sampler = sampler

    def add(self, found: Sums) -> None:
        if found.level >= len(self.sums):
            self.sums = np.pad(self.sums, [(0, found.level + 1 - len(self.sums)), (0, 0), (0, 0)])
        self.sums[found.level, found.touched] += found.sums
        if found.rows is not None:
            self.samples[found.rows] = found.values

    @property
    def full_grid(self) -> int:
        """The divisions of the finest full grid that is known point by point."""
        return self.meshes.size(min(int(self.level.min()) // 2 * 2, self._sampler.map_level))

    def assess(self, level: Array) -> None:
        """Take the patches as having reached these levels."""
        self.level = level
        stride = self._sampler.map.size // min(self.full_grid, self._sampler.judged_size)
        counts = np.bincount(self._sampler.map_rows[::stride, ::stride].ravel(), minlength=len(self.samples))
        self.size = np.sqrt(counts @ self.samples**2 / counts.sum())  # the r.m.s. of the integrand
        self.value = np.zeros(len(self.outputs))
        self.variance = np.zeros((2, len(level), len(self.outputs)))
        base = max(0, int(level.min()) - 4)  # no coarser level is looked at
        totals = np.cumsum([self.sums[: base + 1].sum(axis=0), *self.sums[base + 1 : level.max() + 1]], axis=0)
        averages = dict(enumerate(totals / self.meshes.count(base + np.arange(len(totals)))[:, None, None], base))
        for reached in np.unique(level).tolist():
            here = level == reached
            self.value += averages[reached][here].sum(axis=0)
            correction = self._correction(averages, reached)
            for ahead in (0, 1):
                error = averages[reached - 2 + ahead][here] - averages[reached][here]
                noise = np.multiply.outer(self.patches.area[here], self._rounding(reached + ahead))
                margin = _COARSE_MARGIN if self.meshes.count(reached + ahead) <= _COARSE else 1.0
                squares = (margin * OVERLAP * error) ** 2
                self.variance[ahead, here] = self._onward(squares, reached + ahead, correction) + noise

    def _onward(self, squares: Array, level: int, correction: float = 1.0) -> Array:
        """From the squared errors [..., output] of the level two before this one, to its own."""
        ratio = self.meshes.ratio
        earlier, weights = self.outputs.forerunners
        depth = self.outputs.depth
        aside = np.sqrt(self.meshes.count(level))

        def damping(further: Array) -> Array:
            expected = np.exp(-self.term.decay * np.maximum(further, 0))
            expected = np.maximum(expected, _FASTEST_KINKED if self.term.kinked else _FASTEST)
            return np.asarray(np.minimum(np.maximum(correction, expected) * expected, 1))  # at most twice as fast

        of_rays = damping(np.hypot(aside, depth) - np.hypot(aside / ratio, depth[earlier]))
        of_rays = np.minimum(of_rays, _SIZE_MARGIN * self.size / (self.size[earlier] + _TINY))
        falls = weights * (ratio**-_SPREADING * of_rays) ** 2
        rays = sum(squares[..., outputs] * fall for outputs, fall in zip(earlier, falls, strict=True))
        guided = squares * (ratio**-_GUIDED_SPREADING * damping(_GUIDED_SLOWNESS * (aside - aside / ratio))) ** 2
        return np.asarray(rays + guided)

    def _correction(self, averages: dict[int, Array], level: int) -> float:
        """From how well the model would have foretold the last two errors, in the patches at this level or on."""
        if level < 4:
            return 1.0
        reached = self.level >= level
        final = averages[level][reached]
        squares = {back: ((averages[level - back][reached] - final) ** 2).sum(axis=0) for back in (1, 2, 3, 4)}
        judged = self.outputs.judged
        foretold = [self._onward(squares[back + 2], level - back)[judged].sum() for back in (1, 2)]
        found = [squares[back][judged].sum() for back in (1, 2)]
        ratio = float(np.sqrt(np.max(np.divide(found, np.add(foretold, _TINY)))))
        least = _TRUSTED_FALL if self.meshes.count(level) > _COARSE else 1.0
        return max(min(max(ratio, least), 1), ratio / _CHANCE)

    def _rounding(self, level: int) -> Array:
        """The variance that independent rounding errors leave in an average over the zone's inequivalent points."""
        squares = np.broadcast_to(np.square(self.term.rounding), len(self.outputs))
        return np.asarray(squares * len(self.meshes.group) / self.meshes.count(level))

    @property
    def bias(self) -> Array:
        """The error if all rounding were the same share of the integrand everywhere. No mesh lessens it."""
        coherent = np.minimum(
            np.abs(self.value) / (self.size + _TINY), 1
        )  # the map may have missed all that is not zero
        return np.asarray(self.term.rounding * (coherent + _LEAST_BIAS))

    def later_fall(self, level: Array) -> Array:
        """Roughly how σ² falls from these levels to those two on."""
        further = np.sqrt(self.meshes.count(level)) * (self.meshes.ratio - 1)
        damping = np.maximum(np.exp(-self.term.decay * further), _FASTEST_KINKED if self.term.kinked else _FASTEST)
        return np.asarray((damping / self.meshes.ratio) ** 2)


def mesh_error(parts: Sequence[Estimate]) -> tuple[Array, list[Array]]:
    """The error [output] of the sum, and each part's factors [patch, output] that make variances add up to error².

    Terms on the same level alias the same waves, so their errors add. Those of different levels add in squares.
    """
    levels = 1 + max(int(part.level.max()) for part in parts)
    sigma = np.sqrt([(np.arange(levels)[:, None] == part.level) @ part.variance[0] for part in parts])
    by_level = sigma.sum(axis=0)
    factors = [
        CONFIDENCE**2 * (by_level / (own + 1e-3 * by_level + _TINY))[part.level]
        for part, own in zip(parts, sigma, strict=True)
    ]
    return CONFIDENCE * np.linalg.norm(by_level, axis=0), factors
