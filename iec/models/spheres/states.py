"""The state of a sphere, [4, spin, l] as in `sphere`: where it starts, and what its occupied states call for."""

from collections.abc import Sequence

import numpy as np

from iec.models.spheres.elements import OXYGEN, VACUUM, Element
from iec.models.spheres.filling import about
from iec.models.spheres.sphere import Sphere
from iec.units import Array

_FEWEST = 1e-6  # electrons in a shell, below which the centre of its states is rounding
# Ry from the Fermi level: the centre of a shell's occupied states is held within these, should a step have emptied it.
_VALENCE = (-2.0, 0.5)
# Below these phases a ghost band can appear. For s, p and d they are those of a free electron at rest.
_LOWEST_PHASE = (0.5, 0.25, 0.148, 0.25)
# The s, p and d electrons with which the spheres of MgO start, and their phases. They are neutral together, and only
# the number of iterations depends on them.
_IN_OXIDE = {
    OXYGEN: ([1.7, 4.5, 0.0], [0.8, 0.75, 0.15]),
    "Mg": ([0.15, 0.25, 0.1], [0.5, 0.25, 0.15]),
    VACUUM: ([0.25, 0.25, 0.15], [0.5, 0.25, 0.15]),
}


def oxide_state(element: Element) -> Array:
    electrons, phases = _IN_OXIDE[element.symbol]
    state = np.zeros((4, 2, len(phases)))
    state[0] = np.divide(electrons, 2)
    state[3] = [element.nodes(n) + x for n, x in enumerate(phases)]
    return state


def starting_state(element: Element, moment: float, degrees: int) -> Array:
    """About 1.4 electrons in s and p, and the rest in d, with phases typical of the metals."""
    d = float(np.clip(element.valence - 1.4, 0, 9.9)) if element.number > 20 else 0.1
    rest = element.valence - d
    split = float(np.clip(moment, -min(d, 10 - d), min(d, 10 - d)))
    state = np.zeros((4, 2, degrees))
    state[0, :, :2] = rest / 4
    state[0, :, 2] = [(d + split) / 2, (d - split) / 2]
    state[3] = [element.nodes(n) + x for n, x in enumerate([0.65, 0.4, 0.45 + 0.042 * d, 0.25][:degrees])]
    return state


def lowest_phases(spheres: Sequence[Sphere], degrees: int) -> Array:
    """As [sphere, 1, l]."""
    return np.array([[[sphere.element.nodes(n) + _LOWEST_PHASE[n] for n in range(degrees)]] for sphere in spheres])


def wanted_state(
    spheres: Sequence[Sphere], occupied: Array, level: float, e_nu: Array, shift: Array, fewest: float = _FEWEST
) -> Array:
    """From the `occupied` moments about the Fermi `level`, for spheres whose potentials are raised by `shift`.

    Each E_ν moves to the centre of its occupied states, unless a ghost band could appear there.
    """
    lowest = lowest_phases(spheres, occupied.shape[-1])
    middle = level + np.clip(occupied[1] / np.maximum(occupied[0], fewest), *_VALENCE)
    phases = np.array([sphere.phases(energies) for sphere, energies in zip(spheres, middle - shift, strict=True)])
    free = phases > lowest
    moments = about(occupied, np.where(free, middle, e_nu) - level)
    return np.array([*moments, np.where(free, phases, lowest)])
