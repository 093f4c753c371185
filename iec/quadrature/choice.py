"""Which patches to refine next: those that remove the most error for their cost.

Each patch p has a variance v_p(m) for every number m of further levels, which add up to the squared error, and a cost
c_p(m) in points. For a price λ of error, each patch takes the m with the least

    c_p(m) + λ Σ_outputs excess × v_p(m)

and λ is raised until the error would reach the goal of the round. The fractions below are empirical. They steer the
work, and do not enter the estimate of the error.
"""

from collections.abc import Sequence

import numpy as np

from iec.quadrature.estimate import Estimate, mesh_error
from iec.units import Array

_AIM = 0.93  # of the tolerance. Aiming at the tolerance itself would approach it in ever smaller rounds
_STRIDE = 0.4  # of the error, the least that a round sets out to leave before the errors are estimated again
_STEP = 2  # levels, the most that a patch rises in one round
_HOPE = 0.25  # of its expected variance, what a patch that is still being refined may turn out to have
_WATCHED = 64  # outputs, the most that are weighed against each other
_FINEST = 4e7  # points in the whole zone, about 6300×6300. It caps the levels
_PRICES = 24  # halvings of the range of ln λ


class Outlook:
    """What further levels would do to the outputs that fail their `tolerance` [output]."""

    def __init__(self, parts: Sequence[Estimate], tolerance: Array) -> None:
        error, factors = mesh_error(parts)
        failing = np.flatnonzero(parts[0].outputs.judged & (error > tolerance))
        if len(failing) > _WATCHED:
            worst = failing[np.argmax((error / tolerance)[failing])]
            failing = np.union1d(failing[:: 1 + len(failing) // _WATCHED], worst)
        self._allowed = tolerance[failing] ** 2
        self._level = np.concatenate([part.level for part in parts])
        self._starts = np.cumsum([len(part.level) for part in parts[:-1]])
        further = np.arange(2 * _STEP + 1)[:, None]
        self._variance = np.concatenate(
            [part.variance[..., failing] * factor[:, failing] for part, factor in zip(parts, factors, strict=True)],
            axis=1,
        )
        self._fall = np.ones((len(further), len(self._level)))  # [m, patch], from the variance of the same parity
        for m in range(2, len(further)):
            self._fall[m] = self._fall[m - 2] * np.concatenate([part.later_fall(part.level + m - 2) for part in parts])
        meshes = parts[0].meshes
        count = meshes.count(self._level + further)
        area = np.concatenate([part.patches.area for part in parts])
        self._cost = np.where(count <= _FINEST, area * count / len(meshes.group), np.inf)

    @property
    def met(self) -> bool:
        return not len(self._allowed)

    def next_levels(self, ordered: Sequence[Array], fewest: float, most: float) -> list[Array]:
        """From the levels that are `ordered` already, for about so many points more. None rises if that cannot help.

        If what is ordered may well be enough, this is the `fewest` points, in case it is not.
        """
        patches = np.arange(len(self._level))
        ahead = np.concatenate(ordered) - self._level
        fall = self._fall * np.where(ahead > 0, _HOPE, 1)
        expected = self._variance[ahead % 2, patches] * fall[ahead, patches, None]
        squares = expected.sum(axis=0)
        # Where the patches at the finest mesh already break the tolerance, no more work can meet it.
        irreducible = expected[np.isinf(self._cost[np.minimum(ahead + 1, 2 * _STEP), patches])].sum(axis=0)
        if np.any(irreducible > self._allowed):
            return list(ordered)
        excess = np.maximum(squares / self._allowed - _AIM**2, 1 - _AIM**2) / self._allowed
        goal = np.maximum(_AIM**2 * self._allowed, _STRIDE**2 * squares) @ excess
        options = np.minimum(ahead + np.arange(_STEP + 1)[:, None], 2 * _STEP)
        harm = (self._variance @ excess)[options % 2, patches] * fall[options, patches]
        cost = self._cost[options, patches] - self._cost[ahead, patches]
        chosen = _cheapest(harm, cost, goal, fewest, most)
        return np.split(self._level + options[chosen, patches], self._starts)


def _cheapest(harm: Array, cost: Array, goal: float, fewest: float, most: float) -> Array:
    """For each patch its option among `harm` and `cost` [option, patch], at the lowest price that meets the goal."""
    patches = np.arange(harm.shape[1])
    gain = harm[0] - harm
    useful = (gain > 0) & np.isfinite(cost) & (cost > 0)
    if not useful.any():
        return 0 * patches
    prices = np.log(cost[useful]) - np.log(gain[useful])  # at which each option begins to pay
    # Options that do less than this share of the best are left out, even if the goal cannot be met without them.
    low = prices.min() - 1
    high = min(prices.max(), np.log(cost[useful].sum() / (1e-2 * gain.max(axis=0).sum()))) + 1

    def at(price: float) -> Array:
        return np.argmin(cost - np.exp(price) * gain, axis=0)

    for _ in range(_PRICES):
        middle = (low + high) / 2
        chosen = at(middle)
        points = cost[chosen, patches].sum()
        if points > most or (points >= fewest and harm[chosen, patches].sum() <= goal):
            high = middle
        else:
            low = middle
    chosen = at(high)
    return chosen if cost[chosen, patches].sum() <= most or not at(low).any() else at(low)
