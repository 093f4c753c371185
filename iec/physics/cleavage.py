"""The cleavage formula (Mathon et al. 1997, Eqs. 16 and 21) at one energy.

    Ω(θ) − Ω(0) = −2 k_B T Σ_n ⟨ ln|det M(θ) / det M(0)| ⟩

Cut the stack anywhere in the spacer. The determinants of the two halves do not depend on the angle θ
between the magnets, so only the planes at the cut remain.
"""

import functools

import numpy as np

from iec.green.stack import LayerMatrix
from iec.green.surface import End, covered, deposit, side_end
from iec.kernels.plain import dagger, mirror
from iec.physics.closed_form import mode_ratios
from iec.units import Array

LONGEST_STRIDE = 300  # planes: growing this many costs about as much as solving for the modes


def by_adlayers(thicknesses: Array) -> Array:
    """Which thicknesses to reach plane by plane. Fractional ones, and those far apart, take the closed form."""
    whole = thicknesses % 1 == 0
    whole[whole] = np.cumprod(np.diff(thicknesses[whole], prepend=0) <= LONGEST_STRIDE)
    return whole


def log_ratios(m: LayerMatrix, thicknesses: Array, angles: Array, cutoff: float = 0.0) -> Array:
    """ln|det M(θ) / det M(0)| as [k, N, θ], for rising N. The first θ is π, and the rest are `angles`.

    Once the ratios have fallen below `cutoff`, those of thicker spacers may be returned as zero.
    """
    stack = m.stack
    symmetric = stack.left == stack.right
    left = [side_end(m, stack.left, spin) for spin in (0, 1)]
    right = left if symmetric else [side_end(m, stack.right, spin) for spin in (0, 1)]
    ratios = np.zeros((len(m.k), len(thicknesses), 1 + len(angles)))
    thin = thicknesses < stack.thinnest
    for index in np.flatnonzero(thin):
        ratios[:, index] = _in_contact(m, left, right, int(thicknesses[index]), angles)
    if thin.all():
        return ratios
    lefts = np.array([covered(m, stack.left, end) for end in left])
    rights = None if symmetric else np.array([covered(m, stack.right, end) for end in right])
    steps = thicknesses - stack.thinnest
    grown = ~thin & by_adlayers(thicknesses)
    if grown.any():
        window, column = (
            m.block([stack.spacer] * stack.reach, 0),
            m.column([stack.spacer] * (stack.reach + 1), 0),
        )
        ratios[:, grown] = m.algebra.joined_ratios(
            lefts, rights, window, column, steps[grown], angles, cutoff, stack.signs
        )
    if (rest := ~thin & ~grown).any():
        ratios[:, rest] = mode_ratios(m, lefts, lefts if rights is None else rights, steps[rest], angles, cutoff)
    return ratios


def _in_contact(m: LayerMatrix, left: list[End], right: list[End], thickness: int, angles: Array) -> Array:
    """The ratios [k, θ] for a spacer so thin that bonds cross from one magnet to the other."""
    near_left, near_right = m.stack.halves(thickness)
    left, right = [deposit(m, end, near_left) for end in left], [deposit(m, end, near_right) for end in right]
    g = [m.algebra.inverse(mirror(end.matrix, m.stack.hopping.orbitals)) for end in right]
    sites, facing = left[0].sites, right[0].sites[::-1]
    same = all(site.bonding[0] == site.bonding[1] for site in (*sites, *facing))

    @functools.cache
    def bond(i: int, j: int) -> Array:
        return m.between(sites, facing, i, j)

    @functools.cache
    def visit(i: int, j: int, back: int) -> Array:
        """The self-energy of leaving the left in spin i, for spin j on the right, and coming `back`."""
        if same and (i or back):
            return visit(0, j, 0)
        return bond(i, 0 if same else j) @ g[j] @ dagger(bond(back, 0 if same else j))

    dets = m.algebra.log_det(np.array([[left[i].matrix - visit(i, j, i) for j in (0, 1)] for i in (0, 1)]))
    ratios = [dets[0, 1] + dets[1, 0]]
    for angle in angles:
        c, s = np.cos(angle / 2), np.sin(angle / 2)
        turn = np.array([[c, -s], [s, c]])
        rows = [
            [(i == k) * left[i].matrix - sum(turn[i, j] * turn[k, j] * visit(i, j, k) for j in (0, 1)) for k in (0, 1)]
            for i in (0, 1)
        ]
        ratios.append(m.algebra.log_det(np.block(rows)))
    return np.stack(ratios, axis=-1) - (dets[0, 0] + dets[1, 1])[:, None]
