"""A measured curve, from a file as a spreadsheet or an instrument saved it."""

import contextlib
import sys
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from iec.analysis.measured import cells, columns
from iec.analysis.measured.headings import OF_COUPLING, OF_THICKNESS, Heading, Unit, unit_of
from iec.analysis.measured.rows import points
from iec.errors import InputError
from iec.units import PER_AREA, Array

_LARGEST = 10_000_000  # bytes
_FINE = 0.1  # of Å or mJ/m²: in a smaller unit, values reach the thousands
_ABSURD = 1e30  # as some instruments write for an overflow
_NAMED = 6  # lines, at most, in a message


@dataclass(frozen=True)
class Reading:
    """What a user says of a file, in place of its headings. `positive` is what a positive value favours."""

    thickness_unit: str | None = None
    coupling_unit: str | None = None
    quantity: str | None = None
    positive: str | None = None
    columns: str | None = None


@dataclass(frozen=True, eq=False)
class Curve:
    """The `coupling` is J, positive if antiferromagnetic. `notes` say how it was read.

    The thickness is in Å, or else `in_planes`. The coupling and its `error` are in mJ/m², or else in Ry `per_atom`.
    """

    thickness: Array
    coupling: Array
    error: Array | None
    in_planes: bool = False
    per_atom: bool = False
    notes: list[str] = field(default_factory=list)


def from_arrays(arrays: Any) -> Curve:
    """From thicknesses in Å, J in mJ/m², and its errors if there are any."""
    try:
        values = np.array(arrays, dtype=float)
    except (TypeError, ValueError):
        values = np.zeros(0)
    shaped = values.ndim == 2 and len(values) in (2, 3) and values.size > 0
    if not shaped or not np.isfinite(values).all() or np.any(values[2:] <= 0):
        raise InputError(
            "measured: give a file's path, or (thickness in Å, J in mJ/m²), or those and the errors of J. "
            "They must be finite, equally long and not empty, and the errors positive."
        )
    return Curve(values[0], values[1], values[2] if len(values) > 2 else None)


def read(path: Path, reading: Reading) -> Curve:
    """A file, or standard input for -."""
    name = "standard input" if str(path) == "-" else str(path)
    try:
        with open(sys.stdin.fileno() if str(path) == "-" else path, "rb") as stream:
            content = stream.read(_LARGEST + 1)
    except (OSError, ValueError) as error:
        raise InputError(f"Cannot read {name}: {getattr(error, 'strerror', error)}. Check the path.") from None
    if len(content) > _LARGEST:
        raise InputError(f"{name} is larger than the limit of {_LARGEST:,} bytes. Is it a curve?")
    return parse(content, name, reading)


def parse(content: bytes, name: str, reading: Reading) -> Curve:
    """In the first of its possible encodings that makes sense of it."""
    faults = []
    for encoding, text in cells.decodings(content, name):
        try:
            return _curve(cells.lines_of(text), f"{name} was read as {encoding}", reading)
        except InputError as fault:
            faults.append(fault)
    raise InputError(f"{name}: {faults[0]}")


def _curve(lines: list[str], how: str, reading: Reading) -> Curve:
    asked = [part.strip() for part in reading.columns.split(",")] if reading.columns else []
    if len(asked) not in (0, 2, 3) or len(set(asked)) < len(asked):
        raise InputError("--columns takes the thickness, the coupling and any error, as in --columns 1,3,4.")
    separator = cells.separator_of(lines)
    found = columns.find(lines, separator, asked)
    rows, skipped = points(lines, separator, found)
    marks = cells.decimal_marks(cell for row in rows.values() for cell in row)
    values = {line: [_value(cell, marks, line) for cell in row] for line, row in rows.items()}
    of_thickness, of_coupling, *of_error = map(found.heading, found.chosen)

    length = _unit("thickness", of_thickness, reading.thickness_unit, [row[0] for row in values.values()])
    energy = _unit("coupling", of_coupling, reading.coupling_unit, [row[1] for row in values.values()])
    for column, unit in enumerate((length, energy)):
        if not marks and unit.factor < _FINE:
            _refuse_thousands({line: row[column] for line, row in rows.items()})
    factor, meaning = _convention(of_coupling, reading)
    thickness = np.array([_in_unit(row[0], length, line) for line, row in values.items()])
    coupling = np.array([_in_unit(row[1], energy, line) for line, row in values.items()])
    error = _errors(values, of_error, energy, coupling, stated=of_coupling.unit)

    where = [
        f"column {column + 1}" + (f" ({heading.text})" if heading.text else "")
        for column, heading in zip(found.chosen, (of_thickness, of_coupling, *of_error), strict=True)
    ]
    decimal = " and decimal commas" if marks == "," or any("," in row[1] for row in rows.values()) else ""
    errors = "No errors were found." if error is None else f"Its error is in {where[-1]}."
    notes = [
        f"{how}, with {cells.SEPARATORS[separator]}{decimal}: {len(rows)} points from line {min(rows)} on.",
        f"The thickness is {where[0]}, in {length.name}.",
        f"The coupling is {where[1]}, in {energy.name}, and is {meaning}. {errors}",
    ]
    if found.unused:
        notes.append(f"Not used: {', '.join(found.unused)}.")
    if skipped:
        listed = ", ".join(map(str, skipped[:_NAMED])) + (" and more" if len(skipped) > _NAMED else "")
        notes.append(f"Left out, as incomplete or as no point: line{'s' * (len(skipped) > 1)} {listed}.")
    scaled_error = None if error is None else abs(factor) * error
    return Curve(thickness, factor * coupling, scaled_error, length.kind == "planes", energy.kind == "per atom", notes)


def _refuse_thousands(column: dict[int, str]) -> None:
    """Among whole numbers of a fine unit, 1,900 may be either."""
    if not all(map(cells.may_be_thousands, column.values())):
        for line, cell in ((line, cell) for line, cell in column.items() if cells.may_be_thousands(cell)):
            raise InputError(f"Line {line} has '{cell}', which may be in thousands. Save it with no such separator.")


def _value(cell: str, marks: str, line: int) -> cells.Value | None:
    if cells.is_blank(cell):
        return None
    with contextlib.suppress(ValueError):
        if cells.is_number(cell) and abs((found := cells.value(cell, marks)).number) < _ABSURD:
            return found
    raise InputError(f"Line {line} has '{cell[:40]}' where a number belongs. Correct it.")


def _unit(what: str, heading: Heading, given: str | None, values: list[Any]) -> Unit:
    """From the user, or else from the heading, or else from the first cell."""
    kinds, examples = (OF_THICKNESS, "Å, nm or planes") if what == "thickness" else (OF_COUPLING, ", ".join(PER_AREA))
    unit = unit_of(given) if given else heading.unit or unit_of(values[0].unit)
    if not (unit or given) and what == "thickness" and heading.name == "n":
        unit = unit_of("planes")
    if unit and unit.kind in kinds:
        return unit
    stated = given or heading.stated or values[0].unit
    fault = f"'{stated}' is no unit of {what}" if stated else f"The unit of the {what} is missing"
    raise InputError(f"{fault}. Give it with --{what}-unit, or in the heading: {examples}.")


def _in_unit(value: Any, unit: Unit, line: int) -> float:
    """A cell may have a unit of its own."""
    own = unit_of(value.unit) if value.unit and not (value.error and value.unit == "%") else unit
    if own is None or own.kind != unit.kind:
        raise InputError(f"Line {line} has '{value.unit[:40]}' after a number in {unit.name}. Delete it.")
    return float(value.number * own.factor)


def _convention(heading: Heading, reading: Reading) -> tuple[float, str]:
    """What takes the column to our J, and the same in words. With E = −J1 cos θ, J is −2 J1."""
    if heading.is_formula and not reading.quantity:
        raise InputError(f"'{heading.text}' is neither our J nor J1. Convert it, or say which it is with --quantity.")
    bilinear = reading.quantity == "J1" if reading.quantity else heading.bilinear
    ferromagnetic = reading.positive == "ferromagnetic" if reading.positive else bilinear != heading.negated
    name = (
        "J1, half of the energy between the two alignments" if bilinear else "J, the energy between the two alignments"
    )
    meaning = f"{name}, positive for {'' if ferromagnetic else 'anti'}ferromagnetic"
    return (2 if bilinear else 1) * (-1 if ferromagnetic else 1), meaning


def _errors(
    values: dict[int, list[Any]], headings: list[Heading], energy: Unit, coupling: Array, stated: Unit | None
) -> Array | None:
    """From a column of their own, or else from the coupling's cells. They share its unit, unless they state another."""
    own = headings[0].unit if headings and headings[0].unit != stated else None
    if headings and headings[0].relative and not own:
        own = Unit("share", 1.0, "a share")
    errors = []
    for (line, row), size in zip(values.items(), np.abs(coupling), strict=True):
        cell = row[2] if headings else row[1].error and cells.Value(row[1].error, None, row[1].unit)
        unit = (cell and unit_of(cell.unit)) or own or energy
        if not cell:
            errors.append(0.0)
        else:
            errors.append(unit.factor * size * cell.number if unit.kind == "share" else _in_unit(cell, unit, line))
    if not any(errors):
        return None
    if lacking := [line for line, error in zip(values, errors, strict=True) if error <= 0]:
        raise InputError(
            f"Line {lacking[0]} has no positive error, though others do. Give every point one, or leave the errors out "
            "with --columns."
        )
    return np.array(errors)
