"""Filling bands on a finite mesh, with the first-order smearing of Methfessel and Paxton (1989)."""

import numpy as np

from iec.units import Array

_TAIL = 6.0  # widths, beyond which a state is full or empty to rounding


def occupation(x: Array) -> Array:
    """The filling of a state that lies `x` widths above the Fermi level."""
    from scipy.special import erfc

    return erfc(x) / 2 - x * np.exp(-x * x) / (2 * np.sqrt(np.pi))


def fermi_level(bands: Array, weights: Array, electrons: float, width: float) -> float:
    """The level at which states at energies `bands`, each holding `weights`, contain `electrons`."""
    order = np.argsort(bands, axis=None)
    energies, weights = bands.ravel()[order], np.broadcast_to(weights, bands.shape).ravel()[order]
    below = np.concatenate([[0], np.cumsum(weights)])
    guess = energies[min(int(np.searchsorted(below[1:], electrons)), len(energies) - 1)]
    low, high = guess - _TAIL * width, guess + _TAIL * width
    first, last = np.searchsorted(energies, [low - _TAIL * width, high + _TAIL * width])
    for _ in range(45):
        middle = (low + high) / 2
        held = below[first] + weights[first:last] @ occupation((energies[first:last] - middle) / width)
        low, high = (middle, high) if held < electrons else (low, middle)
    return float(middle)
