"""Thicknesses and periods in Å, beside those in planes; and couplings per area."""

import numpy as np

from iec.analysis.table import Column
from iec.results.data import Results
from iec.units import MILLIJOULE_PER_SQUARE_METRE, Array


def spacing(results: Results) -> float:
    """Between the spacer's planes, in Å."""
    return float(results["stack/spacing"])


def per_area(results: Results) -> float:
    """The mJ/m² in one Ry per surface atom."""
    return MILLIJOULE_PER_SQUARE_METRE / float(results["stack/area"])


def thickness(results: Results, planes: Array, case: str = "") -> Array:
    """In Å: as the coupling stores it, and else N times the spacing. `case` is the path of one case of a sweep."""
    lengths = planes * results[f"{case}stack/spacing"]
    if f"{case}coupling/thickness" not in results:
        return lengths
    same = np.isclose(planes[:, None], results[f"{case}coupling/N"])
    return np.where(same.any(axis=1), results[f"{case}coupling/thickness"][same.argmax(axis=1)], lengths)


def thickness_column(results: Results, planes: Array) -> Column:
    return Column("thickness_angstrom", "D (Å)", thickness(results, planes), ".2f")


def in_both(results: Results, period: float) -> str:
    """A period that is given in planes, for a sentence."""
    return f"{period:.3g} planes ({period * spacing(results):.3g} Å)"
