"""Rules for the sum over Matsubara energies, 2 k_B T Σ f(y_n), which at T = 0 is ∫ f dy / π.

The rule is Gauss's for that comb of energies, in a variable u that spreads the decades from `low` to `high` evenly:

    u = ln((y + low) / (y + high))        du/dy = (high − low) / ((y + low)(y + high))

    2 k_B T Σ f(y_n) = Σ m_n g(u_n)       with masses m = 2 k_B T du/dy, and g = f dy/du

All singularities of f lie on the imaginary y axis. Those well between `low` and `high` are nearly π/2 from the real
u axis, so a dozen poles serve every temperature and thickness. The first poles are the first Matsubara energies
themselves. Nodes and weights follow Golub and Welsch (1969). docs/quadrature.md derives the rule.
"""

from dataclasses import dataclass

import numpy as np

from iec.units import BOLTZMANN, Array

_EXPLICIT_TERMS = 1000  # beyond these the comb is taken as continuous
_NARROWEST = 8  # the least `high`, in units of `low` plus the comb's step, so that u keeps a range when it is hot

# The error, whose constants are empirical.
_LAST = 3  # coefficients, of which the largest is taken, since any one may vanish by chance
_SAFETY = 3.0  # on the extrapolation from them
_EARLIER = 4  # degrees back, from where their fall is measured
_CHANCE = 3.0  # by which that fall may be less than `rate` gives, before it is believed instead
_NOISY = 5.0  # times the noise: a coefficient below that says nothing of the fall
_SLOWEST = 0.95  # for each degree

# The first guess at a rule. These are empirical too, and the caller judges the rule by `Poles.error`.
_TYPICAL_SUM = 0.06  # of `high`: the size assumed of the sum, from which the error falls
_FEWEST_POLES = 12
_MOST_POLES = 48
_FLOOR_SHARE = 0.6  # of the tolerance, which `floor` may take
_LOWERING = 0.8  # of `low`, each time that it takes more. That draws the first pole towards the real axis
_LOWERINGS = 40  # in all a factor of 10⁻⁴. What is then left of `floor` shows in the error


@dataclass(frozen=True)
class Poles:
    """Energies μ + i y and their weights, in Ry. Row n of `analysis` projects f on the n-th polynomial.

    Coefficients fall by `rate` per degree. `floor` allows for a van Hove singularity below the first pole.
    """

    y: Array
    weight: Array
    analysis: Array
    rate: float
    floor: float

    def __len__(self) -> int:
        return len(self.y)

    def error(self, terms: Array, noise: Array | float = 0.0) -> Array:
        """The rule's error, given its `terms` weight × f as [pole, ...], and the `noise` of their sum.

        A Gauss rule of n poles errs by the coefficient of degree 2n. The last three that it knows lie around degree
        n − 2, so they have n + 2 degrees yet to fall. If they have so far fallen clearly slower than they should, f has
        finer structure than the rule was made for.
        """
        coefficients = np.abs(np.tensordot(self.analysis[-_LAST - _EARLIER :], terms, axes=1))
        last = coefficients[-_LAST:].max(axis=0)
        earlier = coefficients[:_LAST].max(axis=0)
        measured = (np.maximum(last - _NOISY * noise, 0) / (_CHANCE * earlier + 1e-300)) ** (1 / _EARLIER)
        extrapolated = _SAFETY * last * np.clip(measured, self.rate, max(self.rate, _SLOWEST)) ** (len(self) + 2)
        nonzero = np.abs(terms).max(axis=0) > 0  # a sum that vanishes term by term has no error
        return extrapolated + self.floor * nonzero


def convergence_rate(low: float, high: float) -> float:
    """That of polynomials on the range of u, for a function analytic within π/2 of the real axis.

    Coefficients fall as exp(−a n) if the function is analytic in the ellipse around the range whose half height is
    sinh(a) times the range's half length (Bernstein's theorem). That length is ln(high/low).
    """
    return float(np.exp(-np.arcsinh(np.pi / np.log(high / low))))


def poles_for(temperature: float, tolerance: float, low: float, high: float, extra: int = 0) -> Poles:
    """A rule that should meet `tolerance`, with `extra` poles more. Its n poles make sum × rate^2n that small."""
    for _ in range(_LOWERINGS):
        rate = convergence_rate(low, high)
        needed = np.log(tolerance / (_TYPICAL_SUM * high)) / (2 * np.log(rate))
        count = int(np.clip(needed, _FEWEST_POLES, _MOST_POLES))
        poles = gauss_poles(temperature, count + extra, low, high)
        if poles.floor <= _FLOOR_SHARE * tolerance:
            break
        low *= _LOWERING
    return poles


def matsubara(temperature: float, count: int) -> tuple[Array, Array]:
    """The first energies y_n = (2n + 1) π k_B T, and their weights 2 k_B T."""
    thermal = BOLTZMANN * temperature
    return (2 * np.arange(count) + 1) * np.pi * thermal, np.full(count, 2 * thermal)


def gauss_poles(temperature: float, count: int, low: float, high: float, skip: int = 0) -> Poles:
    """The rule for an f that varies on energies from `low` to `high`, without the first `skip` terms."""
    step = 2 * np.pi * BOLTZMANN * temperature
    low += skip * step
    high = max(high, _NARROWEST * (low + step))
    u, mass = _comb(temperature, count, low, high, skip)
    nodes, vectors = np.linalg.eigh(_jacobi(u, mass, count))
    y = (high * np.exp(nodes) - low) / -np.expm1(nodes)
    node_mass = mass.sum() * vectors[0] ** 2
    weight = node_mass * (y + low) * (y + high) / (high - low)
    polynomials = vectors / vectors[0]  # [degree, node]
    # The rule is blind between the first Matsubara energy and its own first pole. What a van Hove singularity
    # could hide there is estimated by dimensions alone.
    unseen = y[0] - step / 2
    floor = unseen**2 / high if not skip else 0.0
    return Poles(y, weight, polynomials, convergence_rate(low, high), floor)


def _comb(temperature: float, count: int, low: float, high: float, skip: int) -> tuple[Array, Array]:
    """The points u and masses m of the whole sum, as far as a rule of `count` poles can tell.

    The first terms are taken one by one. The rest are ∫ g du / π up to u = 0, and `count` + 1 Gauss-Legendre points
    give that exactly for every polynomial that the rule depends on.
    """
    terms = skip + _EXPLICIT_TERMS if temperature > 0 else 0
    y, weight = matsubara(temperature, terms)
    y = y[skip:]
    weight = weight[skip:]
    u = np.log1p((low - high) / (y + high))
    mass = weight * (high - low) / ((y + low) * (y + high))

    step = 2 * np.pi * BOLTZMANN * temperature
    start = np.log1p((low - high) / (terms * step + high))  # u, half a step beyond the last of those terms
    x, w = np.polynomial.legendre.leggauss(count + 1)
    tail_u = start * (1 - x) / 2
    tail_mass = -start * w / (2 * np.pi)
    return np.concatenate([u, tail_u]), np.concatenate([mass, tail_mass])


def _jacobi(points: Array, mass: Array, count: int) -> Array:
    """The matrix Σ m p_i(u) u p_j(u) of a discrete measure's orthonormal polynomials, by Lanczos's method.

    Row n of `basis` is √m p_n at the points: the row before times u, made orthogonal to all the earlier ones.
    """
    basis = np.zeros((count, len(points)))
    basis[0] = np.sqrt(mass / mass.sum())
    for n in range(1, count):
        vector = points * basis[n - 1]
        for _ in range(2):  # the second pass removes what rounding left of the first
            vector -= basis[:n].T @ (basis[:n] @ vector)
        basis[n] = vector / np.linalg.norm(vector)
    return (basis * points) @ basis.T
