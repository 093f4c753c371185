"""The table of the densities of states."""

import numpy as np

from iec.analysis.table import Column, Options, Table
from iec.results.data import Results


def tables(results: Results, options: Options) -> list[Table]:
    names, energy, dos = (results[f"bands/{name}"] for name in ("material", "energy", "dos"))
    at_fermi = np.array([[np.interp(0, energy, spin, np.nan, np.nan) for spin in material] for material in dos])

    def spins(values: np.ndarray) -> list[Column]:
        return [
            Column(f"{name}_per_Ry", name, values[:, spin].ravel())
            for spin, name in enumerate(("majority", "minority"))
        ]

    every = [
        Column("material", "material", names.repeat(len(energy)), ""),
        Column("energy_Ry", "E (Ry)", np.tile(energy, len(names))),
    ]
    return [
        Table(
            "fermi_dos",
            "Density of states at the Fermi level (1/Ry)",
            [Column("material", "material", names, ""), *spins(at_fermi)],
        ),
        Table("dos", "Density of states (1/Ry)", [*every, *spins(dos)], long=True),
    ]
