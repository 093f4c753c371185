"""Rules for the sum over Matsubara energies, 2 k_B T Σ f(y_n), which at T = 0 is ∫ f dy / π.

The rule is Gauss's for that comb of energies, in the variable u = ln((y + low) / (y + high)). All
singularities of f lie on the imaginary y axis, a fixed distance from the real u axis, so a dozen poles
serve every temperature and thickness. The first poles are the first Matsubara energies themselves.
"""

from dataclasses import dataclass

import numpy as np

from iec.units import BOLTZMANN, Array

_EXPLICIT_TERMS = 1000  # beyond these the comb is taken as continuous


@dataclass(frozen=True)
class Poles:
    """Energies μ + i y and their weights, in Ry. Row n of `analysis` projects f on the n-th polynomial."""

    y: Array
    weight: Array
    analysis: Array

    def __len__(self) -> int:
        return len(self.y)

    def error(self, terms: Array) -> Array:
        """The rule's error, given its `terms` weight × f as [pole, ...].

        A Gauss rule of n poles errs by the coefficient of degree 2n. That is extrapolated from the decay
        of those below n, but never as faster than a power law, which a van Hove singularity would give.
        """
        coefficients = np.abs(np.tensordot(self.analysis, terms, axes=1))
        n = len(self)
        last, middle = coefficients[-3:].max(axis=0), coefficients[n // 2 - 3 :].max(axis=0)
        return last * np.maximum((last / (middle + 1e-300)) ** 2, 1 / 64)


def matsubara(temperature: float, count: int) -> tuple[Array, Array]:
    """The first energies y_n and their weights."""
    thermal = BOLTZMANN * temperature
    return (2 * np.arange(count) + 1) * np.pi * thermal, np.full(count, 2 * thermal)


def gauss_poles(temperature: float, count: int, low: float, high: float, skip: int = 0) -> Poles:
    """The rule for an f that varies on energies from `low` to `high`, without the first `skip` terms."""
    terms = skip + _EXPLICIT_TERMS if temperature > 0 else 0
    y, weight = (values[skip:] for values in matsubara(temperature, terms))
    step = 2 * np.pi * BOLTZMANN * temperature
    low += skip * step
    high = max(high, 8 * (low + step))
    start = np.log1p((low - high) / (terms * step + high))
    x, w = np.polynomial.legendre.leggauss(count + 1)
    u = np.concatenate([np.log1p((low - high) / (y + high)), start * (1 - x) / 2])
    mass = np.concatenate([weight * (high - low) / ((y + low) * (y + high)), -start * w / (2 * np.pi)])
    nodes, vectors = np.linalg.eigh(_jacobi(u, mass, count))
    y = (high * np.exp(nodes) - low) / -np.expm1(nodes)
    weight = mass.sum() * vectors[0] ** 2 * (y + low) * (y + high) / (high - low)
    return Poles(y, weight, vectors / vectors[0])


def _jacobi(points: Array, mass: Array, count: int) -> Array:
    """The tridiagonal matrix of a discrete measure's orthogonal polynomials, by Lanczos's method."""
    basis = np.zeros((count, len(points)))
    basis[0] = np.sqrt(mass / mass.sum())
    for n in range(1, count):
        vector = points * basis[n - 1]
        for _ in range(2):
            vector -= basis[:n].T @ (basis[:n] @ vector)
        basis[n] = vector / np.linalg.norm(vector)
    return (basis * points) @ basis.T
