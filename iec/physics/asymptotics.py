"""The coupling by stationary phase. With q the phase per plane of a round trip, each extremum gives

    J = −Re Σ_s A c_s exp(i s q N) W_s k_B T / (2π sinh[π k_B T (s N ∂q/∂E + ∂arg c_s/∂E)])

where c_s = −(ρ↑↑^s + ρ↓↓^s − ρ↑↓^s − ρ↓↑^s)/s, A is the area per atom, and the Gaussian integral over k∥
is W_s = τ / (s N √|det ∂²q/∂k∥²|). That is Eq. 22 of Mathon et al. (1997).
"""

from dataclasses import dataclass

import numpy as np

from iec.green.stack import Stack
from iec.physics.next_order import STENCIL, correction
from iec.physics.scattering import Interfaces, off_band_edge, round_trips
from iec.physics.spanning import SpanningVector, phase_per_plane, sheet, sheets_around
from iec.units import BOLTZMANN, Array

FORMULAS = ("cleavage", "spectral density", "lee-chang")
SIGNS = np.array([[1, -1], [-1, 1]])  # of the four spin configurations in J
ENERGY_STEP = 2e-5  # bandwidths


@dataclass(frozen=True)
class Extremum:
    """A spanning vector with its round trip: `q`, complex in an alloy, and ρ as [left spin, right spin].

    `trips` holds ρ as [energy, k∥, spin, spin]: at the Fermi level and one step above and below it, and at
    the extremum alone or on all of `STENCIL`. `delta_r` is |r↑ − r↓|/2 of the left and the right side.
    """

    vector: SpanningVector
    q: complex
    trips: Array
    delta_r: Array
    energy_step: float

    def coefficients(self, harmonics: int) -> Array:
        """c_s for each of `trips`, as [energy, k∥, s]."""
        s = np.arange(1, harmonics + 1)
        return -np.sum(SIGNS[..., None] * self.trips[..., None] ** s, axis=(2, 3)) / s

    def phase_slope(self, values: Array) -> Array:
        """∂arg/∂E of any quantity given for each of `trips`."""
        return np.angle(values[1] * values[2].conj()) / (2 * self.energy_step)

    @property
    def at_band_edge(self) -> bool:
        """Whether c₁ has a kink within the step in energy, so that it has no derivative."""
        here, above, below = self.coefficients(1)[:, 0, 0]
        return bool(abs(above + below - 2 * here) > 0.25 * abs(above - below) + 1e-6 * abs(here) + 1e-12)


def reflect(stack: Stack, vector: SpanningVector, with_stencil: bool) -> Array:
    """Rows of (q, Δr left, Δr right, ρ) for `Extremum`. They are NaN where the pair of modes has ceased to exist."""
    step, face = ENERGY_STEP * stack.bandwidth, stack.face
    here = sheet(stack, vector.ends)
    moves = [(energy, move) for energy in (0.0, step, -step) for move in STENCIL[: None if with_stencil else 1]]
    rows = np.full((len(moves), 7), np.nan, dtype=complex)
    for row, (energy, move) in zip(rows, moves, strict=True):
        heights = vector.ends @ face.normal + here.slope @ move + here.per_energy * energy
        k = in_plane(stack, vector) + move @ face.axes
        row[:] = off_band_edge(stack, energy, k, lambda at, h=heights: _pair(at, 2 * np.pi * face.spacing * h))  # type: ignore[misc]
    return rows


def in_plane(stack: Stack, vector: SpanningVector) -> Array:
    """The vector's k∥."""
    return stack.face.in_plane(vector.ends[0]).round(10) + 0.0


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
    return Extremum(vector, q, rows[:, 3:].reshape(3, -1, 2, 2), np.abs(rows[0, 1:3]), ENERGY_STEP * stack.bandwidth)


def status(point: Extremum) -> str:
    """Why stationary phase does not apply, or "ok" where it does."""
    if point.vector.degenerate:
        return "degenerate bands"
    if point.vector.flat:
        return "flat or nested"
    return "band edge" if not np.isfinite(point.trips).all() or point.at_band_edge else "ok"


def contribution(
    stack: Stack, point: Extremum, planes: Array, temperature: float, formula: str, harmonics: int
) -> Array:
    """J(N) per atom of one family of extrema, to the next order in 1/N if `point` has a stencil."""
    harmonics = 1 if formula == "lee-chang" else harmonics
    c, per_plane = point.coefficients(harmonics), 2 * np.pi * stack.face.spacing
    length = np.outer(planes, np.arange(1, harmonics + 1))  # s N
    sheets = sheets_around(stack, point.vector, STENCIL[: c.shape[1]])
    flight = per_plane * np.multiply.outer(sheets.per_energy[:, 0] - sheets.per_energy[:, 1], length)
    delay = np.abs(flight + (0 if formula == "lee-chang" else point.phase_slope(c)[:, None]))
    x = np.minimum(np.pi * BOLTZMANN * temperature * delay, 600) + 1e-30
    slow = c[0][:, None] * x / np.sinh(x) / (np.pi * delay)  # [k∥, N, s]
    if formula == "spectral density":  # Eq. 5 counts only the time that an electron spends in the spacer
        slow *= flight / delay
    curvature = per_plane * (sheets.curvature[:, 0] - sheets.curvature[:, 1])
    values = np.linalg.eigvalsh(curvature[0])
    gaussian = np.exp(0.25j * np.pi * np.sign(values).sum()) / (length * np.sqrt(abs(values.prod())))
    terms = slow[0] * np.exp(1j * point.q * length) * gaussian
    if len(slow) > 1 and formula != "lee-chang":
        terms *= correction(slow, curvature, length)
    return -2 * np.pi * stack.face.area * point.vector.multiplicity * terms.real.sum(axis=1)
