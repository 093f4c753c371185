"""Local spin-density exchange and correlation: von Barth and Hedin (1972), and Vosko, Wilk and Nusair (1980)."""

import numpy as np

from iec.units import Array

_EXCHANGE = 1.5 * (9 / (4 * np.pi**2)) ** (1 / 3)  # −r_s ε_x of the unpolarised gas, in Ry
_THINNEST = 1e-12  # electrons per bohr³


def _spin_scaling(zeta: Array) -> Array:
    return ((1 + zeta) ** (4 / 3) + (1 - zeta) ** (4 / 3) - 2) / (2 ** (4 / 3) - 2)


def _von_barth_hedin(rs: Array, zeta: Array) -> Array:
    def limit(c: float, r: float) -> Array:
        z = rs / r
        return -c * ((1 + z**3) * np.log(1 + 1 / z) + z / 2 - z * z - 1 / 3)

    unpolarised = limit(0.0504, 30)
    return unpolarised + (limit(0.0254, 75) - unpolarised) * _spin_scaling(zeta)


def _vosko_wilk_nusair(rs: Array, zeta: Array) -> Array:
    def fit(a: float, x0: float, b: float, c: float) -> Array:
        x, q = np.sqrt(rs), np.sqrt(4 * c - b * b)
        quadratic, angle = rs + b * x + c, np.arctan(q / (2 * x + b))
        shifted = np.log((x - x0) ** 2 / quadratic) + 2 * (b + 2 * x0) / q * angle
        return a * (np.log(rs / quadratic) + 2 * b / q * angle - b * x0 / (x0 * x0 + b * x0 + c) * shifted)

    unpolarised, polarised = fit(0.0621814, -0.10498, 3.72744, 12.9352), fit(0.0310907, -0.325, 7.06042, 18.0578)
    stiffness = fit(-1 / (3 * np.pi**2), -0.0047584, 1.13107, 13.0045) * 9 / 4 * (2 ** (1 / 3) - 1)
    return unpolarised + _spin_scaling(zeta) * (stiffness * (1 - zeta**4) + (polarised - unpolarised) * zeta**4)


FUNCTIONALS = {"von-barth-hedin": _von_barth_hedin, "vwn": _vosko_wilk_nusair}


def exchange_correlation(density: Array, functional: str) -> tuple[Array, Array]:
    """From `density` [spin, r], the energy per electron [r] and the potential [spin, r].

    The potential is the derivative of the energy, taken exactly by a step in the complex plane.
    """
    density = np.maximum(density, _THINNEST)
    step = 1e-12 * density
    up, down = density[:, None] + 1j * np.eye(2)[..., None] * step
    total = up + down
    rs, zeta = (3 / (4 * np.pi * total)) ** (1 / 3), (up - down) / total
    energy = -_EXCHANGE / rs * (1 + (2 ** (1 / 3) - 1) * _spin_scaling(zeta)) + FUNCTIONALS[functional](rs, zeta)
    return energy[0].real, (total * energy).imag / step
