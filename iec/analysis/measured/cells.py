"""From the bytes of a spreadsheet's or an instrument's text file to rows of cells, and from a cell to a number."""

import codecs
import csv
import re
import unicodedata
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

from iec.errors import InputError

_MARKS = (
    (codecs.BOM_UTF32_LE, "UTF-32"),
    (codecs.BOM_UTF32_BE, "UTF-32"),
    (codecs.BOM_UTF16_LE, "UTF-16"),
    (codecs.BOM_UTF16_BE, "UTF-16"),
)
# All have the same digits. They differ in Å, µ and ², so the right one is that in which the units can be read.
_CODE_PAGES = ("Windows-1252", "Mac-Roman", "cp850", "cp932", "GBK", "Windows-1250", "Windows-1251")
_WORKBOOKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
SEPARATORS = {"\t": "tabs", ";": "semicolons", "|": "bars", ",": "commas", " ": "spaces"}

_NUMBER = r"[-+]?\s?(?:\d[\d.,']*|[.,]\d+)(?:[eEdD][-+]?\d+)?"
_VALUE = re.compile(rf"({_NUMBER})\s*(?:(?:±|\+/?-)\s*({_NUMBER}))?\s*([^\W\d_].*|%)?")
_GROUPED = re.compile(r"[-+]?[1-9]\d{0,2}(?:([.,])\d{3})+")  # as 1,234, which may be a thousand or a little over one
_DEBRIS = re.compile(r"[-+\d.,eE]*\d[-+\d.,eE]*(?:[\s;|,]+[-+\d.,eE]+)+")  # numbers that were not split apart
_ACCOUNTING = re.compile(r"^(?:\((\d*[.,]\d+)\)|(\d[\d.,]*)-)$")  # a negative number as (0.5), or as 0.5-
_BROKEN_HEADING = re.compile(r'(^|[,;\t])"([^"\r\n]{1,60})\r?\n([^"\r\n]{1,60})"(?=[,;\t\r\n]|$)', re.MULTILINE)
_NO_VALUE = re.compile(r"|-+|\?|nan|n/?a|n\.a\.|#n/a|#nv|#n/d|#н/д|none|null|missing", re.IGNORECASE)


def decodings(content: bytes, name: str) -> Iterator[tuple[str, str]]:
    """Each encoding that the bytes may have, the likeliest first, with the text in it."""
    if content.startswith(_WORKBOOKS):
        raise InputError(f"{name} is a spreadsheet's own file. Save the sheet as CSV, or as text with tabs.")
    known = next((encoding for mark, encoding in _MARKS if content.startswith(mark)), None)
    if known is None and b"\0" in content[:200]:
        known = "UTF-16-BE" if content[:200:2].count(0) > content[1:200:2].count(0) else "UTF-16-LE"
    found = False
    for encoding in [known] if known else ["UTF-8", *_CODE_PAGES]:
        try:
            text = content.decode(encoding)
        except UnicodeDecodeError:
            continue
        if not re.search("[\0-\x08]", text):
            found = True
            yield encoding, text
            if encoding == "UTF-8":
                return
    if not found:
        raise InputError(f"{name} is not a text file. Save the curve as CSV.")


def _plain(text: str) -> str:
    """Without invisible characters, and with one kind of space and of minus sign."""
    text = re.sub("[\ufeff\u200b-\u200f\u2060\x1a]", "", text)
    return re.sub("[−–—‒]", "-", unicodedata.normalize("NFKC", text))


def lines_of(text: str) -> list[str]:
    """A quoted heading may have a line break of its own, and Origin marks Greek letters and indices."""
    text = _BROKEN_HEADING.sub(r'\1"\2 \3"', _plain(text))
    return re.sub(r"\\[-+]\(([^()]*)\)", r"\1", text.replace(r"\g(m)", "µ")).splitlines()


def split(line: str, separator: str) -> list[str]:
    line = re.sub(r"(?<=\d) (±|\+/-) (?=[\d.])", "±", re.sub(r"\s+", " ", line.strip())) if separator == " " else line
    try:
        (cells,) = csv.reader([line], delimiter=separator, skipinitialspace=True)
    except (csv.Error, ValueError):
        return [line]
    bare = (re.sub(r"""^=?["']|["']$""", "", cell.strip()).strip() for cell in cells)
    return [_ACCOUNTING.sub(r"-\1\2", cell) for cell in bare]


def is_number(cell: str) -> bool:
    return _VALUE.fullmatch(cell) is not None and not cell.endswith(",")


def may_be_thousands(cell: str) -> bool:
    return _GROUPED.fullmatch(cell) is not None


def is_blank(cell: str) -> bool:
    return _NO_VALUE.fullmatch(cell) is not None


def separator_of(lines: list[str]) -> str:
    """That which gives the most rows of numbers, and leaves no cell that still holds several."""

    def rows_of_numbers(separator: str) -> int:
        rows = (split(line, separator) for line in lines)
        return sum(sum(map(is_number, row)) > 1 and not any(map(_is_debris, row)) for row in rows)

    return max(SEPARATORS, key=rows_of_numbers)


def _is_debris(cell: str) -> bool:
    return not is_number(cell) and _DEBRIS.fullmatch(cell) is not None


@dataclass(frozen=True)
class Value:
    """What one cell holds, such as 0.35 ± 0.02 mJ/m²."""

    number: float
    error: float | None
    unit: str


def decimal_marks(cells: Iterable[str]) -> str:
    """Those that these cells surely use: none, "." or ",", or both."""
    marks = set()
    for found in filter(None, map(_VALUE.fullmatch, cells)):
        if not _GROUPED.fullmatch(found[1]):
            marks |= set(re.findall("[.,]", found[1])[-1:])
    return "".join(sorted(marks))


def value(cell: str, marks: str) -> Value:
    """Of a cell that `is_number`, in a file with these decimal `marks`."""
    found = _VALUE.fullmatch(cell)
    assert found
    return Value(_number(found[1], marks), _number(found[2], marks) if found[2] else None, found[3] or "")


def _number(text: str, marks: str) -> float:
    text = re.sub(r"[\s']", "", text).lower().replace("d", "e")
    grouped = _GROUPED.fullmatch(text)
    if grouped and marks and grouped[1] not in marks:
        return float(text.replace(grouped[1], ""))
    if "." in text and "," in text:  # the last is the decimal mark, and the other groups the thousands
        text = text.replace("." if text.rfind(",") > text.rfind(".") else ",", "")
    return float(text.replace(",", "."))
