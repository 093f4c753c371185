"""The record of an insulating spacer: its gap, and how its waves decay at the Fermi level."""

import logging

from iec.models.spheres.model import SphereModel
from iec.physics.decay import slowest_decay
from iec.results.data import Variables, variable
from iec.system.system import System
from iec.units import RYDBERG_EV

_MODES = 5  # Δ₁, the two of Δ₅, Δ₂′ and the next: any other dies within one plane


def barrier(system: System) -> Variables:
    solid = system.case.layout.spacer.solid
    model = system.model
    assert isinstance(model, SphereModel)
    problem = model.bulk_problem(*solid)
    edges = problem.gap(problem.atoms(model.store.potentials(problem).parameters))
    top, bottom = edges - system.aligned.levels.get(solid, 0.0)
    if not top < 0 < bottom:
        logging.getLogger("iec").warning(
            f"The Fermi level is outside the gap of MgO, which runs from {RYDBERG_EV * top:+.2f} to "
            f"{RYDBERG_EV * bottom:+.2f} eV. So it is no barrier, and its planes need more than are free."
        )
    k, decays = slowest_decay(system.aligned.alone(solid))
    variables = {
        "valence_top": variable(top, "", "Ry", "of the spacer, from the Fermi level"),
        "conduction_bottom": variable(bottom, "", "Ry", "of the spacer, from the Fermi level"),
        "gap": variable(bottom - top, "", "Ry", "between the two"),
        "decay": variable(decays[0], "", "1/Å", "the least Im k⊥ at the Fermi level, κ. J falls as exp(−2κD)"),
        "k_parallel": variable(k, "xyz", "2π/a", "where it is least"),
        "decay_by_mode": variable(decays[:_MODES], "mode", "1/Å", "Im k⊥ of the slowest modes there"),
    }
    return {f"stack/barrier/{name}": entry for name, entry in variables.items()}
