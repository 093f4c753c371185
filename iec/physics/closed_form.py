"""The cleavage formula at any real spacer thickness, in closed form (Umerski 1997).

In the basis of the spacer's modes the sides are reflection matrices, and the thickness enters only
through powers of the modes' factors per plane, λ to the right and λ' to the left:

    det M ∝ det(1 − [ρ_L ∘ (λ λ')^n] ρ_R)

A fractional power needs a branch. Each product λ λ' takes its phase in (−π, π], which gives periods
above two planes. Near ±π the two neighbouring branches are blended, so that the result is smooth in k∥.
At whole n all branches agree.
"""

import numpy as np

from iec.green.stack import LayerMatrix
from iec.green.surface import lead_end
from iec.kernels.plain import dagger, mirror
from iec.units import Array

# On either side of π, which is the periods below 2.5 planes. The false oscillation that a cut leaves at
# fractional N dies out beyond about 2π/BLEND planes.
BLEND = 0.2 * np.pi
_UNLOCK = 1e-11  # parts coalescing modes of a singular hopping, so that they form a basis


def mode_ratios(m: LayerMatrix, lefts: Array, rights: Array, steps: Array, angles: Array, cutoff: float) -> Array:
    """What `joined_ratios` gives, for any real `steps`, at a cost that does not depend on their size."""
    ahead, behind, left, right = _mode_basis(m, lefts, rights)
    logarithm = np.log(ahead)[:, :, None] + np.log(behind)[:, None, :]
    strength = np.log(np.abs(left).max(axis=0) * np.abs(right).max(axis=0).swapaxes(1, 2) + 1e-300)
    ratios = np.zeros((len(m.k), len(steps), 1 + len(angles)))
    fractions: dict[float, Array] = {}
    for whole in np.unique(np.floor(steps)):
        alive = (strength + whole * logarithm.real).max(axis=0) > np.log(cutoff + 1e-300)
        if not alive.any():
            break
        rank = 1 + max(np.flatnonzero(alive.any(axis=axis))[-1] for axis in (0, 1))
        damped = left[..., :rank, :rank] * (ahead[:, :rank, None] ** whole * behind[:, None, :rank] ** whole)
        for index in np.flatnonzero(np.floor(steps) == whole):
            fraction = round(steps[index] - whole, 12)
            if fraction not in fractions:
                fractions = fractions if len(fractions) < 64 else {}
                fractions[fraction] = _fractional_power(logarithm[:, :rank, :rank], fraction)
            ratios[:, index] = _ratios(
                m, damped * fractions[fraction][:, :rank, :rank], right[..., :rank, :rank], angles
            )
    return ratios


def _mode_basis(m: LayerMatrix, lefts: Array, rights: Array) -> tuple[Array, Array, Array, Array]:
    """λ and λ', the least damped first, and ρ_L and ρ_R as [spin, batch, out, in]."""
    sites, n = [m.stack.spacer] * m.stack.reach, m.stack.hopping.orbitals
    window, upper = m.block(sites, 0), m.between(sites, sites, 0, 0)
    end = lead_end(m, m.stack.spacer, 0).matrix
    facing, w = mirror(end, n), window.shape[-1]
    forward, backward = (np.tile(np.eye(w, k=shift, dtype=complex), (len(m.k), 1, 1)) for shift in (n, -n))
    forward[:, -n:] = -m.algebra.inverse(facing)[:, :n] @ dagger(upper)
    backward[:, :n] = -m.algebra.inverse(end)[:, -n:] @ upper
    (ahead, rightward), (behind, leftward) = _sorted_modes(forward), _sorted_modes(backward)
    off_left = m.algebra.inverse(lefts + facing - window) @ (end - lefts)
    off_right = m.algebra.inverse(end + mirror(rights, n) - window) @ (facing - mirror(rights, n))
    return (
        ahead,
        behind,
        np.linalg.inv(rightward) @ off_left @ leftward,
        np.linalg.inv(leftward) @ off_right @ rightward,
    )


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


def _ratios(m: LayerMatrix, left: Array, right: Array, angles: Array) -> Array:
    one = np.eye(left.shape[-1])
    trips = left[:, None] @ right  # [left spin, right spin, batch, mode, mode]
    dets = m.algebra.log_det(one - trips)
    ratios = [dets[0, 1] + dets[1, 0]]
    for angle in angles:
        up, down = trips[:, 0] - trips[:, 1]
        shift, mixed = np.sin(angle / 2) ** 2, np.sin(angle) / 2
        rows = [
            [one - trips[0, 0] + shift * up, mixed * up],
            [mixed * down, one - trips[1, 1] - shift * down],
        ]
        ratios.append(m.algebra.log_det(np.block(rows)))
    return np.stack(ratios, axis=-1) - (dets[0, 0] + dets[1, 1])[:, None]
