"""Running the shipped decks, and the rows of the comparison."""

import tomllib
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

import iec
from iec.analysis.coupling import waves
from iec.analysis.fourier import Oscillation
from iec.analysis.table import Options
from iec.deck.examples import example

ROOT = Path(__file__).parents[2]
REFERENCE = tomllib.loads((ROOT / "tests" / "data" / "reference.toml").read_text("utf-8"))


@dataclass(frozen=True)
class Row:
    """`met` is None for a value that is reported without a target."""

    quantity: str
    reference: str
    ours: str
    met: Any = None


def near(quantity: str, reference: Any, ours: Any, tolerance: float, style: str = ".3g", note: str = "") -> Row:
    """A row that is met if each of our values is within `tolerance` of the reference."""
    met = np.all(np.abs(np.subtract(ours, reference)) <= tolerance)
    return Row(quantity, f"{listing(reference, 'g')} ± {tolerance:.2g} {note}".strip(), listing(ours, style), met)


def listing(values: Any, style: str = ".3g") -> str:
    return ", ".join(format(value, style) for value in np.ravel(values))


def run(name: str, overrides: dict[str, Any] | None = None) -> iec.Results:
    deck = iec.load_deck(example(name), overrides=overrides)
    path = ROOT / "out" / "validation" / f"{name}-{deck.fingerprint[:8]}.h5"
    if not path.exists():
        path.parent.mkdir(parents=True, exist_ok=True)
        iec.run(deck).save(path)
    results = iec.open_results(path)
    if not results.converged:
        raise iec.ConvergenceError(f"{name} did not converge: {results.warnings}")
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
