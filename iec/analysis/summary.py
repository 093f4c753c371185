"""The answer on one screen: the stack, its peaks and periods, how far to trust them, and any warning."""

import textwrap
import tomllib
from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from iec.analysis import barrier, origins
from iec.analysis.coupling import waves
from iec.analysis.formats import as_grid
from iec.analysis.lengths import per_area, spacing
from iec.analysis.measured.tables import fit_in_words
from iec.analysis.sample import Sample
from iec.analysis.table import Options, Table
from iec.results.data import Results
from iec.units import RYDBERG_EV, Array

WIDTH = 80
_MOST_PEAKS = 4
_MOST_PERIODS = 3
_MOST_CASES = 10
_MOST_ROWS = 10
_MOST_WARNINGS = 2
_WARNING_LINES = 3
_FIT_LINES = 8
_OF_BARRIER = "The oxide is perfect. Real ones have vacancies, and were measured with the opposite sign."
_OF_MODEL = {
    "slater-koster": "Fitted tables give good periods, but rough strengths.",
    "lmto": "LMTO is for trends: its long periods can be a third too long.",
    "kkr": "KKR's periods are within about 10% of measured ones.",
}


def summary(files: dict[str, Results], options: Options, tables: list[Table]) -> str:
    cases = [
        (", ".join([name] * (len(files) > 1) + _settings(swept, file)), case)
        for name, file in files.items()
        for swept, case in file.cases
    ]
    first = next(iter(files.values()))
    described = ("First case: " if len(cases) > 1 else "") + Sample.of(cases[0][1]).description
    parts = [[*_wrapped(first.title, lines=1), *_wrapped(described)] if len(files) == 1 else []]
    coupled = [(label, case) for label, case in cases if "coupling/J" in case]
    fit = next((table for table in tables if table.name == "fit"), None)
    if len(coupled) == 1 == len(cases):
        results = cases[0][1]
        periods = _decay(results) if barrier.is_barrier(results) else _periods(results, options, tables)
        parts.append([*_peaks(results), *periods])
    elif coupled:
        parts.append(_of_several(coupled, options, _MOST_CASES // (2 if fit else 1)))
    elif tables:
        parts.append(_first_table(next((table for table in tables if not table.long), tables[0])))
    parts.append(_fit(fit, [label for label, _ in coupled]) if fit else [])
    if coupled:
        parts.append(_wrapped(_trust([case for _, case in coupled], list(files.values()))))
    warnings = list(dict.fromkeys(warning for file in files.values() for warning in file.warnings))
    parts.append([*_warnings(warnings), *_wrapped(_more(tables), lines=2)])
    return "\n\n".join("\n".join(part) for part in parts if part) + "\n"


def _settings(swept: dict[str, Any], file: Results) -> list[str]:
    """Each without the name of its table."""
    settings = []
    for key, value in swept.items():
        unit = "" if isinstance(value, str) else file.units(f"sweep/{key}").replace("1", "")
        shown = f"{value:g}" if isinstance(value, float) else value
        settings.append(f"{key.partition('.')[2] or key} = {shown} {unit}".rstrip())
    return settings


def _wrapped(text: str, lines: int | None = None, indent: str = "") -> list[str]:
    return textwrap.wrap(
        text,
        WIDTH,
        max_lines=lines,
        placeholder=" …",
        break_on_hyphens=False,
        initial_indent=indent,
        subsequent_indent="  ",
    )


class _Curve(NamedTuple):
    """With J and its whole error in mJ/m². If it is `of_whole_planes`, the thicknesses between them are left out."""

    planes: Array
    nanometres: Array
    coupling: Array
    error: Array
    of_whole_planes: bool

    @classmethod
    def of(cls, results: Results) -> "_Curve":
        """Between whole planes, J is what a sample has only if it is averaged over a thickness spread."""
        asked = results["coupling/N"]
        between = "coupling/spread" not in results and bool((asked % 1).any())
        source = "coupling/ideal_" if between and _interpolated(results) else "coupling/"
        planes = results[f"{source}N"]
        kept = (planes % 1 == 0) & (asked.min() <= planes) & (planes <= asked.max())
        between = between and kept.sum() > 1
        if not between:
            source, planes, kept = "coupling/", asked, np.full(len(asked), True)
        error = results[f"{source}error"] + np.nan_to_num(results.get(f"{source}setup_error", 0.0))
        coupling, error = (per_area(results) * values[kept] for values in (results[f"{source}J"], error))
        return cls(planes[kept], planes[kept] * spacing(results) / 10, coupling, error, between)

    @property
    def peaks(self) -> Array:
        """Where J is antiferromagnetic beyond its error, and larger than at the thicknesses on either side."""
        padded = np.pad(self.coupling, 1, constant_values=-np.inf)
        return np.flatnonzero(
            (self.coupling > self.error) & (self.coupling > padded[:-2]) & (self.coupling >= padded[2:])
        )


def _interpolated(results: Results) -> bool:
    """Whether its ideal thicknesses are flat interfaces that the deck's own were taken from, and no roughness."""
    tables = tomllib.loads(results.deck)
    rough = any(tables.get("disorder", {}).get(key) for key in ("roughness", "thickness_distribution"))
    return "coupling/ideal_J" in results and not rough


def _peaks(results: Results) -> Iterator[str]:
    planes, nanometres, coupling, error, whole = curve = _Curve.of(results)
    found = curve.peaks
    if not len(found):
        index = int(np.abs(coupling).argmax())
        strongest = (
            f"The strongest J is {coupling[index]:.3g} ± {error[index]:.2g} mJ/m², at {nanometres[index]:.2f} nm."
        )
        yield from _wrapped(f"No thickness is antiferromagnetic beyond its error. {strongest}")
        return
    more = f", the first {_MOST_PEAKS} of {len(found)}" if len(found) > _MOST_PEAKS else ""
    yield f"Antiferromagnetic peaks{more} (J1 is −J/2):"
    for index in found[:_MOST_PEAKS]:
        edge = "  at the end of the range" if index in (0, len(planes) - 1) and planes[index] > 1 else ""
        size = f"{coupling[index]:#.3g}".rstrip(".")
        where = f"{nanometres[index]:5.2f} nm  {planes[index]:5.3g} plane{'s' if planes[index] != 1 else ' '}"
        yield f"  {where}  J = {size:>7} ± {error[index]:<7.2g} mJ/m²{edge}"
    if whole:
        yield "  These are of whole planes. For a wedge, give disorder.thickness_spread."


def _in_both(results: Results, period: float) -> str:
    return f"{period * spacing(results) / 10:5.2f} nm  {period:5.2f} planes"


def _periods(results: Results, options: Options, tables: list[Table]) -> Iterator[str]:
    found = [wave for wave in waves(results, options) if wave.harmonic == 1][:_MOST_PERIODS]
    if found:
        notes = next(table.notes for table in tables if table.name == "periods")
        yield f"Periods, the strongest first{' (others are not resolved)' * any('unexplained' in x for x in notes)}:"
        for wave in found:
            doubt = f"± {max(wave.period_error, 0.01):.2f}" if np.isfinite(wave.period_error) else ""
            yield f"  {_in_both(results, wave.period)} {doubt}  {origins.origin(results, wave)}".rstrip()
        return
    k, periods = origins.stationary_points(results)
    offered = np.flatnonzero(np.isfinite(periods[:, 0]))[:_MOST_PERIODS]
    yield "These thicknesses fix no period." + " The spacer's Fermi surface offers:" * bool(len(offered))
    for index in offered:
        yield f"  {_in_both(results, periods[index, 0])}  from {origins.named(k[index])}"


def _decay(results: Results) -> list[str]:
    decay, gap, top = (float(results[f"stack/barrier/{name}"]) for name in ("decay", "gap", "valence_top"))
    return _wrapped(
        f"The spacer insulates, so J has no period. Its gap is {RYDBERG_EV * gap:.1f} eV, with the Fermi level "
        f"{-RYDBERG_EV * top:.1f} eV up. Its waves decay by {10 * decay:.2f}/nm, so D²J falls by a factor of "
        f"{np.exp(2 * decay * spacing(results)):.1f} with each plane."
    )


def _fit(table: Table, labels: list[str]) -> list[str]:
    lines = []
    for label, cells in list(zip(labels, table.rows(), strict=True))[: _MOST_CASES // 2]:
        row = dict(zip(table.keys, cells, strict=True))
        doubt = "" if row["determined"] else " (not determined)"
        lines += _wrapped(f"Fit{f' for {label}' * bool(label)}: {fit_in_words(row)}{doubt}")
    return [*lines, *_wrapped(" ".join(table.notes), lines=_FIT_LINES, indent="  ")]


def _of_several(cases: list[tuple[str, Results]], options: Options, most: int) -> list[str]:
    lines = ["The strongest antiferromagnetic peak, and the strongest period:"]
    for label, case in cases[:most]:
        curve = _Curve.of(case)
        peak = "no peak"
        if len(found := curve.peaks):
            index = found[curve.coupling[found].argmax()]
            peak = f"{curve.coupling[index]:.3g} mJ/m² at {curve.nanometres[index]:.2f} nm"
        wave = next(iter(waves(case, options)), None)
        period = f"{wave.period * spacing(case) / 10:.2f} nm" if wave else "–"
        lines.append(f"  {label[-42:]:<42} {peak:>25}  {period:>7}")
    return lines + [f"  and {_so_many_more(len(cases) - most, 'case')}"] * (len(cases) > most)


def _first_table(table: Table) -> list[str]:
    """As many of its first rows and columns as fit."""
    for count in range(len(table.columns), 0, -1):
        lines = as_grid(replace(table, columns=table.columns[:count]), _MOST_ROWS)
        if max(map(len, lines)) <= WIDTH:
            break
    left_out = {"row": len(table.rows()) - _MOST_ROWS, "column": len(table.columns) - count}
    more = " and ".join(_so_many_more(number, thing) for thing, number in left_out.items() if number > 0)
    return [table.title, *lines, *[f"and {more}: --table {table.name}"] * bool(more)]


def _so_many_more(number: int, thing: str) -> str:
    return f"{number} more {thing}{'s' * (number > 1)}"


def _trust(cases: list[Results], files: list[Results]) -> str:
    largest = max(float(_Curve.of(case).error.max()) for case in cases)
    numerical = (
        f"The numerical error is below {largest:.2g} mJ/m²." if np.isfinite(largest) else "J has no error estimate."
    )
    if not all(case.get("coupling/converged", True) for case in cases):
        numerical = f"NOT CONVERGED. {numerical}"
    caveats = []
    for case in (file.cases[0][1] for file in files):
        sample = Sample.of(case)
        caveats += (
            [_OF_BARRIER] if barrier.is_barrier(case) else [_OF_MODEL.get(sample.kind, ""), *sample.idealisations]
        )
    return " ".join([f"Trust: {numerical}", *dict.fromkeys(caveats)])


def _warnings(warnings: list[str]) -> Iterator[str]:
    for warning in warnings[:_MOST_WARNINGS]:
        yield from _wrapped(f"Warning: {warning}", _WARNING_LINES)
    if len(warnings) > _MOST_WARNINGS:
        yield f"And {_so_many_more(len(warnings) - _MOST_WARNINGS, 'warning')}, which --all prints."


def _more(tables: list[Table]) -> str:
    return f"More with --all, or --table: {', '.join(table.name for table in tables)}"
