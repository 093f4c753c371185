"""Tables of spin waves and of the exchange between atoms."""

import numpy as np

from iec.analysis.table import Column, Options, Table, k_columns
from iec.results.data import Results
from iec.units import Array


def shells(results: Results) -> tuple[Array, Array, Array, Array]:
    """The sites [shell, 2], the distance, the number of pairs and the mean J of each shell."""
    lengths = np.linalg.norm(results["magnons/pair_bond"], axis=1).round(6)
    shape = np.sort(np.abs(results["magnons/pair_bond"]), axis=1).round(6)
    keys, which, count = np.unique(
        np.column_stack([lengths, results["magnons/pair_sites"], shape]),
        axis=0,
        return_inverse=True,
        return_counts=True,
    )
    return keys[:, 1:3].astype(int), keys[:, 0], count, np.bincount(which.ravel(), results["magnons/exchange"]) / count


def tables(results: Results, options: Options) -> list[Table]:
    point, branch = (index.ravel() for index in np.indices(results["magnons/torque"].shape))
    dispersion = [*k_columns(results["magnons/q"][point], "q"), Column("branch", "branch", branch, "d")]
    for method in results["magnons/method"]:
        dispersion.append(Column(f"{method}_meV", method, results[f"magnons/{method}"].ravel().round(9) + 0.0, ".2f"))
        dispersion.append(Column(f"{method}_error_meV", "±", results[f"magnons/{method}_error"].ravel(), ".2f"))
    dispersion.append(Column("misalignment", "Δϑ/ϑ", results["magnons/misalignment"].ravel(), ".3f"))
    summary = [
        Column("method", "method", results["magnons/method"], ""),
        Column("stiffness_meV_A2", "D (meV Å²)", results["magnons/stiffness"].mean(axis=1), ".0f"),
        Column("stiffness_error_meV_A2", "±", results["magnons/stiffness_error"].mean(axis=1), ".0f"),
        Column("curie_mean_field_K", "T_C mean field (K)", results["magnons/curie_mean_field"], ".0f"),
        Column("curie_rpa_K", "T_C RPA (K)", results["magnons/curie_rpa"], ".0f"),
    ]
    notes = [
        f"Moments lag their axes by up to {results['magnons/misalignment'].max():.0%}, a gauge of the torque method."
    ]
    if not results["magnons/stable"]:
        notes.append("The ferromagnetic state is unstable.")
    sites, length, count, exchange = shells(results)
    columns = [
        Column("i", "i", sites[:, 0], "d"),
        Column("j", "j", sites[:, 1], "d"),
        Column("distance_angstrom", "R (Å)", length * results["crystal/lattice_constant"], ".3f"),
        Column("count", "pairs", count, "d"),
        Column("J_mRy", "J (mRy)", 1e3 * exchange, ".4f"),
    ]
    whole = Table("exchange", "Exchange by shell", columns, ["H = −Σ J_ij e_i·e_j, summed over i ≠ j."], long=True)
    return [
        Table("magnons", "Spin waves (meV)", dispersion, long=len(point) > 40),
        Table("stiffness", "Stiffness and Curie temperature", summary, notes),
        whole.part("near_exchange", "Exchange in the nearest shells", np.arange(len(length)) < 10),
        whole,
    ]
