"""Adiabatic spin waves (Grotheer, Ederer and Fähnle 2001).

Tilting the local axes by e in a transverse field b costs ½ e†Ke − e†X†b − ½ b†χ₀b. The torque method
(their Eq. 4) takes the axes for the moments, so that ħω = 2K/M. The susceptibility method (Eq. 6) lets the
axes turn until no torque is left, so that χ = χ₀ + X K⁻¹ X† and ħω = 2M/χ.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from iec.errors import ConvergenceError
from iec.kernels.plain import dagger
from iec.physics.response import Response
from iec.units import BOLTZMANN, Array

METHODS = ("torque", "susceptibility")
INDUCED = 0.15  # μB: a smaller moment has no mode of its own, and follows its neighbours
_SMALL_Q = 2e-3  # 2π/a
UNSTABLE = -1e-6  # Ry


@dataclass(frozen=True)
class Magnet:
    """A crystal's response, and the `moments` of its sites."""

    response: Response
    moments: Array

    @cached_property
    def sites(self) -> Array:
        """Those with a moment of their own."""
        return np.flatnonzero(np.abs(self.moments) > INDUCED)

    @cached_property
    def _uniform(self) -> Array:
        return self.response.at(np.zeros((1, 3)))[:, 0].real

    def matrices(self, sums: Array) -> tuple[Array, Array]:
        """From transformed sums, the energy matrix [method, ..., site, site] of unit moments, and X/M."""
        torque, induced, direct = sums
        k = (torque + dagger(torque)) / 4 + np.diag(self.response.own) / 2
        # A rigid rotation turns each moment with its axis, which fixes the on-site part of X.
        x = np.diag(self.moments) - induced + np.diag(self._uniform[1].sum(axis=1))
        chi = -(direct + dagger(direct))
        own, rest = self.sites, np.setdiff1d(np.arange(len(self.moments)), self.sites)

        def part(a: Array, rows: Array, columns: Array) -> Array:
            return a[..., rows[:, None], columns]

        follow = np.linalg.pinv(part(k, rest, rest), hermitian=True)
        pull, felt = part(k, rest, own), part(x, own, rest)
        k, x = part(k, own, own) - dagger(pull) @ follow @ pull, part(x, own, own) - felt @ follow @ pull
        stiff = np.linalg.inv(part(chi, own, own) + felt @ follow @ dagger(felt))
        # χ⁻¹ by Woodbury's identity, because K is singular at q = 0.
        inverse = stiff - stiff @ x @ np.linalg.solve(k + dagger(x) @ stiff @ x, dagger(x) @ stiff)
        m = self.moments[own]
        return np.array([k, m[:, None] * inverse * m]), x / m[:, None]

    def modes(self, q: Array) -> tuple[Array, Array, Array]:
        """ħω [method, q, branch], the tilts [method, q, site, branch], and each torque mode's misalignment Δϑ/ϑ."""
        energy, followed = self.matrices(self.response.at(q))
        root = np.sqrt(np.abs(self.moments[self.sites]))
        frequencies, vectors = np.linalg.eigh(2 * energy / np.outer(root, root))
        tilts = vectors / root[:, None]
        lag = np.linalg.norm(root[:, None] * (tilts[0] - followed @ tilts[0]), axis=1)
        return frequencies, tilts / np.linalg.norm(tilts, axis=2, keepdims=True), lag

    def stiffness(self, radius: float) -> Array:
        """D [method, axis] in ħω = D q² along x, y and z, in Ry with q in 2π/a.

        Σ J R² converges only by oscillating, so its tail is faded out smoothly beyond `radius`.
        """
        faded = Magnet(self.response.faded(radius), self.moments)
        frequencies = faded.modes(_SMALL_Q * np.vstack([np.zeros(3), np.eye(3)]))[0]
        acoustic = np.abs(frequencies[:, :1]).argmin(axis=-1)[..., None]
        branch = np.take_along_axis(frequencies, acoustic, -1)[..., 0]
        return (branch[:, 1:] - branch[:, :1]) / _SMALL_Q**2

    def curie_temperatures(self, density: float) -> Array:
        """[method, mean field or RPA] in K, for classical moments. NaN where some mode is unstable."""
        divisions = np.array(self.response.bulk.cell.divisions(density / 2))
        # Midpoint meshes miss the pole at q = 0, with an error that falls as their spacing.
        coarse, fine = (self._over_zone(n) for n in (divisions, 2 * divisions))
        uniform = self.matrices(self._uniform)[0].real
        found = np.full((2, 2), np.nan)
        for method in (0, 1):
            if np.linalg.eigvalsh(np.concatenate([fine[method], uniform[method, None]])).min() > UNSTABLE:
                onsite = np.diag(np.einsum("qii->i", fine[method]).real / len(fine[method]))
                exchange = (onsite - uniform[method]) / 2  # J(0), without the site itself
                low, high = (_random_phase(zone[method], uniform[method]) for zone in (coarse, fine))
                found[method] = 2 / 3 * np.linalg.eigvalsh(exchange)[-1], 1 / (2 / high - 1 / low)
        return found / BOLTZMANN

    def _over_zone(self, divisions: Array) -> Array:
        energy = self.matrices(self.response.transform([(np.arange(n) + 0.5) / n for n in divisions]))[0]
        return energy.reshape(2, -1, *energy.shape[-2:])

    def exchange(self, radius: float) -> tuple[Array, Array, Array]:
        """J_ij in H = −Σ_{i≠j} J_ij e_i·e_j, within `radius`: (i, j, t₁, t₂, t₃), the bond and J, shortest first."""
        cell, steps = self.response.bulk.cell, self.response.translations
        reach = np.ceil(
            (radius + np.linalg.norm(np.ptp(cell.positions, axis=0))) * np.linalg.norm(cell.reciprocal, axis=1)
        )
        near = [t[np.abs(t) <= n] for t, n in zip(steps, reach, strict=True)]
        index = np.stack(np.meshgrid(self.sites, self.sites, *near, indexing="ij"), axis=-1).reshape(-1, 5)
        bonds = cell.positions[index[:, 1]] - cell.positions[index[:, 0]] + index[:, 2:] @ cell.vectors
        lengths = np.linalg.norm(bonds, axis=1).round(8)
        order = np.argsort(lengths, kind="stable")
        order = order[(lengths[order] > 0) & (lengths[order] <= radius)]
        where = index[order] - [0, 0, *(t[0] for t in steps)]
        return index[order], bonds[order], -self.response.pairs[0][tuple(where.T)] / 4


def _random_phase(energy: Array, uniform: Array) -> float:
    """k_B T_C in Tyablikov's decoupling with several sublattices (Rusz, Turek and Diviš 2005)."""
    order = np.ones(len(uniform))
    for _ in range(500):
        matrix = (order[:, None] * energy - np.diag(uniform @ order)) / 2
        new = 2 / 3 / np.einsum("qii->i", np.linalg.inv(matrix)).real * len(energy)
        temperature, change = new.sum() / order.sum(), np.abs(new / new.max() - order).max()
        if change < 1e-6:
            return float(temperature)
        order = (order + new / new.max()) / 2
        order /= order.max()
    raise ConvergenceError("The sublattice magnetisations of the RPA did not converge. The magnet may be unstable.")
