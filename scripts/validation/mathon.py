"""Mathon et al. (1997), with the independent couplings."""

from collections.abc import Iterator

import numpy as np

from iec.analysis.asymptotics import misfit
from iec.analysis.coupling import per_area
from scripts.validation.common import REFERENCE, Row, cases, listing, near, run, wave


def rows() -> Iterator[Row]:
    yield from _couplings()
    yield from _stationary_points()


def _couplings() -> Iterator[Row]:
    thick, thin, face = run("co_cu_001"), run("mathon_monolayers"), run("co_cu_001", {"orientation": "111"})
    for name, results in (("co_cu_001", thick), ("co_monolayers_001", thin), ("co_cu_111", face)):
        table = REFERENCE["coupling"][name]
        worst = np.abs(1e6 * results["coupling/J"][: len(table["J"])] - table["J"]).max()
        yield near(
            f"`{name}`: largest difference in J (µRy)", 0, worst, 0.1 + table["uncertainty"], ".3f", "(independent)"
        )
    yield near("J(6), the first antiferromagnetic peak (mJ/m²)", 1.2, per_area(thick) * thick["coupling/J"][5], 0.05)
    errors = [1e6 * np.abs(case["coupling/J"] - thick["coupling/J"][:30])[3:].max() for case in cases("mathon_meshes")]
    yield Row(
        "Fig. 10: error with 231, 435, 2775 points (µRy, N ≥ 4)",
        "only 2775 converges",
        listing(errors, ".2f"),
        errors[2] < 0.5 < errors[1],
    )
    long, short = (1e3 * wave(thin, bounds, first=5).amplitude for bounds in ((4, 9), (2, 3)))
    yield Row(
        "Fig. 14, monolayers: long and short amplitudes of N²J (mRy)",
        "comparable",
        listing([long, short]),
        1 / 3 < long / short < 3,
    )
    for label, overrides in (
        ("T = 0", {"temperature": 0, "spacer_planes.to": 20}),
        ("(110)", {"orientation": "110", "spacer_planes.to": 30}),
    ):
        loose, tight = (run("co_cu_001", overrides | {"tolerance": t}) for t in (1e-6, 1e-7 if "T" in label else 1e-8))
        share = (np.abs(loose["coupling/J"] - tight["coupling/J"]) / loose["coupling/error"]).max()
        yield Row(f"{label}: true error over reported error, worst N", "below 1", f"{share:.2f}", share < 1)
    yield Row(
        "Fig. 12: stationary phase against the full J, N = 20 to 30",
        "17% (independent)",
        f"{misfit(run('quantum_well'), 20, 30):.0%}",
    )
    refined = misfit(run("co_cu_001", {"asymptotics.next_order": True}), 20, 30)
    yield Row("The same, to the next order", "aim: 10%", f"{refined:.0%}", refined <= 0.1)


def _stationary_points() -> Iterator[Row]:
    cold, warm = cases("mathon_asymptotics")
    table, slopes = REFERENCE["stationary_points"]["mathon1997"], warm["asymptotics/phase_derivative_by_spin"]
    for label, key, ours in (
        ("Periods (planes)", "period_planes", warm["asymptotics/period"] / warm["stack/spacing"]),
        ("Curvatures (1/Å)", "curvature_per_angstrom", warm["asymptotics/curvature"]),
        ("∂k⊥/∂E (1/Ry Å)", "dk_dE_per_ry_angstrom", 1 / warm["asymptotics/velocity"]),
    ):
        paper = [table[point][key][0] for point in ("belly", "neck")]
        yield near(f"{label}, belly and neck", paper, ours, 0.01 * max(paper), ".4g")
    yield near("Neck position k_x a", 2.53, 2 * np.pi * warm["asymptotics/k_parallel"][1, 0], 0.01, ".4g")
    yield near(
        "Fig. 8: ∂ψ/∂E at the neck, minority and antiparallel (1/Ry)", [59, 29], [slopes[1, 1, 1], slopes[1, 0, 1]], 0.5
    )
    yield near("∂ψ/∂E at the belly (1/Ry)", 0.3, slopes[0, 0, 1], 0.05, ".2f")
    belly, neck = np.abs(warm["asymptotics/J_by_point"][0, :, 9:]).max(axis=1)
    yield Row("Figs. 5 and 9: belly over neck, thick Co", "negligible", f"{belly / neck:.3f}", belly < 0.02 * neck)
    wells = run("mathon_wells")
    confined = abs(wells["reflection/r"][1, np.abs(wells["reflection/energy"]).argmin(), 1, 0, 0])
    yield near("Fig. 6: minority |r| at the neck", 1, confined, 1e-9, ".10f")
    scaled = cold["asymptotics/N"] ** 2 * cold["asymptotics/J"]
    envelope = np.array([np.sqrt(np.mean(scaled[n - 7 : n + 6] ** 2)) for n in (10, 20, 50, 100, 190)])
    share = envelope[:-1] / envelope[-1]
    yield Row(
        "Fig. 13: N²J at 0 K, N = 10, 20, 50, 100, over that at 190",
        "nears a constant beyond about 50",
        listing(share, ".2f"),
        share[1] < 0.7 < share[2],
    )
