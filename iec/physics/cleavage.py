"""The cleavage formula (Mathon et al. 1997, Eqs. 16 and 21) at one energy, for whole numbers of planes.

    Ω(θ) − Ω(0) = −2 k_B T Σ_n ⟨ ln|det M(θ) / det M(0)| ⟩

Cut the stack anywhere in the spacer. The determinants of the two halves do not depend on the angle θ
between the magnets, so only the planes at the cut remain.

All here is written for any algebra of `kernels`, so it both defines the ratios and records the program that computes
them. Ratios are matrices [N, θ] for each k∥. The first θ is π, and the rest are `angles`.
"""

from collections.abc import Sequence

import numpy as np

from iec.green.matrix import LayerMatrix
from iec.green.planes import Side, inverted
from iec.green.surface import End, covered, grown
from iec.green.transfer import Window
from iec.kernels.plain import Way
from iec.units import Array

# Across this many planes of bulk, over half of the waves have died out to single precision, and the rest are followed
# alone.
_FEW_WAVES = 8
# Finding them costs about as much as this many determinants of whole windows.
_WORTH_FINDING = 12


def whole_ratios(m: LayerMatrix, thicknesses: Array, angles: Array) -> Array:
    """ln|det M(θ) / det M(0)| for rising N."""
    stack = m.stack
    # In a spacer that is not thin, both sides end on the same window of bulk planes once they have grown by `steps`.
    steps = thicknesses.astype(int) - stack.thinnest
    far = steps >= _FEW_WAVES
    if steps[-1] < _FEW_WAVES + _WORTH_FINDING / (1 + len(angles)):
        far[:] = False
    rows = {}
    for index in np.flatnonzero(~far):
        rows[index] = _near(m, int(thicknesses[index]), angles)
    for phase in np.unique(steps[far] % stack.period):
        chosen = np.flatnonzero(far & (steps % stack.period == phase))
        ratios = _by_round_trips(m, steps[chosen], angles)
        rows |= {index: ratios[:, row : row + 1, :] for row, index in enumerate(chosen)}
    return m.algebra.assembled(len(steps), 1 + len(angles), {(int(index), 0): row for index, row in rows.items()})


def on_bulk(m: LayerMatrix, side: Side, steps: int = 0) -> list[Array]:
    """For each spin, the end of a side under its cap, a window of the spacer's bulk, and `steps` planes more."""
    return [covered(m, side, len(side.cap) + m.stack.reach + steps, spin).matrix for spin in (0, 1)]


def _near(m: LayerMatrix, thickness: int, angles: Array) -> Array:
    stack = m.stack
    if thickness < stack.thinnest:
        halves = stack.halves(thickness)
        left, right = ([grown(m, half.side, (*half.magnet, *half.spacer), spin) for spin in (0, 1)] for half in halves)
        return in_contact(m, left, right, angles)
    steps = thickness - stack.thinnest
    right_side = stack.rights[thickness % stack.period]
    on_right = steps // 2 if right_side == stack.left else 0  # equal sides share their growth
    window = Window(m, steps - on_right)
    facing = [m.mirror(end) - window.block for end in on_bulk(m, right_side, on_right)]
    return _joined(m, on_bulk(m, stack.left, steps - on_right), facing, angles)


def _shares(angles: Array) -> Array:
    """s = sin²(θ/2), the share of a spin's probability that the other magnet sees as reversed."""
    return np.sin(np.append(np.pi, angles) / 2) ** 2


def _joined(m: LayerMatrix, left: Sequence[Array], right: Sequence[Array], angles: Array) -> Array:
    """Where the right half adds a self-energy R to the left's end L, each by spin. With X = L + R,

        det M(θ) / det M(0) = det(1 + s K)        K = X↑⁻¹ (L↑ − L↓) X↓⁻¹ (R↑ − R↓)

    So an angle costs one determinant. At π alone the four collinear determinants are cheaper than K.
    """
    algebra = m.algebra
    if not len(angles):
        crossed = [(left[0], right[1]), (left[1], right[0])]
        aligned = [(left[0], right[0]), (left[1], right[1])]
        return algebra.log_ratio(crossed, aligned, m.stack.signs)
    flipped = algebra.solve(left[1] + right[1], right[0] - right[1])
    k = algebra.solve(left[0] + right[0], (left[0] - left[1]) @ flipped)
    one = np.eye(k.shape[-1])
    return _row(m, [algebra.log_ratio([(share * k, one)], []) for share in _shares(angles)])


def _row(m: LayerMatrix, ratios: list[Array]) -> Array:
    return m.algebra.assembled(1, len(ratios), {(0, column): ratio for column, ratio in enumerate(ratios)})


def _by_round_trips(m: LayerMatrix, steps: Array, angles: Array) -> Array:
    """For `steps` that differ by whole periods. With F and B the moves across one, det M ∝ det(1 − Fⁿ ρ_L Bⁿ ρ_R)."""
    stack = m.stack
    periods, left_over = np.divmod(steps, stack.period)
    right_side = stack.rights[(stack.thinnest + steps[0]) % stack.period]
    window = Window(m, 0)
    off_left = [window.off_left(end) for end in on_bulk(m, stack.left)]
    if stack.signs is not None and stack.period == 1 and right_side == stack.left:
        # The mirror J in the spacer's middle gives B = J F J and ρ_R = J ρ_L J. So both ways are Fⁿ ρ_L J.
        there = back = Way(window.forward(1), *(_times_mirror(m, rho) for rho in off_left))
    else:
        off_right = [window.off_right(end) for end in on_bulk(m, right_side, int(left_over[0]))]
        there = Way(window.forward(stack.period), *off_left)
        back = Way(window.backward(stack.period), *off_right)
    return m.algebra.round_trips(there, back, periods, _shares(angles))


def _times_mirror(m: LayerMatrix, a: Array) -> Array:
    """a J, where J reverses the planes of a window and gives each orbital its sign."""
    n = m.stack.orbitals
    w = a.shape[-1]
    return m.algebra.assembled(w, w, {(0, w - n - j): a[:, :, j : j + n] * m.stack.signs for j in range(0, w, n)})


def in_contact(m: LayerMatrix, left: list[End], right: list[End], angles: Array) -> Array:
    """From the ends of two halves, by spin, between which bonds may join the magnets themselves.

    Eliminating the right half leaves det(g_L⁻¹ − U g_R L), with U and L the upper and the lower block at the cut.
    """
    algebra = m.algebra
    planes = left[0].planes
    facing = inverted(right[0].planes)

    def visit(leaving: int, there: int, returning: int) -> Array:
        """−U g_R L for a visit to the right, with these spins."""
        back = algebra.solve(m.mirror(right[there].matrix), m.lower(planes, facing, (returning, there)))
        return -m.upper(planes, facing, (leaving, there)) @ back

    ends = [end.matrix for end in left]
    if all(plane.bonding[0] == plane.bonding[1] for plane in (*planes, *facing)):
        return _joined(m, ends, [visit(spin, spin, spin) for spin in (0, 1)], angles)
    # The bonds depend on the spins at both their ends, so a canted stack needs both spins in one matrix.
    w = ends[0].shape[-1]
    aligned = [(ends[spin], visit(spin, spin, spin)) for spin in (0, 1)]
    crossed = [(ends[spin], visit(spin, 1 - spin, spin)) for spin in (0, 1)]
    ratios = [algebra.log_ratio(crossed, aligned, m.stack.signs)]
    both = algebra.assembled(2 * w, 2 * w, {(0, 0): ends[0], (w, w): ends[1]})
    for angle in angles:
        cosine = np.cos(angle / 2)
        sine = np.sin(angle / 2)
        turn = np.array([[cosine, -sine], [sine, cosine]])
        visits = {
            (i * w, k * w): turn[i, 0] * turn[k, 0] * visit(i, 0, k) + turn[i, 1] * turn[k, 1] * visit(i, 1, k)
            for i, k in np.ndindex(2, 2)
        }
        ratios.append(algebra.log_ratio([(both, algebra.assembled(2 * w, 2 * w, visits))], aligned, m.stack.signs))
    return _row(m, ratios)
