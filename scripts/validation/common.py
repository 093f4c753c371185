"""Running the shipped decks."""

import functools
import tomllib
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np

import iec
from iec.analysis.coupling import waves
from iec.analysis.spectrum import Oscillation
from iec.analysis.table import Options
from iec.deck.examples import example
from iec.units import RYDBERG_EV

ROOT = Path(__file__).parents[2]
REFERENCE = tomllib.loads((ROOT / "tests" / "data" / "reference.toml").read_text("utf-8"))


def run(name: str, overrides: dict[str, Any] | None = None) -> iec.Results:
    return _computed(iec.load_deck(example(name), overrides=overrides).text)


@functools.cache
def _computed(deck: str) -> iec.Results:
    """Results are kept for this run alone."""
    results = iec.run(iec.parse_deck(deck))
    if not results.converged:
        raise iec.ConvergenceError(f"{results.title} did not converge: {results.warnings}")
    return results


def cases(name: str, overrides: dict[str, Any] | None = None) -> list[iec.Results]:
    return [case for _, case in run(name, overrides).cases]


def wave(
    results: iec.Results, periods: Iterable[float] = (2, 100), first: float = 20, last: float | None = None
) -> Oscillation:
    """The strongest oscillation whose period lies between two bounds, or one of NaN."""
    low, high = periods
    none = Oscillation(np.nan, np.nan, np.nan, np.nan)
    return next((found for found in waves(results, Options(first, last)) if low <= found.period <= high), none)


def level_differences(bands: iec.Results, element: str) -> list[float]:
    """In eV, the first material's levels less Elk's of the same rank, at each corner that it lists."""
    names = list(bands["bands/corner_name"])
    differences = []
    for name, levels in REFERENCE["elk"]["levels"][element].items():
        corner = bands["bands/corner_distance"][names.index(name.replace("G", "Γ"))]
        ours = RYDBERG_EV * bands["bands/levels"][0, 0, np.abs(bands["bands/distance"] - corner).argmin()]
        differences += list(ours[: len(levels)] - levels)
    return differences
