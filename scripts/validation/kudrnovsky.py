"""Kudrnovský et al. (2001)."""

from collections.abc import Iterator

import numpy as np

import iec
from iec.analysis import trends
from iec.analysis.roughness import roughened
from iec.analysis.table import Options
from scripts.validation.common import REFERENCE, Row, cases, listing, near, run, wave

SHORT, LONG = (2, 3.4), (3.5, 20)


def rows() -> Iterator[Row]:
    yield from _interfaces()
    yield from _spacers()
    yield from _magnets()


def _interfaces() -> Iterator[Row]:
    yield Row(
        "`disorder.toml`",
        "runs as written",
        f"largest error {1e6 * run('disorder')['coupling/error'].max():.2f} µRy",
        True,
    )
    ideal, *mixed = cases("kudrnovsky_interfaces")
    rough = [roughened(ideal, r) for r in (0.05, 0.1, 0.25)]
    ratios = (
        np.array([wave(case, (2.45, 2.6), last=50).amplitude for case in (*rough, *mixed)])
        / wave(ideal, last=50).amplitude
    )
    yield near("Table 1: roughness 0.05, 0.1, 0.25", [0.66, 0.40, 0.01], ratios[:3], 0.03, ".2f")
    table = REFERENCE["lmto"]["co_cu_001"]
    note = f"(independent: {listing(table['amplitude_ratio_independent'])})"
    yield near(
        "Table 1: interdiffusion 0.02, 0.05, 0.1", table["amplitude_ratio_paper"], ratios[3:6], 0.08, ".2f", note
    )
    yield near("One interface at 0.05", 0.62, ratios[6], 0.08, ".2f")


def _spacers() -> Iterator[Row]:
    found = cases("kudrnovsky_spacers")
    # A long period can be too weak to stand out of the Fourier transform, but the Fermi surface always has it.
    surfaces = cases("kudrnovsky_spacers", {"coupling.mesh": 2, "spacer_planes": [20], "asymptotics": {}})
    fourier = [[wave(case, bounds, first=10).period for bounds in (SHORT, LONG)] for case in found]
    pure, _, nickel, zinc, _, gold = periods = np.array([_periods(case) for case in surfaces])
    for index, (name, claim, met) in {
        0: ("Cu", "2.53, 5.05", None),
        2: ("Cu75Ni25", "both shorter", np.all(nickel < pure)),
        3: ("Cu75Zn25", "both longer", np.all(zinc > pure)),
        5: ("Cu50Au50", "as for Cu", np.all(np.abs(gold / pure - 1) < 0.1)),
    }.items():
        ours = f"{listing(periods[index])} (Fourier: {listing([p for p in fourier[index] if p > 0])})"
        yield Row(f"Fig. 2, {name}: periods (planes)", claim, ours, met)
    virtual = {
        "coupling.mesh": 2,
        "spacer_planes": [20],
        "asymptotics": {},
        "alloy": "vca",
        "sweep": {},
        "stack.spacer.Ni": 0.25,
    }
    other = _periods(run("kudrnovsky_spacers", virtual))
    yield Row("Cu75Ni25 in the VCA", "differs from the CPA", listing(other), np.abs(other / nickel - 1).max() > 0.02)
    brass = run("kudrnovsky_spacers", {"stack.left": "Co", "stack.spacer.Zn": 0.5, "sweep": {}, "asymptotics": {}})
    damping = f"{wave(brass, first=10).damping:.3f} (complex k⊥: {listing(brass['asymptotics/damping'], '.3f')})"
    yield Row("Fig. 3, Cu50Zn50: damping per plane", "about 0.04", damping, 0.02 < wave(brass, first=10).damping < 0.06)


def _periods(results: iec.Results) -> np.ndarray:
    """Those of the neck and of the belly."""
    periods = results["asymptotics/period"] / results["stack/spacing"]
    radius = np.linalg.norm(results["asymptotics/k_parallel"], axis=1)
    return periods[[np.abs(radius - 0.57).argmin(), radius.argmin()]]


def _magnets() -> Iterator[Row]:
    equal = run("kudrnovsky_magnets").cases
    trend = trends.trend(equal, Options())
    assert trend is not None
    ratio = np.abs(trend.z / trend.z[2])
    yield Row(
        "Fig. 4: amplitude of Fe50Co50 and Co50Ni50, over Co",
        "Co50Ni50 is weaker",
        listing(ratio[[0, 6]], ".2f"),
        ratio[6] < ratio[0],
    )
    phase = (trend.phase_shift - trend.phase_shift[2]) / np.pi
    for name, members, electrons, paper in (
        ("Fe-Co", [0, 1, 2], [8.5, 8.75, 9], 0.56),
        ("Co-Ni", [2, 5, 6], [9, 9.25, 9.5], 1.81),
        ("Fe-Ni", [3, 7], [9, 9.5], 0.63),
    ):
        slope, steps = np.polyfit(electrons, phase[members], 1)[0], np.diff(phase[members])
        steady = np.all(steps * (phase[2] - phase[0]) > 0)
        yield Row(f"Fig. 5, {name}: phase per electron (π)", f"monotonic; {paper}", f"{abs(slope):.2f}", steady)
    yield Row(
        "Phase of Fe50Ni50 and FeCoNi, less that of Co (π)",
        "near 0",
        listing(phase[[3, 4]], ".2f"),
        np.abs(phase[[3, 4]]).max() < 0.15,
    )
    partners = [{"Fe": 0.5, "Co": 0.5}, {"Fe": 0.5, "Ni": 0.5}, {"Co": 0.5, "Ni": 0.5}]
    unequal = run("kudrnovsky_magnets", {"stack.right": "Co", "sweep.stack.left": partners}).cases
    deviation = trends.tables(equal + unequal, Options())[1].columns[-1].values
    rms = 100 * np.sqrt(np.mean(deviation**2))
    yield Row("Z = Z₁Z₂ for three alloys against Co: r.m.s. error", "about 5%", f"{rms:.1f}%", rms < 6)
