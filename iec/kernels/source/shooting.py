"""The Numba source of an integrator for u' = u + b(x) v, v' = c(x) u − v on a uniform grid."""

import math

from iec.kernels.source.blocks import Pointer


def shoot(u: Pointer, v: Pointer, b: Pointer, c: Pointer, count: int, step: float) -> None:
    """Follow the solution that grows along the grid, as `plain.shoot` defines it."""
    for i in range(min(4, count)):
        rate = math.copysign(math.sqrt(max(1 + b[i] * c[i], 1e-4)), step)
        u[i] = 1.0 if i == 0 else u[i - 1] * math.exp(rate * step)
        v[i] = u[i] * (c[i] / (1 + rate) if step > 0 else (rate - 1) / b[i])
    h = step / 720
    implicit = 251 * h
    for i in range(4, count):
        p = u[i - 1]
        q = v[i - 1]
        for back in range(1, 5):
            weight = 646 if back == 1 else -264 if back == 2 else 106 if back == 3 else -19
            j = i - back
            p += h * weight * (u[j] + b[j] * v[j])
            q += h * weight * (c[j] * u[j] - v[j])
        scale = 1 / (1 - implicit * implicit * (1 + b[i] * c[i]))
        u[i] = scale * ((1 + implicit) * p + implicit * b[i] * q)
        v[i] = scale * (implicit * c[i] * p + (1 - implicit) * q)
