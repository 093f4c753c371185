"""Free waves, of kinetic energy κ²: Bessel functions, and the expansion of one sphere's wave about another."""

import numpy as np

from iec.crystal.harmonics import DEGREE, mean_products
from iec.units import Array

_SLOWEST = 1e-20  # Ry or w⁻². At κ = 0 the functions are 0 or ∞, though their products are smooth


def wave_number(kinetic: complex | Array) -> Array:
    """κ with Im κ ≥ 0, for which an outgoing wave does not grow."""
    kappa = np.sqrt(np.where(np.abs(kinetic) < _SLOWEST, _SLOWEST, kinetic) + 0j)
    return np.where(kappa.imag < 0, -kappa, kappa)


def hankel(x: Array, count: int) -> Array:
    """The outgoing h_l(x) as [..., l], by the upward recurrence h_{l+1} = (2l + 1) h_l / x − h_{l−1}."""
    values = [np.exp(1j * x) / x, -1j * np.exp(1j * x) / x]  # l = −1 and 0
    for degree in range(count - 1):
        values.append((2 * degree + 1) / x * values[-1] - values[-2])
    return np.stack(values[1:], axis=-1)


def regular(x: Array) -> tuple[Array, Array]:
    """j_l and x j_l′ = l j_l − x j_{l+1}, where x [..., l] may differ from one l to another."""
    from scipy.special import spherical_jn

    degree = np.arange(x.shape[-1])
    j = spherical_jn(degree, x)
    return j, degree * j - x * spherical_jn(degree + 1, x)


def outgoing(x: Array) -> tuple[Array, Array]:
    """h_l and x h_l′, likewise."""
    degree = np.arange(x.shape[-1])
    every = hankel(x, len(degree) + 1)
    h = every[..., degree, degree]
    return h, degree * h - x * every[..., degree, degree + 1]


def transfer(kinetic: Array, start: float | Array, end: float | Array) -> Array:
    """The matrix [2, 2, ..., l] that takes a free wave's (P, Q) = (rφ, rφ′) from the radius `start` to `end`.

    The radii may differ from one l to another, and `kinetic` is [..., l].
    Its columns are the two sums of j and h that start as (1, 0) and (0, 1). Their Wronskian is j h′ − j′ h = i/x².
    """
    kappa = wave_number(kinetic)
    j, j_slope = regular(kappa * start)
    h, h_slope = outgoing(kappa * start)
    of_j = -1j * kappa * np.array([h_slope, -start * h])
    of_h = -1j * kappa * np.array([-j_slope, start * j])

    j, j_slope = regular(kappa * end)
    h, h_slope = outgoing(kappa * end)
    return np.array([end * (of_j * j + of_h * h), of_j * j_slope + of_h * h_slope])


class Expansion:
    """h_L′(r − R) = Σ_L j_L(r) B_LL′(R), for each of the `vectors` R. By the addition theorem,

        B_LL′(R) = Σ_λ i^(l − l′ − λ) (2λ + 1) h_λ(κR) ⟨Y_L Y_L′ P_λ(cos θ)⟩

    where θ is the angle from R, and ⟨⟩ the mean over directions. All but h_λ is found once, for any number of κ.
    """

    def __init__(self, vectors: Array, orbitals: int) -> None:
        degree = DEGREE[:orbitals]
        self.lengths = np.linalg.norm(vectors, axis=1)
        directions, products = mean_products(orbitals)
        cosines = vectors @ directions.T / self.lengths[:, None]
        orders = np.arange(2 * degree[-1] + 1)  # λ
        legendre = np.polynomial.legendre.legvander(cosines, orders[-1]).swapaxes(1, 2)
        means = np.tensordot(legendre, products, axes=1)
        # The mean vanishes unless l + l′ + λ is even, so the power of i is real.
        sign = (1j ** (degree[:, None] - degree - orders[:, None, None])).real
        self._geometry = means * sign * (2 * orders[:, None, None] + 1)

    def __call__(self, kappa: complex) -> Array:
        """B as [vector, L, L′]."""
        count, orders, n, _ = self._geometry.shape
        h = hankel(kappa * self.lengths, orders)
        real, imaginary = np.moveaxis(
            np.stack([h.real, h.imag], axis=1) @ self._geometry.reshape(count, orders, -1), 1, 0
        )
        return np.asarray(real + 1j * imaginary).reshape(count, n, n)
