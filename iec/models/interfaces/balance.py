"""The charges of a junction: the potentials that they make, and how they screen a change in themselves.

A junction is neutral. Between two metals its total dipole is also fixed, since the step that it makes must bring
their Fermi levels together. Truly, a trace of charge lies in the leads too, and sees to both. Here the leads are
frozen, and a small *bias* a + b z on the free planes does so in their place. Beside a lead that floats, b is zero and
the step is free: for vacuum it gives the work function.
"""

import numpy as np

from iec.models.interfaces.electrostatics import lattice_sum, plane_potentials
from iec.models.interfaces.junction import Junction
from iec.models.interfaces.leads import frozen_charges, zero
from iec.models.spheres.steps import Stepper
from iec.units import Array

_DEPTH = 24  # steps remembered: a junction has more slow directions than a cell
_NEAREST = 2.5  # sphere radii, within which every site has a neighbour

# A junction's state has a fifth row after the four of its spheres, which holds these for each.
DIPOLE = (4, slice(None), 0, 0)
BIAS = (4, slice(None), 0, 1)


class Balance(Stepper):
    """States and their residuals are [5, sphere, spin, l]."""

    def __init__(self, junction: Junction) -> None:
        net = junction.stack.net
        shares = junction.shares
        own = shares.argmax(axis=0)  # a site of each sphere
        basis = junction.unit * net.basis
        positions = junction.positions[junction.is_free]
        of_charges, of_dipoles = plane_potentials(basis, positions, net.normal)
        # In an alloy, a component's departure from its plane's mean charge is screened on the nearest neighbours.
        places = [plane.place for plane, _ in junction.free_sites]
        lengths = [np.linalg.norm(place.atoms(0, _NEAREST * place.radius).vectors, axis=1) for place in places]
        nearest = junction.unit * np.array([np.sort(each)[1] for each in lengths])
        departure = np.eye(len(own)) - shares[own]
        super().__init__(of_charges[own] @ shares - 2 * departure / nearest[own, None], shares.sum(axis=0), _DEPTH)

        self.valence = np.array([one.element.valence for _, one in junction.spheres])
        self.heights = (positions - positions.mean(axis=0))[own] @ net.normal
        self._of_dipoles = of_dipoles[own] @ shares
        self._step_per_dipole = 8 * np.pi / (net.area * junction.unit**2)
        ions, charges = frozen_charges(junction)
        self._of_ions = 2 * lattice_sum(basis, positions[own, None] - ions) @ charges
        self._charge_of_ions = charges.sum()
        self._dipole_of_ions = charges @ (ions - positions.mean(axis=0)) @ net.normal
        self._step = None
        if not any(lead.floats for lead in junction.leads):
            self._step = zero(junction, junction.side.onward) - zero(junction, junction.side.lead)

    def charges(self, state: Array) -> Array:
        return np.asarray(state[0].sum(axis=(1, 2)) - self.valence)

    def shifts(self, state: Array) -> Array:
        """What each sphere's own potential is raised by, to count it from the Fermi level."""
        of_spheres = self.coulomb @ self.charges(state) + self._of_dipoles @ state[DIPOLE]
        return np.asarray(of_spheres + self._of_ions + state[BIAS])

    def _dipole(self, state: Array) -> float:
        return float(self.copies @ (self.charges(state) * self.heights + state[DIPOLE]) + self._dipole_of_ions)

    def outside(self, state: Array) -> Array:
        """The potential far to the left, and far to the right."""
        return np.asarray(state[BIAS].mean() + self._step_per_dipole * self._dipole(state) * np.array([-0.5, 0.5]))

    def balanced(self, state: Array, change: Array, response: Array, onsite: Array) -> Array:
        """What remains of a `change` once the electrons have responded to it, with the bias that balances the junction.

        With each shell's `response` χ, the Coulomb energies U and a new bias λ, the electrons change by

            δn = δn₀ − χ (U δn + δV_dipoles + δλ)

        `onsite` [sphere, l, l] is the part of U within each sphere.
        """
        spheres, _, degrees = response.shape
        own = response.sum(axis=1).ravel() + 1e-9
        shapes = np.array([np.ones(spheres), self.heights][: 1 + (self._step is not None)])  # of the bias
        by_shell = np.repeat(shapes, degrees, axis=1)
        conditions = by_shell * np.repeat(self.copies, degrees)
        system = np.block(
            [
                [np.eye(len(own)) + own[:, None] * self.between_shells(onsite), (own * by_shell).T],
                [conditions, np.zeros((len(shapes),) * 2)],
            ]
        )
        bare = change[0].sum(axis=1).ravel()
        driven = bare - own * np.repeat(self._of_dipoles @ change[DIPOLE], degrees)
        lacking = [-self.copies @ self.charges(state) - self._charge_of_ions]
        if self._step is not None:
            lacking.append(self._step / self._step_per_dipole - self._dipole(state) - self.copies @ change[DIPOLE])
        electrons, bias = np.split(np.linalg.solve(system, np.append(driven, lacking)), [len(own)])

        result = change.copy()
        shares = (response + 5e-10) / own.reshape(spheres, 1, degrees)  # as the spins respond
        result[0] += shares * (electrons - bare).reshape(spheres, 1, degrees)
        result[BIAS] = bias @ shapes
        return result

    def _damp_overshooting(self, electrons: Array) -> None:
        """All spheres alike, or else the step would no longer be balanced."""
        swinging = -np.vdot(electrons, self.last) > np.sum(self.last**2) / 2 if self.last.any() else False
        self.damping = self.damping / 2 if swinging else np.minimum(1.25 * self.damping, 1)
        self.last = electrons
