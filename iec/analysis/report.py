"""Every table that a results file gives, with the swept keys as leading columns."""

import importlib
from dataclasses import replace

from iec.analysis.table import Column, Options, Table
from iec.results.data import Results

# The groups of a results file that have a module here, in the order of printing.
TOPICS = ("coupling", "asymptotics", "spectral", "reflection", "bands")


def tables(results: Results, options: Options) -> list[Table]:
    parts: dict[str, list[Table]] = {}
    for swept, case in results.cases:
        for topic in filter(case.has, TOPICS):
            for table in importlib.import_module(f"iec.analysis.{topic}").tables(case, options):
                count = len(table.columns[0].values)
                leading = [Column(key, key, [value] * count, "g") for key, value in swept.items()]
                parts.setdefault(table.name, []).append(replace(table, columns=leading + table.columns))
    return [_joined(found) for found in parts.values()]


def _joined(parts: list[Table]) -> Table:
    """The rows of several cases under one head. A column that a case lacks is left empty there."""
    heads = {column.key: column for part in parts for column in part.columns}
    rows = [dict(zip(part.keys, row, strict=True)) for part in parts for row in part.rows()]
    columns = [replace(head, values=[row.get(key) for row in rows]) for key, head in heads.items()]
    return replace(parts[0], columns=columns, notes=list(dict.fromkeys(n for part in parts for n in part.notes)))
