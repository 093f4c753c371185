"""Kudrnovský et al. (2001)."""

import re
from collections.abc import Iterator

import numpy as np

import iec
from iec.analysis import trends
from iec.analysis.coupling import scaled_window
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
    q = 2 * np.pi / wave(ideal, last=50).period

    def height(results: iec.Results) -> float:
        """The paper's |F(q)|, which needs no peak to stand out."""
        planes, values, _ = scaled_window(results, Options(20, 50))
        return abs(np.exp(1j * q * planes) @ values)

    ratios = np.array([height(case) for case in (*rough, *mixed)]) / height(ideal)
    yield near("Table 1: roughness 0.05, 0.1, 0.25", [0.66, 0.40, 0.01], ratios[:3], 0.03, ".2f")
    table = REFERENCE["lmto"]["co_cu_001"]
    note = f"(independent: {listing(table['amplitude_ratio_independent'])})"
    yield near(
        "Table 1: interdiffusion 0.02, 0.05, 0.1", table["amplitude_ratio_paper"], ratios[3:6], 0.08, ".2f", note
    )
    yield near("One interface at 0.05", 0.62, ratios[6], 0.08, ".2f")


def _spacers() -> Iterator[Row]:
    def periods(results: iec.Results) -> np.ndarray:
        return np.array([wave(results, bounds, first=10).period for bounds in (SHORT, LONG)])

    pure, _, nickel, zinc, _, squeezed = map(periods, cases("kudrnovsky_spacers"))
    gold = periods(run("kudrnovsky_spacers", {"stack.spacer.Au": 0.5, "lattice_constant": "7.27 bohr", "sweep": {}}))
    virtual = periods(run("kudrnovsky_spacers", {"stack.spacer.Ni": 0.25, "alloy": "vca", "sweep": {}}))
    yield Row("Fig. 2, Cu: short and long period (planes)", "2.53, 5.05", listing(pure))
    yield Row("Cu75Ni25", "both shorter", listing(nickel), np.all(nickel < pure))
    yield Row(
        "Cu75Ni25 in the VCA", "differs from the CPA", listing(virtual), np.abs(virtual / nickel - 1).max() > 0.02
    )
    yield Row("Cu75Zn25", "both longer", listing(zinc), np.all(zinc > pure))
    for label, found in (("Cu's lattice constant", squeezed), ("its own, by Vegard's law", gold)):
        yield Row(f"Cu50Au50 at {label}", "as for Cu", listing(found), np.all(np.abs(found / pure - 1) < 0.05))
    brass = run("kudrnovsky_spacers", {"stack.left": "Co", "stack.spacer.Zn": 0.5, "sweep": {}, "asymptotics": {}})
    fitted, least = wave(brass, first=10).damping, brass["asymptotics/damping"].min()
    ours = f"{fitted:.3f} (least damped complex k⊥: {least:.3f})"
    yield Row("Fig. 3, Cu50Zn50: damping per plane", "about 0.04", ours, 0.02 < fitted < 0.06)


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
    two_shells = {"model.range": 2.7, "sweep.stack.left": ["Co", {"Fe": 0.5, "Co": 0.5}, {"Co": 0.5, "Ni": 0.5}]}
    cobalt, iron, nickel = (wave(case).amplitude for case in cases("kudrnovsky_magnets", two_shells))
    yield Row(
        "The same with two shells of structure constants",
        "",
        listing([iron / cobalt, nickel / cobalt], ".2f"),
        nickel < iron,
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
    note = trends.tables(equal + unequal, Options())[1].notes[0]
    direct, fitted = map(float, re.findall(r"([\d.]+)%", note))
    ours = f"{fitted}% ({direct}% from the equal stacks alone)"
    yield Row("Z = Z₁Z₂ for three alloys against Co: r.m.s. error of the fit", "5% at most", ours, fitted <= 5)
