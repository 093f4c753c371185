"""The energies at which a matrix M(E) is singular, all at once, from its inverse at a few complex energies.

Each level E_j is a pole of g = M⁻¹, with a residue u_j u_j†. Take the filter f(E) = 1/Π_n |E − z_n|², which is large
only between the ends of the nodes z_n. By partial fractions, the moments

    O_p = Σ_j E_j^p f(E_j) u_j u_j†

are sums of g(z_n) and its adjoint. If the filter passed no more levels than M has rows, they would be just the
eigenvalues of O₁ v = E O₀ v. That is the NMTO method (Andersen and Saha-Dasgupta 2000), here with its energies off the
real axis, where no level can meet them. But one orbital may give two levels of one symmetry, so the matrices are
doubled (Sakurai and Sugiura 2003):

    [[O₁, O₂], [O₂, O₃]] v = E [[O₀, O₁], [O₁, O₂]] v

The error is the trace of far levels that the filter passes.
"""

from collections.abc import Callable

import numpy as np

from iec.green.sites import ABSENT_LEVEL
from iec.kernels import tuned
from iec.kernels.plain import dagger
from iec.units import Array

_NODES = 7
_HEIGHT = 0.08  # of the window's half width. It keeps the filter within a factor of 4 from one node to the next
_FAINT = 1e-7  # of the largest eigenvalue of O₀: a direction below it holds no level that the filter passes
_ROUNDING = 1e-11
_BLURRED = 3e-2  # of the half width: a solution whose energy has more spread is a mixture of far levels


def levels_between(bottom: float, top: float, matrix: Callable[[complex], Array], faint: float = _FAINT) -> Array:
    """As [point, band], rising, for a `matrix` [point, row, column] at each z. The rest are `ABSENT_LEVEL`."""
    middle = (bottom + top) / 2
    half = (top - bottom) / 2
    # Energies from here on are scaled to the window, in which Chebyshev's nodes make the filter most even.
    nodes = np.cos(np.pi * (np.arange(_NODES) + 0.5) / _NODES) + 1j * _HEIGHT
    differences = nodes[:, None] - np.concatenate([nodes, nodes.conj()])
    residues = 1 / np.where(differences == 0, 1, differences).prod(axis=1)
    green = np.array([tuned.inverse(matrix(middle + half * node)) for node in nodes])
    moments = np.tensordot(-residues * nodes ** np.arange(5)[:, None], green, axes=1)
    moments = moments + dagger(moments)
    if np.abs(moments.imag).max() < _ROUNDING * np.abs(moments).max():  # as by inversion symmetry: half the work
        moments = moments.real
    overlap, first, second = (np.block([[*moments[p : p + 2]], [*moments[p + 1 : p + 3]]]) for p in range(3))

    weights, directions = np.linalg.eigh(overlap)
    passed = weights > faint * weights[:, -1:]
    basis = directions * (passed / np.sqrt(np.where(passed, weights, 1)))[:, None]
    most = max(passed.sum(axis=1).max(), green.shape[-1])
    basis = basis[:, :, -most:]
    idle = ABSENT_LEVEL * ~passed[:, None, -most:] * np.eye(most)
    energies, vectors = np.linalg.eigh(dagger(basis) @ first @ basis + idle)
    states = basis @ vectors
    variance = np.sum(states.conj() * (second @ states), axis=1).real - energies**2
    sharp = (np.abs(variance) < _BLURRED**2) & (np.abs(energies) <= 1)
    return np.sort(np.where(sharp, middle + half * energies, ABSENT_LEVEL), axis=-1)[:, : green.shape[-1]]
