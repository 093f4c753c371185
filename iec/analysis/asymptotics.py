"""The table of stationary points, and the coupling that they give."""

import numpy as np

from iec.analysis.table import Column, Options, Table, k_columns
from iec.results.data import Results


def misfit(results: Results, first: float, last: float) -> float:
    """The r.m.s. difference between the asymptotic and the full coupling, relative to the latter."""
    inside = (results["coupling/N"] >= first) & (results["coupling/N"] <= last)
    full = results["coupling/J"][inside]
    return float(np.linalg.norm(results["asymptotics/J"][inside] - full) / (np.linalg.norm(full) + 1e-300))


def tables(results: Results, options: Options) -> list[Table]:
    def column(name: str, key: str, heading: str, style: str = ".3f", factor: float = 1) -> Column:
        values = results[f"asymptotics/{name}"]
        return Column(key, heading, values if factor == 1 else factor * values, style)

    points = [
        *k_columns(results["asymptotics/k_parallel"]),
        column("multiplicity", "multiplicity", "n", "d"),
        column("period", "period_planes", "planes", factor=1 / float(results["stack/spacing"])),
        column("period", "period_angstrom", "Å"),
        column("type", "type", "type", ""),
        column("curvature", "curvature_per_angstrom", "κ (1/Å)"),
        column("velocity", "velocity_Ry_angstrom", "ħv (Ry Å)"),
        column("weight", "weight_mRy", "I₀ (mRy)", ".3g", 1e3),
        column("delta_r", "delta_r", "|Δr|"),
        column("phase_derivative", "phase_derivative_per_Ry", "∂ψ/∂E", ".1f"),
        column("status", "status", "status", ""),
    ]
    if results["asymptotics/damping"].any():
        points.insert(6, column("damping", "damping_per_plane", "damping", ".4f"))
    coupling = [column("N", "N", "N", "g")] + [
        Column(f"J_{name.replace(' ', '_').replace('-', '_')}_mRy_per_atom", name, 1e3 * values, ".5f")
        for name, values in zip(results["asymptotics/formula"], results["asymptotics/J_by_formula"], strict=True)
    ]
    notes = []
    planes = results["asymptotics/N"]
    if "coupling/J" in results and planes[-1] > 20:
        last = min(30, planes[-1]) if planes[0] < 30 else planes[-1]
        span = f"N = {max(20, planes[0]):g} to {last:g}"
        notes.append(f"It differs from the full coupling by {misfit(results, 20, last):.0%} r.m.s. over {span}.")
    legend = "k∥ is in 2π/a; the period is given in planes and in Å; ∂ψ/∂E is in 1/Ry."
    return [
        Table("stationary_points", "Stationary points", points, [legend]),
        Table("asymptotic_coupling", "Coupling by stationary phase (mRy/atom)", coupling, notes),
    ]
