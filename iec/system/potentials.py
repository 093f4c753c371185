"""Self-consistent potentials in a results file: writing them, and taking them up again."""

from pathlib import Path

import numpy as np

from iec.errors import InputError
from iec.models.spheres.problem import Potentials, Problem
from iec.results import hdf5
from iec.results.data import Variables, variable

_FIELDS = {
    "centre": ("sphere spin l", "Ry", "band centre C, from the Fermi level"),
    "width": ("sphere spin l", "Ry", "band width Δ"),
    "gamma": ("sphere spin l", "1", "distortion γ"),
    "e_nu": ("sphere spin l", "Ry", "linearisation energy, from the Fermi level"),
    "electrons": ("sphere spin l", "1", "valence electrons"),
    "potential": ("sphere spin radii", "Ry", "the sphere's potential, from the Fermi level"),
    "radii": ("radii", "bohr", "distance from the nucleus"),
    "fermi_level": ("", "Ry", "Fermi level, where a neutral sphere's Coulomb potential is zero at its surface"),
    "iterations": ("", "1", "iterations to self-consistency"),
    "level_error": ("sphere spin", "Ry", "estimated error that the k mesh leaves in the levels"),
}
_UNKNOWN = np.array(np.nan)  # files of the method's first version have no `level_error`, and no problem has their keys


def stored(problem: Problem, found: Potentials) -> Variables:
    variables = {name: variable(getattr(found, name), *meaning) for name, meaning in _FIELDS.items()}
    variables |= {
        "name": variable(problem.name, "", "1", "the cell's formula"),
        "inputs": variable(problem.inputs, "", "1", "all that these potentials depend on, in JSON"),
        "element": variable([element.symbol for _, element, _, _ in problem.spheres], "sphere", "1", "element"),
        "concentration": variable(problem.shares, "site sphere", "1", "the share of each site that a sphere has"),
    }
    return {f"potentials/{problem.key}/{name}": entry for name, entry in variables.items()}


def reused(path: str | None) -> dict[str, Potentials]:
    """The potentials of a results file, by key."""
    if path is None:
        return {}
    try:
        cases = hdf5.read(Path(path)).cases
    except InputError as error:
        raise InputError(f"model.reuse: {error}") from None
    found = {
        key: Potentials(**{name: case.get(f"potentials/{key}/{name}", _UNKNOWN) for name in _FIELDS})
        for _, case in cases
        for key in {name.split("/")[1] for name in case if name.startswith("potentials/")}
    }
    if not found:
        raise InputError(f"model.reuse: {path} holds no potentials. Name the results of an LMTO or a KKR deck.")
    return found
