"""A barrier's transmission from the Bloch states of a barrier/lead superlattice (Riedel, Zahn and Mertig 2000).

In the middle of the interlayer a Bloch state with ψ(p + l) = λ ψ(p) is A u₊ exp(ik₊p) + B u₋ exp(ik₋p).
Three planes give k± and A/B (their Eq. 22). The two states of one energy are the eigenvectors of the
transfer matrix P over one period, and t exp(ik₊l) = det P / P₂₂. For a symmetric barrier the second state
is the first one reversed, and this is the solution of their Eq. 15. In a gap of the superlattice λ is off
the unit circle and all of it still holds, which closes the gaps with a single thickness.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from iec.green.modes import UNIT_CIRCLE, complex_bands, plane_blocks
from iec.green.sites import Site
from iec.green.stack import LayerMatrix
from iec.kernels.plain import dagger
from iec.units import Array

_SHIFT = 0.37 + 0.21j  # the pole of a Möbius map, as in `green.modes`
_IN_BAND = 1e-5  # of ln|λ|


@dataclass(frozen=True)
class Transmission:
    """Each as [batch, thickness]. `phase` is the k₊d recovered from the states, and `kappa` their ln λ / i.

    `impurity` is the share of the states, in the middle of the interlayer, that is not the two waves.
    """

    t: Array
    phase: Array
    kappa: Array
    impurity: Array

    @property
    def in_band(self) -> Array:
        return np.abs(self.kappa.imag) < _IN_BAND


def lead_phases(m: LayerMatrix) -> tuple[Array, Array]:
    """The number of propagating modes each way in the lead, and the k⊥d [batch, 2] of the least damped two."""
    phases = complex_bands(plane_blocks(m, m.stack.spacer, 0))
    least = np.take_along_axis(phases, np.argsort(np.abs(phases.imag), axis=-1)[:, :2], -1)
    return np.sum(np.abs(phases.imag) < UNIT_CIRCLE, axis=-1) // 2, least.real


def transmission(
    m: LayerMatrix, barrier: Sequence[Site], thicknesses: Sequence[int], spin: int, bulk: Array
) -> Transmission:
    """For rising interlayer `thicknesses` of at least two reaches and one plane.

    The lead's `bulk` phases serve only to tell the two wanted states from the evanescent ones.
    """
    blocks, found = plane_blocks(m, m.stack.spacer, 0), []
    for thickness, cell in zip(thicknesses, _cells(m, barrier, thicknesses, spin), strict=True):
        factors, planes = _bloch_states(m, cell)
        waves = np.exp(1j * bulk)[:, None, None]
        left_over = planes[2] - waves.sum(axis=-1) * planes[1] + waves.prod(axis=-1) * planes[0]
        size = np.linalg.norm(planes, axis=(0, 2))
        impurity = np.nan_to_num(np.linalg.norm(left_over, axis=1) / (size + 1e-300), nan=np.inf)
        best = np.argsort(np.where(np.abs(np.log(np.abs(factors) + 1e-300)) < 25, impurity, np.inf), axis=-1)[:, :2]
        factors = np.take_along_axis(factors, best, -1)
        pair = np.take_along_axis(planes / (size[:, None] + 1e-300), best[None, :, None], -1)
        t, phase = _decompose(pair, factors, blocks)
        t *= np.exp(-1j * phase * (len(barrier) + thickness))
        found.append(
            (t, phase, -1j * np.log(factors[:, 0] + 1e-300), np.take_along_axis(impurity, best, -1).max(axis=-1))
        )
    return Transmission(*(np.stack(values, axis=-1) for values in zip(*found, strict=True)))


def _cells(m: LayerMatrix, barrier: Sequence[Site], thicknesses: Sequence[int], spin: int) -> Iterator[Array]:
    """M of one period, cut in the middle of the interlayer, on its first reach + 1 and its last reach of planes."""
    reach, n, spacer = m.stack.reach, m.stack.hopping.orbitals, m.stack.spacer
    head, tail = (reach + 1) * n, reach * n
    sites = [*[spacer] * (reach + 1), *barrier, *[spacer] * reach]
    cell = m.block(sites[: 2 * reach + 1], spin)

    def append(cell: Array, column: Array) -> Array:
        a = np.zeros((len(cell), head + tail + n, head + tail + n), dtype=complex)
        a[:, :-n, :-n], a[:, head:, -n:], a[:, -n:, head:-n] = cell, column, dagger(column[:, :-n])
        return _without(a, head, n)

    def prepend(cell: Array, first: Array) -> Array:
        a = np.zeros((len(cell), head + tail + n, head + tail + n), dtype=complex)
        a[:, n:, n:], a[:, :n, :head], a[:, :head, :n] = cell, first[:, :n], first[:, :, :n]
        return _without(a, head, n)

    for last in range(2 * reach + 1, len(sites)):
        cell = append(cell, m.column(sites[last - reach : last + 1], spin))
    column, first, grown = m.column([spacer] * (reach + 1), 0), m.block([spacer] * (reach + 1), 0), 2 * reach + 1
    for thickness in thicknesses:
        for count in range(grown, thickness):
            cell = append(cell, column) if count % 2 else prepend(cell, first)
        grown = thickness
        yield cell


def _without(a: Array, first: int, n: int) -> Array:
    """The Schur complement that eliminates n unknowns."""
    gone, kept = slice(first, first + n), np.r_[:first, first + n : a.shape[-1]]
    rows = a[:, kept]
    return rows[:, :, kept] - rows[:, :, gone] @ np.linalg.solve(a[:, gone, gone], a[:, gone][:, :, kept])


def _bloch_states(m: LayerMatrix, cell: Array) -> tuple[Array, Array]:
    """Every λ [batch, state], and the states on the three planes at the cut as [plane, batch, orbital, state]."""
    n, layer = m.stack.hopping.orbitals, [m.stack.spacer] * m.stack.reach
    w, upper = len(layer) * n, m.between(layer, layer, 0, 0)
    g = np.linalg.inv(cell)
    # In terms of the planes just after the cut and those just before it, ψ = −g (U† before + λ U after).
    from_before, from_after = g[:, :, :w] @ dagger(upper), g[:, :, -w:] @ upper
    zero, one = np.zeros_like(upper), np.broadcast_to(np.eye(w), upper.shape)
    a = np.block([[one, from_before[:, :w]], [zero, from_before[:, -w:]]])
    b = -np.block([[from_after[:, :w], zero], [from_after[:, -w:], one]])
    values, vectors = np.linalg.eig(np.linalg.solve(a - _SHIFT * b, b))
    factors = _SHIFT + 1 / np.where(values == 0, 1e-30, values)
    second = -from_before[:, n : 2 * n] @ vectors[:, w:] - factors[:, None] * (
        from_after[:, n : 2 * n] @ vectors[:, :w]
    )
    return factors, np.array([vectors[:, -n:], vectors[:, :n], second])


def _decompose(planes: Array, factors: Array, blocks: Array) -> tuple[Array, Array]:
    """t exp(ik₊l) and k₊d from two states, given as [plane, batch, orbital, state]."""
    before, here, after = planes.reshape(3, len(factors), -1)
    # ψ₁ = (x₊ + x₋) ψ₀ − x₊ x₋ ψ₋₁, with x = exp(ikd)
    total, product = (np.linalg.pinv(np.stack([here, -before], axis=-1)) @ after[..., None])[..., 0].T
    x = (total + np.outer([1, -1], np.sqrt(total**2 - 4 * product))) / 2
    parts = planes[1] - x[::-1, :, None, None] * planes[0]  # each wave alone: [wave, batch, orbital, state]
    u = np.take_along_axis(parts, np.linalg.norm(parts, axis=2).argmax(axis=-1)[..., None, None], -1)[..., 0]
    amplitude = np.einsum("wki,wkis->wks", u.conj(), parts)
    steps = np.arange(blocks.shape[1]) - blocks.shape[1] // 2
    flux = np.einsum(
        "ki,kj,kjil,kl->k", u[0].conj(), -1j * steps * np.exp(1j * np.outer(np.angle(x[0]), steps)), blocks, u[0]
    )
    forward = flux.real > 0
    a, b = np.where(forward[:, None], amplitude, amplitude[::-1])
    corner = (factors[:, 1] * a[:, 0] * b[:, 1] - factors[:, 0] * a[:, 1] * b[:, 0]) / (
        a[:, 0] * b[:, 1] - a[:, 1] * b[:, 0]
    )
    return factors.prod(axis=-1) / corner, np.angle(np.where(forward, x[0], x[1]))
