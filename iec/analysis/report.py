"""Every table that a results file gives, with the swept keys as leading columns."""

import importlib
from dataclasses import replace
from typing import Any

from iec.analysis import trends
from iec.analysis.measured.tables import tables as fit_tables
from iec.analysis.table import Column, Options, Table
from iec.errors import InputError
from iec.results.data import Results

# The groups of a results file that have a module here, in the order of printing.
TOPICS = (
    "coupling",
    "asymptotics",
    "spectral",
    "reflection",
    "transmission",
    "magnons",
    "crystal",
    "potentials",
    "stack",
    "bands",
)


def tables(results: Results, options: Options) -> list[Table]:
    return compared({"": results}, options)


def compared(files: dict[str, Results], options: Options) -> list[Table]:
    """The tables of one file, or those of several under one head, and what their cases show together."""
    cases = [
        (({"file": name} if len(files) > 1 else {}) | swept, case)
        for name, file in files.items()
        for swept, case in file.cases
    ]
    parts: dict[str, list[Table]] = {}
    if options.measured and not any("coupling/J" in case for _, case in cases):
        raise InputError("--measured needs results with a [coupling].")
    for labels, case in cases:
        for table in fit_tables(case, options.measured) if options.measured and "coupling/J" in case else ():
            parts.setdefault(table.name, []).append(_labelled(table, labels))
        for topic in filter(case.has, TOPICS):
            for table in importlib.import_module(f"iec.analysis.{topic}").tables(case, options):
                parts.setdefault(table.name, []).append(_labelled(table, labels))
    together = trends.tables([(labels, case) for labels, case in cases if "coupling/J" in case], options)
    lacking = [_labelled(_missing(case), labels) for labels, case in cases if case.missing]
    return [*map(_joined, parts.values()), *together, *([_joined(lacking)] if lacking else [])]


def fit_notes(files: list[Results], options: Options) -> list[str]:
    """How a measured curve was read, and what to doubt in its fits."""
    cases = [(swept, case) for file in files for swept, case in file.cases if "coupling/J" in case]
    if not (options.measured and cases):
        return []
    return _joined([_labelled(fit_tables(case, options.measured)[0], swept) for swept, case in cases]).notes


def _labelled(table: Table, labels: dict[str, Any]) -> Table:
    count = len(table.columns[0].values)
    leading = [Column(key, key, [value] * count, "g") for key, value in labels.items()]
    return replace(table, columns=leading + table.columns, case=", ".join(f"{k} = {x}" for k, x in labels.items()))


def _missing(case: Results) -> Table:
    columns = [Column("name", "what", list(case.missing), ""), Column("reason", "why", [*case.missing.values()], "")]
    return Table("missing", "Not computed", columns)


def _joined(parts: list[Table]) -> Table:
    """The rows of several cases under one head. A column that a case lacks is left empty there.

    A note that does not hold for all cases names its own.
    """
    heads = {column.key: column for part in parts for column in part.columns}
    rows = [dict(zip(part.keys, row, strict=True)) for part in parts for row in part.rows()]
    columns = [replace(head, values=[row.get(key) for row in rows]) for key, head in heads.items()]
    notes = (
        note if all(note in other.notes for other in parts) else f"With {part.case}: {note}"
        for part in parts
        for note in part.notes
    )
    return replace(parts[0], columns=columns, notes=list(dict.fromkeys(notes)))
