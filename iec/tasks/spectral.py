"""[spectral]: the spacer's spectral density, its folding into one period, and its quantum-well states."""

import logging

import numpy as np

from iec.deck.tasks import SpectralTable
from iec.green.matrix import LayerMatrix
from iec.parallel.team import chunks
from iec.physics import wells
from iec.physics.scattering import Interfaces, on_branch, round_trips, strongest_branch
from iec.physics.spanning import sheet
from iec.physics.spectral import spacer_trace
from iec.results.data import Variables, variable
from iec.system.points import grid, over_grid
from iec.system.system import System
from iec.units import Array

FOLD_BROADENING = 1e-6  # bandwidths: small enough that hundreds of planes damp nothing
_SPINS = "left_spin right_spin"


def run(system: System, settings: SpectralTable) -> Variables:
    k, energies, variables = grid(system, settings)
    planes = np.unique(np.rint(system.case.layered.spacer_planes.values)).astype(int)
    trace = _trace(system, k, energies + 1j * settings.broadening, planes)
    density = -trace.imag / np.pi
    variables |= {
        "N": variable(planes, "N", "planes", "spacer thickness"),
        "density": variable(density, f"k energy N {_SPINS}", "1/Ry", "states in the spacer per surface atom"),
    }
    if settings.mesh:
        return variables
    states = _states(system, k, energies, planes, trace, settings.broadening)
    return variables | states | _periodic(system, settings, k, energies)


def _states(system: System, k: Array, energies: Array, planes: Array, trace: Array, broadening: float) -> Variables:
    """The peaks between the first and the last energy, by rising energy."""
    rows = []
    for point in range(len(k)):

        def at(more: Array, point: int = point) -> Array:
            return np.asarray(_trace(system, k[point : point + 1], more + 1j * broadening, planes)[0])

        fine, values, enough = wells.resolved(at, energies, trace[point], broadening)
        if not enough:
            logging.getLogger("iec").warning(
                f"At k∥ = {k[point].round(3).tolist()} the quantum-well states are not resolved by "
                f"{wells.MOST_ENERGIES:,} energies, so none is listed. Raise spectral.broadening, "
                "or ask for fewer thicknesses or a narrower range of energies."
            )
            continue
        for thickness, left, right in np.ndindex(len(planes), 2, 2):
            found = wells.peaks(fine, -values[:, thickness, left, right].imag / np.pi)
            rows += [(*peak, point, planes[thickness], left, right) for peak in zip(*found, strict=True)]
    table = np.array(rows).reshape(-1, 6)
    # Mirror images differ by rounding, which must not decide their order.
    table = table[np.argsort((table[:, 0] / broadening).round(4), kind="stable")]
    return {
        "state_k": variable(table[:, 2].astype(int), "state", "1", "index of the quantum-well state's k∥"),
        "state_N": variable(table[:, 3].astype(int), "state", "planes", "its spacer thickness"),
        "state_spins": variable(table[:, 4:].astype(int), "state side", "1", "its spin in each magnet"),
        "state_energy": variable(table[:, 0], "state", "Ry", "the energy of its peak"),
        "state_height": variable(table[:, 1], "state", "1/Ry", "the spectral density there"),
    }


def _trace(system: System, k: Array, z: Array, planes: Array) -> Array:
    """Tr G over the spacer, as [k, z, N, left spin, right spin]."""
    stack = system.at(z)
    points = np.repeat(k, len(z), axis=0)
    energies = np.tile(z, len(k))
    trace = np.zeros((len(points), len(planes), 2, 2), dtype=complex)

    def work(chunk: slice) -> Array:
        return spacer_trace(LayerMatrix(stack, energies[chunk], points[chunk]), planes)

    parts = chunks(len(points), stack.batch_size)
    system.team.fold("spectral density", work, parts, [trace], trace.__setitem__, key=(k, z))
    return trace.reshape(len(k), len(z), *trace.shape[1:])


def _single_mode(at: Interfaces) -> list[Array]:
    """q, ∂q/∂E and ρ where the spacer has one mode each way, and NaN elsewhere."""
    stack = at.matrix.stack
    modes = (at.spacer.rightward, at.spacer.leftward)
    if any(len(waves) != 1 for waves in modes):
        return [np.array(np.nan), np.array(np.nan), np.full((stack.period, 2, 2), np.nan, dtype=complex)]
    every_q, every_trip = round_trips(at.spacer, *at.reflections())
    q = every_q[0, 0]
    trips = every_trip[..., 0, 0]
    strongest = np.abs(trips[0]).argmax()
    q, trips = on_branch(q, trips, strongest_branch(q, trips.reshape(stack.period, -1)[:, strongest]))
    per_plane = 2 * np.pi * stack.rise
    heights = [waves.phase[0].real / (stack.period * per_plane) for waves in modes]
    ends = at.matrix.k + np.outer(heights, stack.net.normal)
    slope = per_plane * sheet(stack, ends, complex(np.asarray(at.matrix.z)).real).per_energy @ [1, -1]
    return [np.array(q.real), slope, trips]


def _periodic(system: System, settings: SpectralTable, k: Array, energies: Array) -> Variables:
    """For a thick spacer, D/N = (∂q/∂E / 2π) (1 + 2 Re Σ ρ^s exp(i s q N))."""
    q, slope, trips = over_grid(system, "round trips", k, np.append(energies, 0.0), _single_mode)
    harmonic = np.arange(1, settings.harmonics + 1)
    coefficients, *odd = slope[..., None, None, None] / np.pi * np.moveaxis(trips, 2, 0)[..., None] ** harmonic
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
    if odd:
        meaning = "c_s for odd N, where the spacer repeats after two planes; `coefficient` is then for even N"
        variables["coefficient_odd"] = variable(odd[0][:, :-1], f"k energy {_SPINS} harmonic", "1/Ry", meaning)
        variables["fermi_coefficient_odd"] = variable(odd[0][:, -1], f"k {_SPINS} harmonic", "1/Ry", meaning)
    if settings.fold_planes:
        planes = np.arange(1, settings.fold_planes + 1)
        z = np.array([1j * FOLD_BROADENING * system.stack.bandwidth])
        density = -_trace(system, k, z, planes)[:, 0].imag / np.pi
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
