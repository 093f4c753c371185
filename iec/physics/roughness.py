"""Terraces wide enough that each couples on its own (Kudrnovský et al. 2001, Eq. 3).

    J̄(N) = Σ_m w(m) J(N + m)

A growth front whose mean is N planes, whole or not, and whose *spread* is σ, has terraces of n planes in the shares

    w(n) ∝ exp(−(n − N)² / 2σ²)        n = 1, 2, …

What the Gaussian puts below one plane is left out, and the rest is scaled to 1. Those would be pinholes, where the
magnets touch. Their coupling is set by the domain walls that form there, which frozen moments cannot give.
"""

import numpy as np

from iec.units import Array

REACH = 5.0  # standard deviations. The share beyond is 10⁻⁶, so even a J that is 1000 times larger there adds little


def terrace_weights(roughness: float) -> Array:
    """w(−2) to w(2), where each interface steps one plane either way with probability `roughness`."""
    one = [roughness, 1 - 2 * roughness, roughness]
    return np.convolve(one, one)


def roughness_average(planes: Array, weights: Array) -> tuple[Array, Array]:
    """The ideal thicknesses that the average draws on, and the matrix [N, ideal N] that takes it.

    `weights` are centred on no deviation. Where the spacer runs out, the magnets are in contact: N = 0.
    """
    used = np.flatnonzero(weights)
    thickness = np.maximum(planes[:, None] + used - len(weights) // 2, 0).round(10)
    ideal, index = np.unique(thickness, return_inverse=True)
    matrix = np.zeros((len(planes), len(ideal)))
    np.add.at(matrix, (np.arange(len(planes))[:, None], index.reshape(thickness.shape)), weights[used])
    return ideal, matrix


def gaussian_weights(planes: Array, spread: float, whole: Array) -> Array:
    """w as [N, n], among these `whole` numbers of planes."""
    squares = np.subtract.outer(planes, whole) ** 2
    # Counting from the nearest plane keeps a narrow Gaussian from vanishing on all of them.
    weights = np.exp(-(squares - squares.min(axis=1, keepdims=True)) / (2 * spread**2))
    return np.asarray(weights / weights.sum(axis=1, keepdims=True))


def spread_average(planes: Array, spread: float) -> tuple[Array, Array]:
    """As `roughness_average`, for a growth front."""
    reach = max(REACH * spread, 0.5)
    near = [np.arange(max(1, np.ceil(n - reach)), max(1, np.floor(n + reach)) + 1) for n in planes]
    whole = np.unique(np.concatenate(near))
    return whole, gaussian_weights(planes, spread, whole)


def share_outside(planes: Array, spread: float, whole: Array) -> tuple[Array, Array]:
    """Of the uncut Gaussian at each N: the share below one plane, and that on planes above which are not `whole`."""
    margin = np.ceil(REACH * spread) + 1
    every = np.arange(min(np.floor(planes.min()) - margin, 0), np.ceil(planes.max()) + margin)
    weights = gaussian_weights(planes, spread, every)
    return weights @ (every < 1), weights @ ((every >= 1) & ~np.isin(every, whole))


def between_planes(planes: Array, thinnest: float) -> tuple[Array, Array]:
    """As `roughness_average`, with each fractional N below the `thinnest` as terraces of its two whole neighbours.

    The neighbours of the others are listed too. They cost little, and a real sample has only those.
    """
    planes = np.where(planes > 0, np.maximum(planes, 1), 0)
    lower = np.where(planes < thinnest, np.floor(planes), planes)
    upper = np.where(planes < thinnest, np.ceil(planes), planes)
    ideal = np.unique([lower, upper, np.floor(planes), np.ceil(planes)])
    matrix = np.zeros((len(planes), len(ideal)))
    np.add.at(
        matrix, (np.arange(len(planes)), np.searchsorted(ideal, [lower, upper])), [1 - (planes - lower), planes - lower]
    )
    return ideal, matrix


def averaged_error(matrix: Array, error: Array) -> Array:
    """The error of `matrix @ values`. An infinite one, which means no estimate, spreads only where it has weight."""
    unknown = np.isinf(error)
    return np.where(matrix @ unknown > 0, np.inf, matrix @ np.where(unknown, 0, error))
