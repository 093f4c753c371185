"""[spectral]: the spacer's spectral density, its folding into one period, and its quantum-well states."""

import logging

import numpy as np

from iec.deck.tasks import SpectralTable
from iec.green.stack import LayerMatrix
from iec.parallel.team import chunks
from iec.physics.scattering import Interfaces, round_trips
from iec.physics.spanning import sheet
from iec.physics.spectral import spectral_density, well_states
from iec.results.data import Variables, variable
from iec.tasks.system import System
from iec.tasks.zone import grid, over_grid
from iec.units import Array

FOLD_BROADENING = 1e-6  # bandwidths: small enough that hundreds of planes damp nothing
_SPINS = "left_spin right_spin"


def run(system: System, settings: SpectralTable) -> Variables:
    k, energies, variables = grid(system, settings)
    planes = np.unique(np.rint(system.case.layered.spacer_planes.values)).astype(int)
    density = _density(system, k, energies + 1j * settings.broadening, planes)
    variables |= {
        "N": variable(planes, "N", "planes", "spacer thickness"),
        "density": variable(density, f"k energy N {_SPINS}", "1/Ry", "states in the spacer per surface atom"),
    }
    if settings.mesh:
        return variables
    (point, thickness, left, right), energy, height = well_states(energies, density.swapaxes(0, 1))
    states = {
        "state_k": variable(point, "state", "1", "index of the quantum-well state's k∥"),
        "state_N": variable(planes[thickness], "state", "planes", "its spacer thickness"),
        "state_spins": variable(np.stack([left, right], axis=-1), "state side", "1", "its spin in each magnet"),
        "state_energy": variable(energy, "state", "Ry", "the energy of its peak"),
        "state_height": variable(height, "state", "1/Ry", "the spectral density there"),
    }
    return variables | states | _periodic(system, settings, k, energies)


def _density(system: System, k: Array, z: Array, planes: Array) -> Array:
    stack = system.at(z)
    points, energies = np.repeat(k, len(z), axis=0), np.tile(z, len(k))
    density = np.zeros((len(points), len(planes), 2, 2))

    def work(chunk: slice) -> Array:
        return spectral_density(LayerMatrix(stack, energies[chunk], points[chunk]), planes)

    system.team.fold("spectral density", work, chunks(len(points), stack.batch_size), [density], density.__setitem__)
    return density.reshape(len(k), len(z), *density.shape[1:])


def _single_mode(at: Interfaces) -> list[Array]:
    """q, ∂q/∂E and ρ where the spacer has one mode each way, and NaN elsewhere."""
    stack, modes = at.matrix.stack, (at.spacer.rightward, at.spacer.leftward)
    if any(len(waves) != 1 for waves in modes):
        return [np.array(np.nan), np.array(np.nan), np.full((2, 2), np.nan, dtype=complex)]
    q, trips = round_trips(at.spacer, *at.reflections())
    per_plane = 2 * np.pi * stack.face.spacing
    ends = at.matrix.k + np.outer([waves.phase[0].real / per_plane for waves in modes], stack.face.normal)
    slope = per_plane * sheet(stack, ends, complex(np.asarray(at.matrix.z)).real).per_energy @ [1, -1]
    return [np.angle(np.exp(1j * q[0, 0].real)), slope, trips[..., 0, 0]]


def _periodic(system: System, settings: SpectralTable, k: Array, energies: Array) -> Variables:
    """For a thick spacer, D/N = (∂q/∂E / 2π) (1 + 2 Re Σ ρ^s exp(i s q N))."""
    q, slope, trips = over_grid(system, "round trips", k, np.append(energies, 0.0), _single_mode)
    harmonic = np.arange(1, settings.harmonics + 1)
    coefficients = slope[..., None, None, None] / np.pi * trips[..., None] ** harmonic
    if np.isnan(q[:, -1]).any():
        logging.getLogger("iec").warning(
            f"At k∥ = {k[np.isnan(q[:, -1])].round(3).tolist()} the spacer has no mode, or several, at the Fermi "
            "level. Its spectral density there has no single period, and is not folded."
        )
    meaning = "c_s in D/N = mean + Re Σ c_s exp(i s q N), for a thick spacer"
    variables = {
        "harmonic": variable(harmonic, "harmonic", "1", "s"),
        "q": variable(q[:, :-1], "k energy", "1/plane", "phase of a round trip, per plane"),
        "mean": variable(slope[:, :-1] / (2 * np.pi), "k energy", "1/Ry", "D/N of the bulk spacer"),
        "coefficient": variable(coefficients[:, :-1], f"k energy {_SPINS} harmonic", "1/Ry", meaning),
        "fermi_q": variable(q[:, -1], "k", "1/plane", "q at the Fermi level"),
        "fermi_mean": variable(slope[:, -1] / (2 * np.pi), "k", "1/Ry", "the mean at the Fermi level"),
        "fermi_coefficient": variable(coefficients[:, -1], f"k {_SPINS} harmonic", "1/Ry", "c_s at the Fermi level"),
    }
    if settings.fold_planes:
        planes = np.arange(1, settings.fold_planes + 1)
        density = _density(system, k, np.array([1j * FOLD_BROADENING * system.stack.bandwidth]), planes)[:, 0]
        period = 2 * np.pi / np.maximum(np.abs(q[:, -1:]), 1e-12)
        variables |= {
            "fold_N": variable(planes, "fold_N", "planes", "spacer thickness"),
            "fold_position": variable(
                (planes + period / 2) % period - period / 2, "k fold_N", "planes", "N in one period"
            ),
            "fold_density": variable(
                density / planes[:, None, None], f"k fold_N {_SPINS}", "1/Ry", "D/N at the Fermi level"
            ),
        }
    return variables
