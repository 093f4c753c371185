"""[coupling]: J(N), the energy at any angle, J1 and J2."""

import logging
from dataclasses import replace

import numpy as np

from iec.deck.tasks import CouplingTable
from iec.errors import InputError
from iec.physics.coupling import Quadrature, coupling
from iec.physics.roughness import roughness_average
from iec.results.data import Variables, variable
from iec.tasks.system import System
from iec.units import Array

log = logging.getLogger("iec")


def computed_angles(angles: Array) -> tuple[Array, Array]:
    """The distinct non-collinear angles to compute, with 90° among any; and each of `angles` folded to 0–180°."""
    folded = np.abs((angles + 180) % 360 - 180).round(10)
    canted = folded[(folded > 0) & (folded < 180)]
    return np.union1d(canted, [90.0] if len(canted) else []), folded


def run(system: System, settings: CouplingTable) -> Variables:
    stack, temperature = system.stack, system.case.conditions.temperature
    planes, angles = np.array(system.case.layered.spacer_planes.values), np.array(settings.angles.values)
    canted, folded = computed_angles(angles)
    for name, side in (("left", stack.left), ("right", stack.right)):
        if not any(site.magnetic for site in (side.lead, *side.planes)):
            log.warning(f"stack.{name} has no exchange splitting, so J is zero. See model.moments.")
    wanted, weights = planes, np.array(system.case.disorder.weights)
    planes, average = roughness_average(wanted, weights)
    _check_thin(system, planes)
    quadrature = Quadrature(**settings.model_dump(exclude={"angles"}))
    ideal = system.shared(
        ("ideal coupling", system.identity, planes.tolist(), canted.tolist(), temperature, quadrature),
        lambda: coupling(stack, planes, np.radians(canted), temperature, quadrature, system.team),
    )
    result = replace(
        ideal, energy=average @ ideal.energy, error=average @ ideal.error, density=ideal.density @ average.T
    )
    unaveraged = {
        "ideal_N": variable(planes, "ideal_N", "planes", "the thicknesses that the roughness average draws on"),
        "ideal_J": variable(-ideal.energy[:, 0], "ideal_N", "Ry", "J before the roughness average"),
        "ideal_error": variable(ideal.error[:, 0], "ideal_N", "Ry", "estimated bound on its error"),
    }
    planes = wanted
    if not result.converged:
        log.warning(
            f"The coupling did not converge: its error is {result.error.max():.2g} Ry after {result.points:,} "
            f"points, against a tolerance of {settings.tolerance:.2g} Ry. Raise coupling.tolerance or max_points."
        )
    known = [0.0, 180.0, *canted]
    energy, error = (np.vstack([np.zeros(len(planes)), values.T]) for values in (result.energy, result.error))
    rows = [known.index(angle) for angle in folded]
    whole = np.all(planes % 1 == 0)
    variables = {
        "N": variable(planes.astype(int) if whole else planes, "N", "planes", "spacer thickness"),
        "J": variable(-energy[1], "N", "Ry", "Ω(parallel) − Ω(antiparallel) per atom; J > 0 is antiferromagnetic"),
        "error": variable(error[1], "N", "Ry", "estimated bound on the numerical error of J"),
        "J1": variable(energy[1] / 2, "N", "Ry", "bilinear coupling per atom, in E = −J1 cos θ − J2 cos² θ"),
        "angle": variable(angles, "angle", "degrees", "angle between the magnets"),
        "energy": variable(energy[rows], "angle N", "Ry", "Ω(θ) − Ω(0) per surface atom"),
        "energy_error": variable(error[rows], "angle N", "Ry", "estimated bound on the error of the energy"),
        "k_parallel": variable(result.k, "k xyz", "2π/a", "irreducible points of the k∥ map"),
        "k_weight": variable(result.weight, "k", "1", "share of the zone that each point stands for"),
        "k_resolved": variable(result.density, "k N", "Ry", "J(k∥), whose weighted sum is J"),
        "poles": variable(result.poles, "", "1", "number of complex energies"),
        "points": variable(result.points, "", "1", "number of (k∥, energy) points computed"),
        "converged": variable(result.converged, "", "1", "whether the automatic quadrature met the tolerance"),
    }
    if len(canted):
        square = known.index(90.0)
        variables["J2"] = variable(energy[square] - energy[1] / 2, "N", "Ry", "biquadratic coupling per atom")
        variables["J2_error"] = variable(error[square] + error[1] / 2, "N", "Ry", "estimated bound on its error")
    return variables | unaveraged if len(weights) > 1 else variables


def _check_thin(system: System, planes: Array) -> None:
    stack = system.stack
    if len(thin := planes[(planes % 1 > 0) & (planes < stack.thinnest)]):
        raise InputError(
            f"stack.spacer_planes needs a thickness of {thin[0]:g}. Below {stack.thinnest} the interfaces touch, "
            f"and only whole thicknesses have a meaning. Start the range {stack.thinnest - thin[0]:g} planes higher."
        )
    if planes[0] < (mixed := sum(map(len, system.case.disorder.profiles))):
        log.warning(f"Below N = {mixed} the mixed planes overlap, and each is taken to belong to its nearer interface.")
