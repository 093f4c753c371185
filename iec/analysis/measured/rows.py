"""Which rows of a file are points of the curve."""

import re
import statistics
from collections.abc import Iterator

from iec.analysis.measured import cells
from iec.analysis.measured.columns import Columns
from iec.analysis.measured.headings import Heading, unit_of
from iec.errors import InputError

# What a spreadsheet adds below the data, in a few languages.
_SUMMARY = re.compile(
    r"(total|sum|summe|somme|mean|average|avg|median|mittelwert|moyenne|max[a-z]*|min(imum)?|st\.? ?d\w*|count)[.:]?",
    re.IGNORECASE,
)
_COMMENT = re.compile(r"\s*(#(?![a-zA-Z]?\d+[a-z]?[,;\t|])|%|//)")  # but #2 and #S3b are names of samples


def points(lines: list[str], separator: str, found: Columns) -> tuple[dict[int, list[str]], list[int]]:
    """The chosen cells of each point, by the number of its line; and the lines with a number that are no point."""
    rows: dict[int, list[str]] = {}
    skipped = []
    heading_again = 0
    shifted = _short_rows(lines, found.first) if separator == " " else set()
    for line, chosen in _candidates(lines, separator, found):
        numbers = [cells.is_number(cell) for cell in chosen[:2]]
        if line in shifted or _is_aside(lines[line - 1], separator):
            skipped += [line] * (line in shifted or all(numbers))
            continue
        odd = [cell for cell in chosen[:2] if not (cells.is_number(cell) or cells.is_blank(cell))]
        if all(numbers):
            if heading_again and any(row[0] == chosen[0] for number, row in rows.items() if number < heading_again):
                raise InputError(f"Line {heading_again} begins another table. Give one curve in a file.")
            rows[line] = chosen
        elif _is_heading(chosen, found, line):
            heading_again = heading_again or line  # as at the top of a page, unless the thicknesses come again too
        elif odd and (any(numbers) or (len(odd) == 2 and all(re.search(r"\d", cell) for cell in odd))):
            raise InputError(f"Line {line} has '{odd[0][:40]}' where a number belongs. Correct it, or empty that cell.")
        elif any(numbers):
            skipped.append(line)
    if not rows:
        raise InputError("No row has a number in both columns. Check --columns.")
    return rows, skipped


def _is_aside(line: str, separator: str) -> bool:
    """Whether it is a comment, or a spreadsheet's total."""
    row = cells.split(line, separator)
    return bool(_COMMENT.match(line) or (row and _SUMMARY.fullmatch(row[0])))


def _short_rows(lines: list[str], first: int) -> set[int]:
    """Between spaces an empty cell leaves no trace, so the values of a row with fewer than most may have moved."""
    counts = {}
    for number, line in enumerate(lines[first:], start=first + 1):
        row = cells.split(line, " ")
        if sum(map(cells.is_number, row)) > 1 and not _is_aside(line, " "):
            counts[number] = sum(cells.is_number(cell) or cells.is_blank(cell) for cell in row)
    usual = max(statistics.multimode(counts.values()), default=0)
    return {number for number, count in counts.items() if count < usual}


def _candidates(lines: list[str], separator: str, found: Columns) -> Iterator[tuple[int, list[str]]]:
    """From the first line that has any of the two numbers, which may come before the first that has both."""

    def chosen(number: int) -> list[str]:
        row = cells.split(lines[number], separator)
        return [row[column] if column < len(row) else "" for column in found.chosen]

    def is_half_a_point(number: int) -> bool:
        both = chosen(number)[:2]
        half = sum(map(cells.is_number, both)) == 1 and not _is_aside(lines[number], separator)
        return half and bool(found.headings or all(both))

    first = found.first
    while first and is_half_a_point(first - 1):
        first -= 1
    return ((number + 1, chosen(number)) for number in range(first, len(lines)))


def _is_heading(chosen: list[str], found: Columns, line: int) -> bool:
    """Whether a row repeats the heading or its units. If it changes them, it is refused."""
    first = [found.heading(column) for column in found.chosen[:2]]
    if all(units := [unit_of(cell) for cell in chosen[:2]]):
        same = units == [heading.unit for heading in first]
    else:
        thickness, coupling = map(Heading.of, chosen[:2])
        if not (thickness.is_thickness and coupling.is_coupling):
            return False
        same = [thickness.text, coupling.text] == [heading.text for heading in first]
    if not same:
        raise InputError(f"Line {line} begins another table. Give one curve in a file.")
    return True
