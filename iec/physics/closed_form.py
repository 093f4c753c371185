"""The cleavage formula at any real spacer thickness, in closed form (Umerski 1997).

In the basis of the spacer's modes the sides are reflection matrices, and the thickness enters only
through powers of the modes' factors per period, λ to the right and λ' to the left:

    det M ∝ det(1 − [ρ_L ∘ (λ λ')^n] ρ_R)

If the period has P planes, ρ_R depends on the number p of planes left over. That too is a sum of powers:
ρ_R(p) = Σ_r c_r μ_r^p, over the P roots μ_r of λ λ'. So across N planes each pair of modes has Σ_r c_r μ_r^N.

A fractional power needs a branch. Each factor per plane takes its phase in (−π, π], which gives periods
above two planes. Near ±π the two neighbouring branches are blended, so that the result is smooth in k∥.
At whole N all branches agree.
"""

from collections.abc import Sequence

import numpy as np

from iec.green.matrix import LayerMatrix
from iec.green.transfer import Window
from iec.units import Array

Ends = Sequence[Array]  # of a side on a window of the spacer, for each spin

# On either side of π, which is the periods below 2.5 planes. The false oscillation that a cut leaves at
# fractional N dies out beyond about 2π/BLEND planes.
BLEND = 0.2 * np.pi
_UNLOCK = 1e-11  # parts coalescing modes of a singular hopping, so that they form a basis
_KEPT_FRACTIONS = 64  # powers that are remembered, since a range with a round step repeats its fractions


def mode_ratios(
    m: LayerMatrix, lefts: Ends, rights: Sequence[Ends], steps: Array, angles: Array, cutoff: float
) -> Array:
    """The ratios [k, step, θ] once the left side has grown by any real `steps`, at a cost that does not depend on them.

    `rights[p]` are the ends that the left meets after p steps.
    """
    logarithms, waves, other = _as_powers(*_mode_basis(m, lefts, rights))
    strength = np.log(np.abs(waves).max(axis=(0, 1)) * np.abs(other).max(axis=0).swapaxes(1, 2) + 1e-300)
    ratios = np.zeros((len(m.k), len(steps), 1 + len(angles)))
    fractions: dict[float, Array] = {}
    for whole in np.unique(np.floor(steps)):
        alive = (strength + whole * logarithms[0].real).max(axis=0) > np.log(cutoff + 1e-300)
        if not alive.any():
            break
        rank = 1 + max(np.flatnonzero(alive.any(axis=axis))[-1] for axis in (0, 1))
        kept = np.s_[..., :rank, :rank]
        damped = waves[kept] * np.exp(whole * logarithms[kept])[:, None]
        for index in np.flatnonzero(np.floor(steps) == whole):
            fraction = round(steps[index] - whole, 12)
            if fraction not in fractions:
                fractions = fractions if len(fractions) < _KEPT_FRACTIONS else {}
                fractions[fraction] = _fractional_power(logarithms[kept], fraction)
            across = (damped * fractions[fraction][kept][:, None]).sum(axis=0)
            ratios[:, index] = _ratios(m, across, other[kept], angles)
    return ratios


def _as_powers(logarithm: Array, left: Array, rights: Array) -> tuple[Array, Array, Array]:
    """ln μ_r [root, batch, out, in], one side's c_r [root, spin, batch, out, in], and the other side's ρ."""
    period = len(rights)
    if period == 1:
        return logarithm[None], left[None], rights[0]
    turns = 2j * np.pi * np.arange(period)[:, None, None, None]
    logarithms = (logarithm.swapaxes(1, 2) + turns) / period
    waves = np.mean([rights[p] * np.exp(-p * logarithms)[:, None] for p in range(period)], axis=0)
    return logarithms, waves, left


def _mode_basis(m: LayerMatrix, lefts: Ends, rights: Sequence[Ends]) -> tuple[Array, Array, Array]:
    """ln(λ λ') [batch, rightward, leftward], the least damped first; ρ_L [spin, batch, out, in]; and each ρ_R(p)."""
    home = Window(m, 0)
    ahead, rightward = _sorted_modes(home.forward(len(rights)))
    behind, leftward = _sorted_modes(home.backward(len(rights)))
    off_left = np.array([home.off_left(end) for end in lefts])
    there = rightward
    back = np.linalg.inv(leftward)
    off_rights = []
    for p, ends in enumerate(rights):
        window = Window(m, p)
        if p:
            there = Window(m, p - 1).forward(1) @ there
            back = back @ window.backward(1)
        off_rights.append([back @ window.off_right(end) @ there for end in ends])
    logarithm = np.log(ahead)[:, :, None] + np.log(behind)[:, None, :]
    return logarithm, np.linalg.inv(rightward) @ off_left @ leftward, np.array(off_rights)


def _sorted_modes(shift: Array) -> tuple[Array, Array]:
    w = shift.shape[-1]
    values, vectors = np.linalg.eig(shift + _UNLOCK * np.cos(np.arange(w * w) ** 2).reshape(w, w))
    order = np.argsort(-np.abs(values), axis=-1)
    return np.take_along_axis(values, order, -1), np.take_along_axis(vectors, order[:, None], -1)


def _fractional_power(logarithm: Array, fraction: float) -> Array:
    phase = (logarithm.imag + np.pi) % (2 * np.pi) - np.pi
    x = np.clip((np.abs(phase) - np.pi + BLEND) / (2 * BLEND), 0, 1)
    other = x**4 * (35 - 84 * x + 70 * x**2 - 20 * x**3)  # a step with three continuous derivatives
    turn = np.exp(2j * np.pi * fraction * np.array([1, -1]))[(phase > 0).astype(int)]
    return np.exp(fraction * (logarithm.real + 1j * phase)) * (1 + other * (turn - 1))


def _ratios(m: LayerMatrix, first: Array, second: Array, angles: Array) -> Array:
    """From the reflections [spin, batch, out, in] of the two sides, in either order."""
    one = np.eye(first.shape[-1])
    trips = first[:, None] @ second  # [spin, spin, batch, mode, mode]
    dets = m.algebra.log_det(one - trips)
    ratios = [dets[0, 1] + dets[1, 0]]
    for angle in angles:
        up, down = trips[:, 0] - trips[:, 1]
        shift = np.sin(angle / 2) ** 2
        mixed = np.sin(angle) / 2
        rows = [
            [one - trips[0, 0] + shift * up, mixed * up],
            [mixed * down, one - trips[1, 1] - shift * down],
        ]
        ratios.append(m.algebra.log_det(np.block(rows)))
    return np.stack(ratios, axis=-1) - (dets[0, 0] + dets[1, 1])[:, None]
