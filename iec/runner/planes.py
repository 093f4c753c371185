"""The record of self-consistent planes: each one's moment and charge, and the potentials themselves."""

from collections.abc import Callable
from typing import Any

import numpy as np

from iec.results.data import Variables, variable
from iec.system.interfaces import Interfaces, Row
from iec.system.potentials import stored_planes


def planes_record(interfaces: Interfaces) -> Variables:
    rows = interfaces.rows
    if not rows:
        return {}
    longest = max(len(row.material) for row in rows.values())

    def padded(of_row: Callable[[Row], Any], filler: Any = np.nan) -> list[list[Any]]:
        return [[*of_row(row), *[filler] * (longest - len(row.material))] for row in rows.values()]

    work = [[row.outcomes[end].work_function for end in (0, -1)] for row in rows.values()]
    variables = {
        "N": variable(list(map(float, rows)), "N", "planes", "spacer thickness; infinite for the thick limit"),
        "z": variable(padded(lambda row: row.height), "N site", "Å", "height above the spacer's first plane"),
        "material": variable(padded(lambda row: row.material, ""), "N site", "1", "what occupies the site"),
        "layer": variable(padded(lambda row: row.layer, ""), "N site", "1", "the same, or its compound"),
        "moment": variable(padded(lambda row: [x.moment for x in row.outcomes]), "N site", "μB", "spin moment"),
        "charge": variable(padded(lambda row: [x.charge for x in row.outcomes]), "N site", "1", "electrons gained"),
        "work_function": variable(work, "N side", "Ry", "of the left and the right surface; NaN where there is none"),
    }
    variables = {f"stack/planes/{name}": entry for name, entry in variables.items()}
    for junction, found in interfaces.junctions.values():
        variables |= stored_planes(junction, found)
    return variables
