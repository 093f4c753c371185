"""Self-consistent KKR beside measurements, for flat interfaces and for a growth front. It fills docs/experiment.md."""

import functools
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

import iec
from iec.analysis.fourier import oscillations, window
from iec.analysis.measured.fit import Flat
from iec.analysis.table import Options
from scripts.validation.common import REFERENCE, run

MEASURED = REFERENCE["measured"]
SPREAD = 1.0  # Å, about half a plane. It and the two criteria below were chosen before any of these stacks was run
LENGTHS = 0.1  # the share within which a period or a thickness agrees
STRENGTHS = 2.0  # the factor within which a coupling does

_COMMON = {
    "model": {"kind": "kkr", "interface_potentials": "self-consistent"},
    "conditions": {"temperature": 300},
    "coupling": {"tolerance": 3e-7},
}
_COPPER = {"spacer": "Cu", "spacer_planes": {"from": 7, "to": 16}}
_FCC_COBALT = {"material": "Co", "lattice": "fcc"}
_CAPPED = ["vacuum", {"material": "Cu", "planes": 1}, {"material": "Co", "planes": 6}]
DECKS: dict[str, dict[str, Any]] = {
    "fe_au": {
        "stack": {"left": "Fe", "spacer": "Au", "spacer_planes": {"from": 1, "to": 50}},
        "coupling": {"tolerance": 1e-7},
    },
    "co_ru": {"stack": {"left": "Co", "spacer": "Ru", "spacer_planes": {"from": 1, "to": 24}}},
    "co_rh": {
        "stack": {"orientation": "111", "left": _FCC_COBALT, "spacer": "Rh", "spacer_planes": {"from": 1, "to": 12}}
    },
    "magnet": {
        "stack": {"left": ["Cu", {"material": "Co", "planes": 2}]} | _COPPER,
        "sweep": {"stack.left[1].planes": {"from": 2, "to": 14}},
    },
    "cap": {
        "stack": {"left": "Co", "right": _CAPPED} | _COPPER,
        "sweep": {"stack.right[1].planes": {"from": 1, "to": 14}},
    },
}


@functools.cache
def computed(name: str) -> iec.Results:
    return iec.run(iec.parse_deck("", overrides=_COMMON | DECKS[name])) if name in DECKS else run(name)


@dataclass(frozen=True)
class Comparison:
    """`ours` and `agrees` are for flat interfaces, and then for the growth front."""

    quantity: str
    source: str
    measured: str
    ours: list[str]
    agrees: list[bool]


def _compared(
    quantity: str,
    theirs: dict[str, Any],
    measured: str,
    ours: list[Any],
    agrees: Callable[[Any], Any],
    style: str = ".3g",
) -> Comparison:
    shown = ["none" if np.isnan(value) else format(value, style).replace("-", "−") for value in ours]
    return Comparison(quantity, theirs["source"], measured, shown, [bool(agrees(value)) for value in ours])


def _near(measured: float) -> Callable[[float], bool]:
    return lambda ours: abs(ours / measured - 1) <= LENGTHS


def _as_strong(measured: float) -> Callable[[float], bool]:
    return lambda ours: 1 / STRENGTHS <= ours / measured <= STRENGTHS


def _at(flat: Flat, thickness: Any) -> list[Any]:
    """J in mJ/m² at the nearest whole planes, and over the growth front."""
    return [flat.averaged(np.atleast_1d(thickness), spread, 0.0) for spread in (1e-3, SPREAD)]


def _periods(results: iec.Results, low: float, high: float) -> list[float]:
    """That of the strongest wave between two bounds, in planes. The front needs three planes beyond its last."""
    flat = Flat.of(results)
    error = results["coupling/error"] * flat.coupling[0] / results["coupling/J"][0]
    found = []
    for coupling, last in zip(_at(flat, flat.planes * flat.spacing), flat.planes[[-1, -4]], strict=True):
        inside = window(flat.planes, Options(last=last))
        planes = flat.planes[inside]
        waves = oscillations(
            planes, planes**2 * coupling[inside], planes**2 * error[inside], int(results["stack/period"])
        )
        found.append(next((wave.period for wave in waves if low <= wave.period <= high), np.nan))
    return found


def _iron_and_gold() -> Iterator[Comparison]:
    results = computed("fe_au")
    theirs = MEASURED["fe_au"]
    for name, period, bounds in zip(("short", "long"), theirs["periods_planes"], ((2, 4), (4, 20)), strict=True):
        yield _compared(
            f"Fe/Au(001): {name} period (planes)", theirs, f"{period}", _periods(results, *bounds), _near(period)
        )
    theirs = MEASURED["fe_au_strength"]
    flat = Flat.of(results)
    ours = [abs(one[0]) / 2 for one in _at(flat, theirs["planes"] * flat.spacing)]
    strength = theirs["mj_per_m2"]
    yield _compared("Fe/Au(001): size of J1 at 4 planes (mJ/m²)", theirs, f"{strength}", ours, _as_strong(strength))


def _ruthenium_and_rhodium() -> Iterator[Comparison]:
    theirs = MEASURED["co_ru"]
    results = computed("co_ru")
    ours = [period * float(results["stack/spacing"]) for period in _periods(results, 4, 20)]
    period = theirs["period_angstrom"]
    yield _compared("Co/Ru(0001): long period (Å)", theirs, f"{period}", ours, _near(period))

    theirs = MEASURED["co_rh"]
    flat = Flat.of(computed("co_rh"))
    fine = np.arange(1, flat.planes[-1], 0.02) * flat.spacing
    ours = [_first_peak(flat.planes * flat.spacing, flat.coupling), _first_peak(fine, _at(flat, fine)[1])]
    peak = theirs["first_peak_angstrom"]
    yield _compared("Co/Rh(111): first antiferromagnetic peak (Å)", theirs, f"{peak}", ours, _near(peak), ".1f")


def _first_peak(thickness: Any, coupling: Any) -> float:
    padded = np.pad(coupling, 1, constant_values=-np.inf)
    return float(thickness[np.argmax((coupling > 0) & (coupling > padded[:-2]) & (coupling >= padded[2:]))])


def _against_a_layer(name: str) -> tuple[Any, list[Any]]:
    """The planes of a swept layer, and J along them, at the antiferromagnetic peak between 9 and 14 planes of Cu."""
    cases = computed(name).cases
    flats = [Flat.of(case) for _, case in cases]
    thickness = np.arange(9, 14.01, 0.1) * flats[0].spacing
    curves = np.array([_at(flat, thickness) for flat in flats])  # [case, flat or rough, thickness]
    peaks = curves.mean(axis=0).argmax(axis=-1)
    planes = np.array([count for swept, _ in cases for count in swept.values()])
    return planes, [curves[:, i, peak] for i, peak in enumerate(peaks)]


def _strongest_wave(planes: Any, values: Any, low: float, high: float) -> tuple[float, float]:
    """The period between two bounds, and the amplitude, of the sine that fits best above a constant."""
    fits = []
    for period in np.arange(low, high, 0.01):
        phase = 2 * np.pi * planes / period
        columns = np.column_stack([np.ones(len(planes)), np.cos(phase), np.sin(phase)])
        weights = np.linalg.lstsq(columns, values)[0]
        fits.append((np.linalg.norm(columns @ weights - values), period, np.hypot(*weights[1:])))
    return min(fits)[1:]


def _cobalt_and_copper() -> Iterator[Comparison]:
    theirs = MEASURED["co_thickness"]
    planes, curves = _against_a_layer("magnet")
    layout = iec.parse_deck("", overrides=_COMMON | DECKS["magnet"]).cases[0].layout
    rise = layout.left[1].stratum.crystal.spacing * layout.lattice_constant
    low, high = theirs["period_angstrom"]
    ours = [rise * _strongest_wave(planes, curve, 2.1, 10)[0] for curve in curves]
    quantity = "Co/Cu(001): period in the thickness of Co (Å)"
    yield _compared(
        quantity, theirs, f"{low} to {high}", ours, lambda x: (1 - LENGTHS) * low <= x <= (1 + LENGTHS) * high
    )

    theirs = MEASURED["cap_thickness"]
    planes, curves = _against_a_layer("cap")
    ours = [_strongest_wave(planes, curve, 2.1, 4)[1] / _strongest_wave(planes, curve, 4, 10)[1] for curve in curves]
    quantity = "Co/Cu(001), in the thickness of a Cu cap: the short period's amplitude over the long one's"
    yield _compared(quantity, theirs, theirs["finding"], ours, lambda ratio: ratio < 1 / 3, ".2g")


def _magnesia() -> Iterator[Comparison]:
    theirs = MEASURED["fe_mgo"]
    ours = [-one[0] / 2 for one in _at(Flat.of(computed("fe_mgo_001")), theirs["angstrom"])]
    measured = -theirs["mj_per_m2"]
    quantity = "Fe/MgO(001): J1 at 5 Å (mJ/m²), which is negative if antiferromagnetic"
    yield _compared(quantity, theirs, f"{measured}".replace("-", "−"), ours, _as_strong(measured), "+.2g")


def table() -> str:
    lines = [f"| Quantity | Source | Measured | Flat interfaces | Spread of {SPREAD:g} Å |", "|---|---|---|---|---|"]
    for part in (_iron_and_gold, _ruthenium_and_rhodium, _cobalt_and_copper, _magnesia):
        for row in part():
            ours = [text if agrees else f"**{text}**" for text, agrees in zip(row.ours, row.agrees, strict=True)]
            lines.append(f"| {' | '.join([row.quantity, row.source, row.measured, *ours])} |")
    return "\n".join(lines)
