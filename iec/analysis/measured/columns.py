"""Finding the columns of thickness, coupling and error among the rows of a file."""

import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

from iec.analysis.measured.cells import SEPARATORS, is_blank, is_number, split
from iec.analysis.measured.headings import Heading, unit_of
from iec.errors import InputError

_CHOOSE = "Name the thickness, the coupling and any error with --columns, by heading or by number, as in --columns 1,3."


@dataclass(frozen=True)
class Columns:
    """The `chosen` ones hold the thickness, the coupling and any error. The values begin on line `first`, from 0."""

    headings: list[Heading]
    chosen: list[int]
    first: int

    def heading(self, column: int) -> Heading:
        return self.headings[column] if column < len(self.headings) else Heading("", "")


def find(lines: list[str], separator: str, asked: Sequence[str]) -> Columns:
    """Those that are `asked` for, or else those that the headings name, or else the only ones."""
    rows = [split(line, separator) for line in lines]
    numeric = [number for number, row in enumerate(rows) if sum(map(is_number, row)) > 1]
    if not numeric:
        raise InputError("No row has two numbers. Give a column of thicknesses, and one of couplings.")
    first, headings = next(_headed(lines, rows, numeric, separator), (numeric[0], []))
    table = [rows[number] for number in numeric if number >= first]
    if not headings:
        headings = _headings(lines, rows, first, separator, lambda found: any(one.text for one in found)) or []
    if asked:
        chosen = [_asked(name, headings, max(map(len, table))) for name in asked]
    elif _names_both(headings):
        chosen = _named(headings, table)
    else:
        chosen = _by_position(headings, table)
    return Columns(headings, chosen, first)


def _headed(
    lines: list[str], rows: list[list[str]], numeric: list[int], separator: str
) -> Iterator[tuple[int, list[Heading]]]:
    """Each run of rows of numbers that follows a heading of both quantities. An instrument's settings have none."""
    for first in (number for number in numeric if number - 1 not in numeric):
        if headings := _headings(lines, rows, first, separator, _names_both):
            yield first, headings


def _headings(
    lines: list[str], rows: list[list[str]], first: int, separator: str, suits: Callable[[list[Heading]], bool]
) -> list[Heading] | None:
    """From the rows of text just above the line `first`: the nearest that `suits`, with the units of any other."""
    above = []
    for number in range(first - 1, -1, -1):
        if sum(map(is_number, rows[number])) > 1:
            break
        if any(rows[number]):
            above.append(_cells_of_heading(lines[number], separator, len(rows[first])))
    is_units = [all(unit_of(cell) or is_blank(cell) for cell in _uncommented(row)) for row in above]
    plain = [[Heading.of(cell) for cell in row] for row in above]
    for number in sorted(range(len(above)), key=lambda n: (is_units[n], not _names_both(plain[n]))):
        headings = plain[number]
        for row in (row for other, row in enumerate(above) if other < number or is_units[other]):
            headings = [one.under(cell) for one, cell in zip(headings, [*row, *[""] * len(headings)], strict=False)]
        if len(headings) > 1 and suits(headings):
            return headings
    return None


def _uncommented(row: list[str]) -> list[str]:
    return [cell.lstrip("#%! ") for cell in row]


def _cells_of_heading(line: str, separator: str, count: int) -> list[str]:
    """Among numbers that spaces separate, a heading may have spaces of its own, or another separator."""
    if separator != " ":
        return split(line, separator)
    line = line.strip().lstrip("#%!/ ")
    ways = [
        re.split(r"\s{2,}|\t", line),
        *(split(line, other) for other in SEPARATORS),
        re.split(r"\s+(?![\s(\[/]|in\s)(?<![/,] )(?<! in )(?![^(\[]*[)\]])", line),
        re.split(r"(?<=[)\]])\s+", line),
    ]
    return next((cells for cells in ways if len(cells) == count), [line])


def _names_both(headings: list[Heading]) -> bool:
    return any(one.is_thickness for one in headings) and any(one.is_coupling for one in headings)


def _asked(name: str, headings: list[Heading], count: int) -> int:
    if name.isdecimal() and 0 < int(name) <= count:
        return int(name) - 1
    found = [i for i, one in enumerate(headings) if name.casefold() in (one.text.casefold(), one.name)]
    if len(found) != 1:
        known = ", ".join(f"{number} ({one.text})" for number, one in enumerate(headings, start=1)) or f"1 to {count}"
        raise InputError(f"--columns: '{name}' is not one column. They are: {known}.")
    return found[0]


def _cells(table: list[list[str]], column: int) -> list[str]:
    return [row[column] for row in table if column < len(row) and is_number(row[column])]


def _named(headings: list[Heading], table: list[list[str]]) -> list[int]:
    if max(len(row) - [*map(bool, row[::-1]), True].index(True) for row in table) > len(headings):
        raise InputError(
            "Some rows have more cells than there are headings. If commas are both the separator and the decimal "
            "mark, save the file with semicolons."
        )

    def kind(column: int) -> str:
        unit = headings[column].unit
        return unit.kind if unit else ""

    filled = [column for column in range(len(headings)) if _cells(table, column)]
    thickness = _one(
        "thickness",
        headings,
        [column for column in filled if headings[column].is_thickness],
        [lambda x: len(set(_cells(table, x))) > 1, lambda x: kind(x) == "length", lambda x: bool(kind(x))],
    )
    coupling = _one(
        "coupling",
        headings,
        [column for column in filled if headings[column].is_coupling],
        [lambda x: kind(x) == "per area", lambda x: bool(kind(x))],
    )
    errors = [
        column
        for column in filled
        if headings[column].is_error_of_coupling and kind(column) in ("", "share", kind(coupling))
    ]
    return [thickness, coupling, *sorted(errors, key=lambda x: (x < coupling, abs(x - coupling)))[:1]]


def _one(what: str, headings: list[Heading], columns: list[int], preferences: list[Callable[[int], bool]]) -> int:
    for preferred in preferences:
        columns = list(filter(preferred, columns)) or columns
    if len(columns) != 1:
        names = " and ".join(f"'{headings[column].text}'" for column in columns)
        raise InputError(f"The {what} could be {names}. {_CHOOSE}" if columns else f"The {what} has no numbers.")
    return columns[0]


def _by_position(headings: list[Heading], table: list[list[str]]) -> list[int]:
    """Two columns of numbers are a thickness and a coupling. With no headings at all, a third is the error."""
    filled = [column for column in range(max(map(len, table))) if 2 * len(_cells(table, column)) > len(table)]
    labelled = len(headings) > max(filled, default=0)
    if len(filled) == 2 and labelled and (headings[filled[0]].is_coupling or headings[filled[1]].is_thickness):
        return filled[::-1]
    if len(filled) == 2 or (len(filled) == 3 and (not labelled or headings[filled[2]].is_error)):
        return filled
    raise InputError(f"It has {len(filled)} columns of numbers, and no headings that tell which is which. {_CHOOSE}")
