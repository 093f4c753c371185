"""Periods, amplitudes and phases of N²J ≈ Σ A sin(2πN/period + φ), after Kudrnovský et al. (2001).

The peaks of the discrete Fourier transform F(q) are found one by one, and refined together by least
squares. That removes the leakage between peaks, and gives each an exponential envelope.
"""

from dataclasses import dataclass

import numpy as np

from iec.analysis.table import Options
from iec.units import Array

FEWEST_POINTS = 8
_MOST_PEAKS = 4
_WEAKEST = 0.03  # of the strongest peak


@dataclass(frozen=True)
class Oscillation:
    """`amplitude` is the mean of the envelope over the window, which falls as exp(−`damping` N)."""

    period: float
    amplitude: float
    phase: float
    damping: float


def window(planes: Array, options: Options) -> Array:
    """Which thicknesses to analyse: by default those from 20 or 10 planes on, if 20 planes lie beyond."""
    last = planes.max() if options.last is None else options.last
    default = next((n for n in (20, 10) if last - n >= 20), min(4, last / 4))
    return (planes >= (default if options.first is None else options.first)) & (planes <= last)


def transform(planes: Array, values: Array) -> tuple[Array, Array]:
    """q from 0 to π, and (2/n) Σ values exp(iqN), whose modulus at a peak is the amplitude."""
    q = np.linspace(0, np.pi, int(np.clip(8 * np.ptp(planes), 512, 4096)))
    return q, 2 * np.array([np.exp(1j * x * planes) @ values for x in q]) / len(planes)


def oscillations(planes: Array, values: Array, noise: Array) -> list[Oscillation]:
    """The components of `values` that stand above the `noise`, strongest first."""
    from scipy.optimize import least_squares

    scale = np.abs(values).max(initial=0)
    if len(planes) < FEWEST_POINTS or scale == 0:
        return []
    x, resolution = planes - planes.mean(), 2 * np.pi / np.ptp(planes)

    def fit(rates: Array) -> tuple[Array, Array]:
        """For (q, damping) pairs, the best complex amplitudes at the window's centre, and the residual."""
        waves = np.exp(np.outer(x, 1j * rates[::2] - rates[1::2]))
        design = np.hstack([waves.imag, waves.real])
        solution = np.linalg.lstsq(design, values / scale, rcond=1e-2)[0]
        return np.array([1, 1j]) @ solution.reshape(2, -1), values / scale - design @ solution

    rates, residual, floor = np.zeros(0), values / scale, noise.mean() / scale
    for count in range(1, min(_MOST_PEAKS, len(planes) // 6) + 1):
        q, spectrum = transform(planes, residual)
        apart = np.abs(q[:, None] - np.append(rates[::2], 0)).min(axis=1) > resolution
        height = np.abs(spectrum) * apart
        if height.max() <= floor:
            break
        floor = max(floor, _WEAKEST * height.max())
        start = np.append(rates, [q[height.argmax()], 0.0])
        lower = np.where(np.arange(2 * count) % 2, -resolution / 2, start - resolution / 3)
        upper = np.where(np.arange(2 * count) % 2, 2 * resolution, np.minimum(start + resolution / 3, np.pi))
        rates = least_squares(lambda r: fit(r)[1], start, bounds=(lower, upper), x_scale=resolution).x
        residual = fit(rates)[1]
    found = [
        Oscillation(
            period=2 * np.pi / q,
            amplitude=scale * abs(z) * np.exp(-damping * x).mean(),
            phase=float(np.angle(z * np.exp(-1j * q * planes.mean()))),
            damping=damping,
        )
        for q, damping, z in zip(rates[::2], rates[1::2], fit(rates)[0] if len(rates) else (), strict=True)
    ]
    return sorted(found, key=lambda wave: -wave.amplitude)
