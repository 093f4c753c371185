"""Constants, and the units that a deck may name. Inside the program all is in Ry, Å, K and degrees."""

from typing import Any

import numpy as np
from scipy import constants

Array = np.ndarray[Any, np.dtype[Any]]

RYDBERG_JOULE: float = constants.value("Rydberg constant times hc in J")
RYDBERG_EV: float = constants.value("Rydberg constant times hc in eV")
BOHR: float = constants.value("Bohr radius") / constants.angstrom
BOLTZMANN: float = constants.k / RYDBERG_JOULE
LIGHT_SPEED: float = 2 / constants.fine_structure  # in Rydberg atomic units

# One Ry/Å², in mJ/m².
MILLIJOULE_PER_SQUARE_METRE: float = 1e3 * RYDBERG_JOULE / constants.angstrom**2

UNITS: dict[str, dict[str, float]] = {
    "energy": {
        "Ry": 1.0,
        "rydberg": 1.0,
        "mRy": 1e-3,
        "uRy": 1e-6,
        "µRy": 1e-6,
        "eV": 1 / RYDBERG_EV,
        "meV": 1e-3 / RYDBERG_EV,
        "ueV": 1e-6 / RYDBERG_EV,
        "µeV": 1e-6 / RYDBERG_EV,
        "Ha": 2.0,
        "hartree": 2.0,
    },
    "length": {"Å": 1.0, "A": 1.0, "angstrom": 1.0, "ångström": 1.0, "nm": 10.0, "pm": 0.01, "bohr": BOHR},
    "temperature": {"K": 1.0, "kelvin": 1.0},
    "angle": {"deg": 1.0, "°": 1.0, "degree": 1.0, "degrees": 1.0, "rad": 180 / np.pi},
}
