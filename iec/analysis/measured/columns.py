"""Finding the columns of thickness, coupling and error among the rows of a file."""

import itertools
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass

from iec.analysis.measured.cells import SEPARATORS, is_blank, is_number, split
from iec.analysis.measured.headings import OF_COUPLING, Heading, unit_of
from iec.errors import InputError

_FEW = 3  # rows
_LONGEST_NAME = 2  # words, as in "spacer thickness"
_CHOOSE = "Name the thickness, the coupling and any error with --columns, by heading or by number, as in --columns 1,3."


@dataclass(frozen=True)
class Columns:
    """The `chosen` ones hold the thickness, the coupling and any error. The values begin on line `first`, from 0.

    `unused` are the headings of the other columns of numbers.
    """

    headings: list[Heading]
    chosen: list[int]
    first: int
    unused: list[str]

    def heading(self, column: int) -> Heading:
        return self.headings[column] if column < len(self.headings) else Heading("", "")


def find(lines: list[str], separator: str, asked: Sequence[str]) -> Columns:
    """Those that are `asked` for, or else those that the headings name, or else the only ones."""
    rows = [split(line, separator) for line in lines]
    numeric = [number for number, row in enumerate(rows) if sum(map(is_number, row)) > 1]
    if not numeric:
        raise InputError("No row has two numbers. Give a column of thicknesses, and one of couplings.")
    runs = _runs(rows, numeric)
    headed = [(run, found) for run in runs if (found := _headings(lines, rows, run[0], separator, _names_both))]
    # An instrument's settings may be rows of numbers too, but they are few, and have no heading of both quantities.
    run, headings = min(headed, key=lambda one: len(one[0]) < _FEW, default=(max(runs, key=len), []))
    first = run[0]
    table = [rows[number] for number in numeric if number >= first]
    if not headings:
        headings = _headings(lines, rows, first, separator, lambda found: any(one.text for one in found)) or []
    if asked:
        chosen = [_asked(name, headings, max(map(len, table))) for name in asked]
    elif _names_both(headings):
        chosen = _named(headings, table)
    elif not headings and first and separator == " " and re.search(r"\bJ_?1?\b", lines[first - 1]):
        raise InputError(f"The heading '{lines[first - 1][:60]}' could not be matched to the columns. {_CHOOSE}")
    else:
        chosen = _by_position(headings, table)
    unused = [one.text for column, one in enumerate(headings) if column not in chosen and _cells(table, column)]
    return Columns(headings, chosen, first, list(filter(None, unused)))


def _runs(rows: list[list[str]], numeric: list[int]) -> list[list[int]]:
    """Of the `numeric` rows. Only a row of words ends one."""
    runs = [[numeric[0]]]
    for before, number in itertools.pairwise(numeric):
        between = rows[before + 1 : number]
        if any(sum(not is_blank(cell) for cell in row) > 1 and not any(map(is_number, row)) for row in between):
            runs.append([])
        runs[-1].append(number)
    return runs


def _headings(
    lines: list[str], rows: list[list[str]], first: int, separator: str, suits: Callable[[list[Heading]], bool]
) -> list[Heading] | None:
    """From the rows of text just above the line `first`: the first that `suits`, with the units of any other."""
    above = []
    for number in range(first - 1, -1, -1):
        if sum(map(is_number, rows[number])) > 1:
            break
        if any(rows[number]):
            above.append(_cells_of_heading(lines[number], separator, len(rows[first])))
    is_units = [_is_units(row) for row in above]
    plain = [[Heading.of(cell) for cell in row] for row in above]

    def rank(number: int) -> tuple[int, ...]:
        """The heading comes before a title above it, and before comments below it."""
        row = plain[number]
        if not _names_both(row):
            return is_units[number], True, number
        has_units = any(one.unit for one in row) or (number > 0 and is_units[number - 1])
        is_prose = any(len(one.name.split()) > _LONGEST_NAME for one in row)
        says_sign = any(one.bilinear or one.negated for one in row)
        return is_units[number], False, not has_units, is_prose, not says_sign, -number

    for number in sorted(range(len(above)), key=rank):
        headings = plain[number]
        for other in (other for other in range(len(above)) if other < number or is_units[other]):
            cells = [*above[other], *[""] * len(headings)]
            headings = [one.under(cell, is_units[other]) for one, cell in zip(headings, cells, strict=False)]
        if len(headings) > 1 and suits(headings):
            return headings
    return None


def _is_units(row: list[str]) -> bool:
    """Whether a row has a unit that is known, and no name."""
    cells = [cell.lstrip("#%! ") for cell in row]
    named = any(one.names_thickness or one.names_coupling for one in map(Heading.of, cells))
    return any(map(unit_of, cells)) and not named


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

    def varies(column: int) -> bool:
        return len(set(_cells(table, column))) > 1

    def is_count(column: int) -> bool:
        """A bare N is the number of planes, unless another column is a length."""
        return headings[column].text.casefold() == "n"

    def is_of_coupling(error: int) -> bool:
        """One that does not name the coupling belongs to the column before it, unless their units differ."""
        after_another = error - 1 != coupling and error - 1 in filled
        differs = headings[error].has(OF_COUPLING) and kind(error - 1) != kind(error)
        return not (headings[error].is_bare and after_another) or differs

    filled = [column for column in range(len(headings)) if _cells(table, column)]
    thickness = _one(
        "thickness",
        headings,
        [column for column in filled if headings[column].is_thickness],
        [
            varies,
            lambda x: headings[x].names_thickness and not is_count(x),
            lambda x: kind(x) == "length",
            lambda x: bool(kind(x)),
        ],
    )
    coupling = _one(
        "coupling",
        headings,
        [column for column in filled if headings[column].is_coupling],
        [lambda x: headings[x].names_coupling, lambda x: kind(x) == "per area", lambda x: bool(kind(x))],
    )
    errors = [x for x in filled if headings[x].may_be_error_of_coupling and kind(x) in ("", "share", kind(coupling))]
    sure = list(filter(is_of_coupling, errors))
    if errors and not sure:
        raise InputError(f"'{headings[errors[0]].text}' may be the error of the column before it. {_CHOOSE}")
    return [thickness, coupling, *sorted(sure, key=lambda x: (x < coupling, abs(x - coupling)))[:1]]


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
    if len(filled) == 2 or (len(filled) == 3 and (not labelled or headings[filled[2]].may_be_error_of_coupling)):
        return filled
    raise InputError(f"It has {len(filled)} columns of numbers, and no headings that tell which is which. {_CHOOSE}")
