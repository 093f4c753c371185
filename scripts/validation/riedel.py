"""Riedel, Zahn and Mertig (2000). Their energies count from a zero 0.68 Ry below the Fermi level."""

from collections.abc import Iterator

import numpy as np

from scripts.validation.common import Row, listing, near, run


def rows() -> Iterator[Row]:
    free = run("free_electrons")
    energy = free["transmission/energy"]
    outside, inside = np.sqrt(energy), np.sqrt(energy - 0.092 + 0j)
    exact = 1 / np.abs(np.cos(16.9 * inside) - 0.5j * (outside / inside + inside / outside) * np.sin(16.9 * inside))
    yield near(
        "Fig. 3, free electrons: |t| less the analytic value",
        0,
        np.abs(np.abs(free["transmission/direct"][0, :, 0]) - exact).max(),
        2e-3,
        ".1e",
    )
    for label, name in (("Bulk", "transmission"), ("Supercell", "riedel_supercell")):
        results = run(name)
        energy, direct = results["transmission/energy"], results["transmission/direct"][0]
        t, modes = np.abs(direct), results["transmission/modes"][0, :, 0]
        difference = np.nanmax(np.abs(results["transmission/superlattice_by_thickness"][0] - direct[..., None]))
        yield near(f"{label} potentials: the two routes, every thickness", 0, difference, 1e-4, ".1e")
        recovered = np.nanmax(np.abs(results["transmission/k_recovered"][0] - results["transmission/k_bulk"][0, :, :1]))
        yield near("Fig. 7: recovered k less the bulk band (1/Å)", 0, recovered, 1e-5, ".1e")
        at_fermi, below = t[np.abs(energy).argmin(), 0], t[np.abs(energy + 0.08).argmin(), 1]
        yield Row(
            "Region V: majority |t| at E_F; minority 0.08 Ry below",
            "near 1; low",
            listing([at_fermi, below]),
            at_fermi > 0.95 and below < 0.4,
        )
        gap, several = (energy[(modes == 0) & (energy > -0.6) & (energy < 0)], energy[modes > 1])
        first, third = (energy > -0.6) & (energy < gap[0] - 0.02), (energy > gap[-1]) & (energy < several[0])
        yield Row(
            "Region I: mean |t| above the bottom of Co's band",
            "near 1",
            listing(t[first].mean(axis=0)),
            t[first].mean() > 0.9,
        )
        yield Row(
            "Regions II and IV (Ry)",
            "a gap; degenerate bands",
            f"{gap[0]:.3f} to {gap[-1]:.3f}; {several[0]:.3f} to {several[-1]:.3f}",
            gap[-1] < several[0],
        )
        largest = t[third].max(axis=0)
        yield Row(
            "Region III: largest |t|, majority and minority",
            "near 1; almost 0",
            listing(largest),
            largest[0] > 0.9 and largest[1] < 0.1,
        )
