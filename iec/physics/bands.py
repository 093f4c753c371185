"""Bulk bands: along a path, as a density of states, and as cuts through the Fermi surface."""

import itertools
from collections.abc import Callable
from typing import Any

import numpy as np

from iec.units import Array

Bands = Callable[[Array], Array]  # k [point, 3] to rising energies [point, band]

# The usual paths, in units of 2π/a.
PATHS: dict[str, list[tuple[str, tuple[float, ...]]]] = {
    "fcc": [
        ("Γ", (0, 0, 0)),
        ("X", (0, 1, 0)),
        ("W", (0.5, 1, 0)),
        ("L", (0.5, 0.5, 0.5)),
        ("Γ", (0, 0, 0)),
        ("K", (0.75, 0.75, 0)),
    ],
    "bcc": [
        ("Γ", (0, 0, 0)),
        ("H", (0, 1, 0)),
        ("N", (0.5, 0.5, 0)),
        ("Γ", (0, 0, 0)),
        ("P", (0.5, 0.5, 0.5)),
        ("H", (0, 1, 0)),
    ],
    "sc": [
        ("Γ", (0, 0, 0)),
        ("X", (0, 0.5, 0)),
        ("M", (0.5, 0.5, 0)),
        ("Γ", (0, 0, 0)),
        ("R", (0.5, 0.5, 0.5)),
        ("X", (0, 0.5, 0)),
    ],
}


def along(corners: Array, points: int) -> tuple[Array, Array]:
    """About `points` wave vectors through the corners, and the index of each corner among them."""
    lengths = np.linalg.norm(np.diff(corners, axis=0), axis=1)
    counts = np.maximum(1, np.rint((points - 1) * lengths / (lengths.sum() or 1))).astype(int)
    legs = [np.linspace(a, b, n, endpoint=False) for (a, b), n in zip(itertools.pairwise(corners), counts, strict=True)]
    return np.concatenate([*legs, corners[-1:]]), np.concatenate([[0], np.cumsum(counts)])


def distance(k: Array) -> Array:
    """How far along a path each point is."""
    return np.concatenate([[0], np.cumsum(np.linalg.norm(np.diff(k, axis=0), axis=1))])


def density_of_states(levels: Array, weight: Array, energies: Array, broadening: float) -> Array:
    """States per Ry from `levels` [k, band] on a mesh, each spread into a Gaussian of that standard deviation."""
    order = np.argsort(levels, axis=None)
    flat, weights = levels.ravel()[order], np.repeat(weight, levels.shape[1])[order]
    bounds = np.searchsorted(flat, energies[:, None] + [-6 * broadening, 6 * broadening])
    sums = [
        weights[a:b] @ np.exp(-0.5 * ((flat[a:b] - energy) / broadening) ** 2)
        for energy, (a, b) in zip(energies, bounds, strict=True)
    ]
    return np.array(sums) / (broadening * np.sqrt(2 * np.pi))


def cut_axes(normal: Array) -> Array:
    """Two orthonormal directions in the plane with this normal, the second as near z as it can be."""
    normal = normal / np.linalg.norm(normal)
    first = np.cross([0, 0, 1], normal) if np.hypot(*normal[:2]) > 1e-9 else np.array([1.0, 0, 0])
    first /= np.linalg.norm(first)
    return np.array([first, np.cross(normal, first)])


def fermi_contours(bands: Bands, centre: Array, axes: Array, points: int, extent: float = 1.1) -> Array:
    """The Fermi surface in a plane, as coordinates [point, 2] along `axes`, with NaN between its lines."""
    from contourpy import contour_generator

    side = np.linspace(-extent, extent, points)
    levels = np.array([bands(centre + y * axes[1] + np.outer(side, axes[0])) for y in side])
    lines: list[Any] = [
        line for band in np.moveaxis(levels, -1, 0) for line in contour_generator(side, side, band).lines(0.0)
    ]
    return np.concatenate([np.empty((0, 2)), *(np.vstack([line, [np.nan, np.nan]]) for line in lines)])
