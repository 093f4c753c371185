"""The exchange constants as input for atomistic spin dynamics.

UppASD sums H = −Σ J_ij e_i·e_j over i ≠ j, as this program does, and takes J in mRy. VAMPIRE sums over
i < j, so it takes 2J, in joules, and it needs a cell with orthogonal axes.
"""

from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from iec.crystal.lattice import translations
from iec.errors import InputError
from iec.results.data import Results
from iec.units import RYDBERG_JOULE, Array

_LONGEST_AXIS = 24.0  # lattice constants


def _lines(rows: Iterable[Iterable[Any]]) -> str:
    return "".join(" ".join(f"{x + 0.0:.10g}" if isinstance(x, float) else str(x) for x in row) + "\n" for row in rows)


def _magnet(results: Results) -> tuple[Array, Array, Array]:
    """The positions and moments of the sites that have modes, and each pair's ends among those sites."""
    sites = results["magnons/site"]
    ends = np.searchsorted(sites, results["magnons/pair_sites"])
    return results["crystal/position"][sites], results["crystal/moment"][sites], ends


def uppasd(results: Results) -> dict[str, str]:
    positions, moments, ends = _magnet(results)
    pairs = zip((ends + 1).tolist(), results["magnons/pair_bond"], 1e3 * results["magnons/exchange"], strict=True)
    settings = {"Sym": 0, "posfiletype": "C", "maptype": 1, "alat": 1e-10 * float(results["crystal/lattice_constant"])}
    files = {"posfile": "./posfile", "momfile": "./momfile", "exchange": "./jfile"}
    head = f"simid iec\nncell 24 24 24\nBC P P P\ncell {_lines(results['crystal/vectors'])}"
    return {
        "inpsd.dat": head + _lines((settings | files).items()),
        "posfile": _lines((n, n, *position) for n, position in enumerate(positions, start=1)),
        "momfile": _lines((n, 1, moment, 0, 0, 1) for n, moment in enumerate(moments, start=1)),
        "jfile": _lines((*pair, *bond, exchange) for pair, bond, exchange in pairs),
    }


def _orthogonal_cell(vectors: Array) -> Array:
    """The lengths of the shortest lattice vectors along x, y and z."""
    lattice = translations(vectors, _LONGEST_AXIS)
    along = [
        lattice[np.isclose(lattice[:, axis], np.linalg.norm(lattice, axis=1), atol=1e-9), axis] for axis in range(3)
    ]
    if min(map(len, along)) < 2:
        raise InputError(
            "VAMPIRE needs a cell with axes along x, y and z, and this lattice has none. Rotate its vectors."
        )
    return np.array([lengths[1] for lengths in along])


def vampire(results: Results) -> dict[str, str]:
    positions, moments, ends = _magnet(results)
    box = _orthogonal_cell(results["crystal/vectors"])
    shifts = translations(
        results["crystal/vectors"], float(np.linalg.norm(box) + np.linalg.norm(positions, axis=1).max())
    )
    fractions = ((positions[:, None] + shifts) / box).round(9)
    kinds, which = np.nonzero(np.all((fractions >= 0) & (fractions < 1), axis=-1))
    atoms = fractions[kinds, which]
    bonds: list[tuple[Any, ...]] = []
    for atom, (kind, here) in enumerate(zip(kinds, atoms, strict=True)):
        for pair in np.flatnonzero(ends[:, 0] == kind):
            cells = here + results["magnons/pair_bond"][pair] / box - atoms
            other = int(np.abs(cells - np.rint(cells)).sum(axis=1).argmin())
            energy = 2 * RYDBERG_JOULE * results["magnons/exchange"][pair]
            bonds.append((len(bonds), atom, other, *np.rint(cells[other]).astype(int), energy))
    listed = [(n, *x, kind, 0, 0) for n, (x, kind) in enumerate(zip(atoms, kinds, strict=True))]
    cell = [
        f"# Unit cell size:\n{_lines([box * results['crystal/lattice_constant']])}",
        f"# Unit cell vectors:\n{_lines(np.eye(3))}",
        f"# Atoms\n{len(atoms)} {len(positions)}\n{_lines(listed)}",
        f"# Interactions\n{len(bonds)} isotropic\n{_lines(bonds)}",
    ]
    materials = [f"material:num-materials = {len(moments)}\n"] + [
        f"material[{n}]:atomic-spin-moment = {moment:.5f} !muB\nmaterial[{n}]:unit-cell-category = {n}\n"
        for n, moment in enumerate(moments, start=1)
    ]
    return {"vampire.ucf": "".join(cell), "vampire.mat": "".join(materials)}


WRITERS: dict[str, Callable[[Results], dict[str, str]]] = {"uppasd": uppasd, "vampire": vampire}


def files_for(program: str, results: Results) -> dict[str, str]:
    """The text of each file, by name."""
    if "magnons/exchange" not in results:
        raise InputError("These results have no J_ij. Run a deck with [magnons], and without a [sweep].")
    return WRITERS[program](results)
