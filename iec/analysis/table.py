"""A table of numbers, independent of how it is printed."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from iec.analysis.measured.curve import Curve
from iec.units import Array

FIXED_MESH = "The error from the k∥ mesh is not estimated. Sweep the mesh to see it."


@dataclass(frozen=True)
class Options:
    """What the user asked of the analysis: the thicknesses of the Fourier window, and a curve to fit."""

    first: float | None = None
    last: float | None = None
    measured: Curve | None = None


@dataclass(frozen=True)
class Column:
    """`key` names it in CSV and JSON, and carries the unit; `heading` and `style` are for a terminal."""

    key: str
    heading: str
    values: Any
    style: str = ".4g"

    def cells(self) -> list[Any]:
        """Plain Python values, with None where there is no number."""
        cells = self.values.tolist() if isinstance(self.values, np.ndarray) else self.values
        return [None if isinstance(x, float) and not np.isfinite(x) else x for x in cells]


@dataclass(frozen=True)
class Table:
    name: str
    title: str
    columns: list[Column]
    notes: list[str] = field(default_factory=list)
    long: bool = False  # too long for a terminal, unless asked for by name
    case: str = ""  # the swept values or the file that it is for

    @property
    def keys(self) -> list[str]:
        return [column.key for column in self.columns]

    def part(self, name: str, title: str, rows: Any) -> "Table":
        """Some of the rows, as a table of its own."""
        columns = [replace(column, values=column.values[rows]) for column in self.columns]
        return Table(name, title, columns, self.notes, long=len(columns[0].values) > 40)

    def rows(self) -> list[tuple[Any, ...]]:
        return list(zip(*(column.cells() for column in self.columns), strict=True))


class Columns(dict[str, Array]):
    """A table for Python: its columns by key, with NaN for no number. `pandas.DataFrame` takes it as it is."""

    def __init__(self, table: Table) -> None:
        super().__init__({column.key: _as_array(column.values) for column in table.columns})
        self.title = table.title
        self.notes = table.notes


def _as_array(values: Any) -> Array:
    is_text = any(isinstance(value, str) for value in values)
    return np.array([("" if is_text else np.nan) if value is None else value for value in values])


def k_columns(k: Any, name: str = "k") -> list[Column]:
    """The Cartesian components of wave vectors [row, 3]."""
    return [Column(f"{name}{axis}", f"{name}{axis}", np.round(k[:, i], 8) + 0.0, ".3f") for i, axis in enumerate("xyz")]
