"""The scalar-relativistic radial equation (Koelling and Harmon 1977) on a logarithmic grid.

dP/dr = P/r + M Q        dQ/dr = −Q/r + [l(l+1)/(M r²) + V − E] P        M = 1 + (E − V)/c²

Units are Ry and bohr, and P = rφ is the large part. In x = ln r, on which the grid is even, this is

dP/dx = P + b Q          dQ/dx = c P − Q          with b = r M, and c = l(l+1)/b − r (E − V)

From here on c is that coefficient. Where it is negative the wave oscillates, and elsewhere it grows or decays.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from iec.errors import ConvergenceError
from iec.kernels import native
from iec.units import LIGHT_SPEED, Array

_STEP = 0.016  # in ln r, which gives about 900 points. The 4d level of a bare nucleus is then good to 10⁻⁷ of itself
_INNERMOST = 1e-6  # bohr: 10⁻⁴ of the radius of the deepest 1s shell, so the charge within is negligible
_GREGORY = (23 / 24, 7 / 6, 3 / 8)  # the last weights of Gregory's rule, the trapezoid rule corrected to fourth order
_NEXT_OF_CUBIC = (-1, 4, -6, 4)  # the value that follows four evenly spaced ones, if their fourth difference is zero
_AT_AN_END = np.array([[-25, 48, -36, 16, -3], [-3, -10, 18, -6, 1]])  # 12 times the slope at the first two points

_TAIL = 22.0  # a bound state is followed until it has decayed by exp(−_TAIL), and its charge to below rounding
_SHORTEST_SHOT = 8  # points: the integrator needs four to start, and this leaves it as many steps
_SEARCH_STEPS = 200  # a cap, far above the 50 or so in which bisection alone reaches rounding
_ROUNDING = 1e-9  # of an energy, or of 1 Ry if that is more: no search goes finer
# The longest steps of a search, which keep Newton's method near the level that it is after. They are empirical.
_VALENCE_STRIDE = 1.0  # Ry
_BOUND_STRIDE = 0.5  # Ry, or for a deep level
_DEEP_STRIDE = 0.2  # of its energy


@dataclass(frozen=True, eq=False)
class Grid:
    """From near the nucleus out to `radius`, in bohr."""

    radius: float
    step: float = _STEP
    relativistic: bool = True

    @cached_property
    def r(self) -> Array:
        steps = round(np.log(self.radius / _INNERMOST) / self.step)
        return self.radius * np.exp(self.step * np.arange(-steps, 1))

    @cached_property
    def weights(self) -> Array:
        """For ∫ dr = ∫ r dx. Integrands vanish at the nucleus, so only the outer end needs a correction."""
        weights = self.step * self.r
        weights[-3:] *= _GREGORY
        return weights

    def cumulative(self, values: Array) -> Array:
        """∫ values dr from the nucleus to each point, along the last axis.

        Each interval adds the integral of the cubic through four points, (−f₋₁ + 13 f₀ + 13 f₁ − f₂)/24.
        """
        f = values * self.r * self.step
        beyond = f[..., -4:] @ np.array(_NEXT_OF_CUBIC)
        within = np.zeros((*f.shape[:-1], 2))
        f = np.concatenate([within, f, beyond[..., None]], axis=-1)
        return np.cumsum(13 * (f[..., 1:-2] + f[..., 2:-1]) - f[..., :-3] - f[..., 3:], axis=-1) / 24

    def derivative(self, values: Array) -> Array:
        """d/dr along the last axis, from the quartic through the five nearest points."""
        slope = np.empty_like(values)
        slope[..., 2:-2] = 8 * (values[..., 3:-1] - values[..., 1:-3]) - (values[..., 4:] - values[..., :-4])
        slope[..., :2] = values[..., :5] @ _AT_AN_END.T
        slope[..., :-3:-1] = -values[..., :-6:-1] @ _AT_AN_END.T
        return slope / (12 * self.step * self.r)

    def hartree(self, charge: Array) -> Array:
        """The potential of electrons with `charge` ρ = 4πr²n: V(r) = 2 [∫₀^r ρ dr′ / r + ∫_r^R ρ/r′ dr′]."""
        enclosed = self.cumulative(charge)
        outer = self.cumulative(charge / self.r)
        return 2 * (enclosed / self.r + outer[..., -1:] - outer)


def coefficients(
    grid: Grid, potential: Array, degree: int | Array, energy: float | Array, points: slice = slice(None)
) -> tuple[Array, Array]:
    """b and c of the equation in ln r, on some `points` of the grid, which are the last axis."""
    r = grid.r[points]
    kinetic = energy - potential[points]
    b = r * (1 + kinetic / LIGHT_SPEED**2) if grid.relativistic else r + 0 * kinetic
    c = degree * (degree + 1) / b - r * kinetic
    return b, c


@dataclass(frozen=True)
class Wave:
    """A normalised solution: its large and small parts [2, r]. At the radius `value` is rφ, and `slope` r² dφ/dr."""

    energy: float
    parts: Array
    slope: float

    @property
    def value(self) -> float:
        return float(self.parts[0, -1])

    @property
    def charge(self) -> Array:
        return (self.parts**2).sum(axis=0)


class Channel:
    """One angular momentum in one potential. Energies are sought to `precision`, in Ry, or else to rounding."""

    def __init__(self, grid: Grid, potential: Array, degree: int, precision: float = 0.0) -> None:
        self.grid = grid
        self.potential = potential
        self.degree = degree
        self.precision = precision
        self._inverse_c = 1 / LIGHT_SPEED if grid.relativistic else 0.0

    def _coefficients(self, energy: float) -> tuple[Array, Array]:
        return coefficients(self.grid, self.potential, self.degree, energy)

    def _shoot(self, b: Array, c: Array, direction: int) -> Array:
        """P and Q of the solution that grows outwards (`direction` 1) or inwards (−1)."""
        out = np.empty((2, len(b)))
        b = np.ascontiguousarray(b[::direction])
        c = np.ascontiguousarray(c[::direction])
        native.shoot(out[0], out[1], b, c, len(b), direction * self.grid.step)
        return out[:, ::direction]

    def _wave(self, energy: float, solution: Array, b: Array) -> Wave:
        """Normalised to ∫ (P² + S²) dr = 1. The small part S is √(Q² + l(l+1) P²/b²) over the speed of light."""
        p, q = solution
        small = self._inverse_c * np.sqrt(q * q + self.degree * (self.degree + 1) * (p / b) ** 2)
        norm = np.sqrt((p * p + small * small) @ self.grid.weights)
        return Wave(energy, np.array([p, small]) / norm, b[-1] * q[-1] / norm)

    def regular(self, energy: float) -> Wave:
        """The solution that is regular at the nucleus."""
        b, c = self._coefficients(energy)
        return self._wave(energy, self._shoot(b, c, 1), b)

    def with_phase(self, target: float, guess: float) -> Wave:
        """The regular solution whose `phase` is `target`.

        For a normalised wave dD/dE = −R/value² at the radius R, so d(phase)/dE = R / π(value² + slope²).
        """

        def attempt(energy: float) -> tuple[Wave, float]:
            wave = self.regular(energy)
            miss = target - phase(wave)
            return wave, miss * np.pi * (wave.value**2 + wave.slope**2) / self.grid.radius

        return self._search(attempt, guess, longest=_VALENCE_STRIDE)

    def bound(self, nodes: int, guess: float) -> Wave:
        """The solution with so many nodes that decays outwards.

        One solution comes from the nucleus and one from the tail, and they are scaled to meet at the outer turning
        point. To first order, the kink that is left there vanishes if the energy moves by P² (Q/P inside − outside).
        """

        def attempt(energy: float) -> tuple[Wave, float]:
            b, c = self._coefficients(energy)
            match, end = self._turning_point_and_end(b, c)
            inner = self._shoot(b[: match + 1], c[: match + 1], 1)
            outer = self._shoot(b[match:end], c[match:end], -1)
            solution = np.zeros((2, len(b)))
            solution[:, :match] = inner[:, :-1] / inner[0, -1]
            solution[:, match:end] = outer / outer[0, 0]
            wave = self._wave(energy, solution, b)
            excess = _nodes(inner[0]) - nodes
            if excess != 0:  # another level's branch: only the direction is known
                return wave, -np.inf * excess
            kink = inner[1, -1] / inner[0, -1] - solution[1, match]
            return wave, wave.parts[0, match] ** 2 * kink

        return self._search(attempt, guess, longest=max(_BOUND_STRIDE, _DEEP_STRIDE * abs(guess)))

    def _turning_point_and_end(self, b: Array, c: Array) -> tuple[int, int]:
        """The last point at which a wave oscillates, and that at which its tail, exp(−∫ √(bc) dx), has died away."""
        allowed = np.flatnonzero(c < 0)
        match = int(allowed[-1]) if len(allowed) else int(c.argmin())
        match = min(match, len(b) - _SHORTEST_SHOT)
        match = max(match, _SHORTEST_SHOT)
        rate = np.sqrt(np.maximum(b[match:] * c[match:], 0))
        decay = np.cumsum(rate) * self.grid.step
        length = max(_SHORTEST_SHOT, int(np.searchsorted(decay, _TAIL)))
        return match, min(match + length, len(b))

    def _search(self, attempt: Callable[[float], tuple[Wave, float]], energy: float, longest: float) -> Wave:
        """Newton's method, kept within a bracket. `attempt` gives a wave and the step that it suggests."""
        low = -np.inf
        high = np.inf
        for _ in range(_SEARCH_STEPS):
            wave, step = attempt(energy)
            precision = max(self.precision, _ROUNDING * max(1, abs(energy)))
            if min(abs(step), high - low) < precision:
                return wave
            if step > 0:
                low = energy
            else:
                high = energy
            energy += float(np.clip(step, -longest, longest))
            if not low < energy < high:
                energy = (low + high) / 2
        raise ConvergenceError(
            f"No radial solution with l = {self.degree} was found in a sphere of {self.grid.radius:.3f} bohr. "
            "Check the lattice constant and its unit."
        )


def _nodes(values: Array) -> int:
    return int(np.count_nonzero(np.diff(np.signbit(values))))


def phase(wave: Wave) -> float:
    """Nodes + ½ − arctan(D)/π, with D the logarithmic derivative. It rises steadily with energy."""
    return _nodes(wave.parts[0]) + 0.5 - float(np.arctan(wave.slope / wave.value)) / np.pi
