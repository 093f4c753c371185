"""A table's Fermi level by counting electrons, and the exchange splitting that gives a stated moment."""

import logging
from dataclasses import replace

import numpy as np

from iec.crystal.cell import Cell
from iec.crystal.lattice import neighbours
from iec.errors import InputError
from iec.green.occupation import fermi_level, occupation
from iec.green.sites import Hopping
from iec.models.slater_koster.table import Table, bond_matrices

FERMI_TOLERANCE = 1e-4  # Ry, for a bandwidth of 1 Ry
_DIVISIONS = (48, 64, 96, 128)
_SMEARING = 0.3  # bandwidths, over the divisions
_LARGEST_SHIFT = 0.4  # bandwidths


def filled(table: Table) -> Table:
    """The table with its d levels split as asked, and its Fermi level known."""
    if table.moment:
        table = replace(table.split(_splitting(table, table.moment)), moment=None, fermi_level=None)
    if table.fermi_level is not None:
        return table
    level = np.inf
    for divisions in _DIVISIONS:
        before, (level, _, bandwidth) = level, count(table, divisions)
        if abs(level - before) < FERMI_TOLERANCE * bandwidth:
            break
    else:
        logging.getLogger("iec").warning(
            f"The Fermi level of {table.name}, {level:.5f} Ry, still moved by {abs(level - before):.1e} Ry on "
            f"the finest mesh. Give its table a fermi_level to fix it."
        )
    return replace(table, fermi_level=round(level, 8))


def count(table: Table, divisions: int) -> tuple[float, float, float]:
    """The Fermi level, the spin moment and the bandwidth on one mesh."""
    assert table.electrons is not None
    k, weight = Cell.bravais(table.lattice).mesh((divisions,) * 3)
    vectors = neighbours(table.lattice, table.hopping.shape[1])[0]
    bonds = {spin: bond_matrices(table.lattice, table.hopping[spin], table.orbitals) for spin in (0, 1)}
    hopping = Hopping(vectors, table.orbitals, lambda spin, _: bonds[spin])  # type: ignore[index]
    spins = (0, 1) if table.magnetic else (0,)
    bands = np.array([np.linalg.eigvalsh(hopping.bloch(s, k) + np.diag(table.onsite[s])) for s in spins])
    bandwidth = float(np.ptp(bands)) or 1.0
    smearing, weights = _SMEARING * bandwidth / divisions, weight[:, None] * 2 / len(spins)
    level = fermi_level(bands, weights, table.electrons, smearing)
    charges = (weights * occupation((bands - level) / smearing)).sum(axis=(1, 2))
    return level, float(charges[0] - charges[-1]), bandwidth


def _splitting(table: Table, moment: float) -> float:
    from scipy.optimize import brentq

    largest = _LARGEST_SHIFT * count(table, _DIVISIONS[0])[2]
    lowest, highest = (count(table.split(shift), _DIVISIONS[0])[1] for shift in (0, largest))
    if not lowest < moment < highest:
        raise InputError(
            f"model.moments.{table.name} = {moment}: splitting the d levels gives "
            f"between {lowest:.2f} and {highest:.2f} μB. Ask for a moment in that range."
        )
    return float(brentq(lambda x: count(table.split(x), _DIVISIONS[0])[1] - moment, 0, largest, xtol=1e-7))
