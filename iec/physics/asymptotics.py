"""The coupling by stationary phase. With q the phase per plane of a round trip, each extremum gives

    J = −Re Σ_s A c_s exp(i s q N) W_s k_B T / (2π sinh[π k_B T (s N ∂q/∂E + ∂arg c_s/∂E)])

where c_s = −(ρ↑↑^s + ρ↓↓^s − ρ↑↓^s − ρ↓↑^s)/s, A is the area per atom, and the Gaussian integral over k∥
is W_s = τ / (s N √|det ∂²q/∂k∥²|). That is Eq. 22 of Mathon et al. (1997).
"""

from dataclasses import dataclass

import numpy as np

from iec.green.stack import Stack
from iec.physics.scattering import Interfaces, off_band_edge, round_trips
from iec.physics.spanning import SpanningVector, phase_per_plane, sheet
from iec.units import BOLTZMANN, Array

FORMULAS = ("cleavage", "spectral density", "lee-chang")
SIGNS = np.array([[1, -1], [-1, 1]])  # of the four spin configurations in J
ENERGY_STEP = 2e-5  # bandwidths
_K_STEP = 5e-4  # 2π/a
STENCIL = np.array([[1, 0], [-1, 0], [0, 1], [0, -1], [1, 1], [-1, -1]])


@dataclass(frozen=True)
class Extremum:
    """A spanning vector with its round trip: `q`, complex in an alloy, and ρ as [left spin, right spin].

    `trips` holds ρ at the extremum, then one step above and below it in energy, then on `STENCIL` if the
    k∥ dependence was asked for. `delta_r` is |r↑ − r↓|/2 of the left and the right side.
    """

    vector: SpanningVector
    q: complex
    trips: Array
    delta_r: Array
    energy_step: float

    def coefficients(self, harmonics: int) -> Array:
        """c_s for each of `trips`, as [trip, s]."""
        s = np.arange(1, harmonics + 1)
        return -np.sum(SIGNS[..., None] * self.trips[..., None] ** s, axis=(1, 2)) / s

    def phase_slope(self, values: Array) -> Array:
        """∂arg/∂E of any quantity given for each of `trips`."""
        return np.angle(values[1] * values[2].conj()) / (2 * self.energy_step)

    @property
    def at_band_edge(self) -> bool:
        """Whether c₁ has a kink within the step in energy, so that it has no derivative."""
        here, above, below = self.coefficients(1)[:3, 0]
        return bool(abs(above + below - 2 * here) > 0.25 * abs(above - below) + 1e-6 * abs(here) + 1e-12)


def reflect(stack: Stack, vector: SpanningVector, with_stencil: bool) -> Array:
    """Rows of (q, Δr left, Δr right, ρ) for `Extremum`. They are NaN where the pair of modes has ceased to exist."""
    step, face = ENERGY_STEP * stack.bandwidth, stack.face
    here = sheet(stack, vector.ends)
    moves = [(0.0, np.zeros(2)), (step, np.zeros(2)), (-step, np.zeros(2))]
    moves += [(0.0, _K_STEP * offset) for offset in STENCIL] if with_stencil else []
    rows = np.full((len(moves), 7), np.nan, dtype=complex)
    for row, (energy, move) in zip(rows, moves, strict=True):
        heights = vector.ends @ face.normal + here.slope @ move + here.per_energy * energy
        k = in_plane(stack, vector) + move @ face.axes
        row[:] = off_band_edge(stack, energy, k, lambda at, h=heights: _pair(at, 2 * np.pi * face.spacing * h))  # type: ignore[misc]
    return rows


def in_plane(stack: Stack, vector: SpanningVector) -> Array:
    """The vector's k∥."""
    return (vector.ends[0] - vector.ends[0] @ stack.face.normal * stack.face.normal).round(10) + 0.0


def _pair(at: Interfaces, phases: Array) -> Array:
    """One row of `reflect`, for the rightward and leftward modes nearest `phases`."""
    waves = (at.spacer.rightward, at.spacer.leftward)
    if not all(waves):
        return np.full(7, np.nan)
    j, i = (np.abs(np.exp(1j * w.phase) - np.exp(1j * p)).argmin() for w, p in zip(waves, phases, strict=True))
    sides = at.reflections()
    q, trips = round_trips(at.spacer, *sides)
    return np.array([q[j, i], *((r[0, j, i] - r[1, j, i]) / 2 for r in sides), *trips[:, :, j, i].ravel()])


def extremum(stack: Stack, vector: SpanningVector, rows: Array) -> Extremum:
    q = rows[0, 0] if np.isfinite(rows[0, 0]) else phase_per_plane(stack, vector.ends)
    q = complex(np.angle(np.exp(1j * q.real)), q.imag)
    return Extremum(vector, q, rows[:, 3:].reshape(-1, 2, 2), np.abs(rows[0, 1:3]), ENERGY_STEP * stack.bandwidth)


def status(point: Extremum) -> str:
    """Why stationary phase does not apply, or "ok" where it does."""
    if point.vector.degenerate:
        return "degenerate bands"
    if point.vector.flat:
        return "flat or nested"
    return "band edge" if not np.isfinite(point.trips).all() or point.at_band_edge else "ok"


def contribution(
    stack: Stack, point: Extremum, planes: Array, temperature: float, formula: str, harmonics: int, refined: bool = False
) -> Array:
    """J(N) per atom of one family of extrema. `refined` keeps the k∥ dependence of the reflection phase."""
    harmonics = 1 if formula == "lee-chang" else harmonics
    c = point.coefficients(harmonics)
    length = np.outer(planes, np.arange(1, harmonics + 1))  # s N
    per_plane = 2 * np.pi * stack.face.spacing
    flight = length * per_plane * point.vector.per_energy
    delay = np.abs(flight + (0 if formula == "lee-chang" else point.phase_slope(c)))
    gradient, hessian = _phase_derivatives(c) if refined else (np.zeros((harmonics, 2)), 0)
    values, axes = np.linalg.eigh(length[..., None, None] * per_plane * point.vector.curvature + hessian)
    shift = np.sum((gradient[:, None] @ axes)[..., 0, :] ** 2 / values, axis=-1) / 2
    gaussian = np.exp(1j * (np.pi / 4 * np.sign(values).sum(axis=-1) - shift)) / np.sqrt(np.abs(values.prod(axis=-1)))
    x = np.minimum(np.pi * BOLTZMANN * temperature * delay, 700) + 1e-30
    terms = c[0] * np.exp(1j * point.q * length) * gaussian * x / np.sinh(x) / (np.pi * delay)
    if formula == "spectral density":  # Eq. 5 counts only the time that an electron spends in the spacer
        terms *= flight / delay
    return -2 * np.pi * stack.face.area * point.vector.multiplicity * terms.real.sum(axis=1)


def _phase_derivatives(c: Array) -> tuple[Array, Array]:
    """The gradient [s, 2] and Hessian [s, 2, 2] of arg c_s in k∥, from its values on `STENCIL`."""
    plus, minus = np.angle(c[3:] * c[0].conj()).reshape(3, 2, -1).swapaxes(0, 1)
    xx, yy, diagonal = (plus + minus) / _K_STEP**2
    xy = (diagonal - xx - yy) / 2
    return (plus - minus)[:2].T / (2 * _K_STEP), np.array([[xx, xy], [xy, yy]]).transpose(2, 0, 1)
