"""The answer on one screen: the stack, its peaks and periods, how far to trust them, and any warning."""

import textwrap
from collections.abc import Iterator

import numpy as np

from iec.analysis import barrier, origins
from iec.analysis.coupling import waves
from iec.analysis.formats import as_grid
from iec.analysis.labels import swept_values
from iec.analysis.lengths import per_area, spacing, thickness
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
_WARNING_LINES = 2
_OF_BARRIER = "The oxide is perfect. Real ones have vacancies, and were measured with the opposite sign."
_OF_MODEL = {
    "slater-koster": "Fitted tables give good periods, but rough strengths.",
    "lmto": "LMTO is for trends: its long periods can be a third too long.",
    "kkr": "KKR gives periods to about 6%.",
}


def summary(files: dict[str, Results], options: Options, tables: list[Table]) -> str:
    cases = [
        (", ".join([name] * (len(files) > 1) + swept_values(swept)), case)
        for name, file in files.items()
        for swept, case in file.cases
    ]
    first = next(iter(files.values()))
    sample = Sample.of(cases[0][1])
    parts = [_wrapped(first.title) * bool(first.title) + _wrapped(sample.description) if len(files) == 1 else []]
    coupled = [(label, case) for label, case in cases if "coupling/J" in case]
    if len(coupled) == 1 == len(cases):
        parts += _of_one(cases[0][1], options, tables)
    elif coupled:
        parts.append(_of_several(coupled, options))
    elif tables:
        parts.append(_first_table(next((table for table in tables if not table.long), tables[0])))
    if coupled:
        parts.append(_wrapped(_trust([case for _, case in coupled], sample)))
    warnings = list(dict.fromkeys(warning for file in files.values() for warning in file.warnings))
    parts.append([*_warnings(warnings), *_wrapped(_more(tables), lines=2)])
    return "\n\n".join("\n".join(part) for part in parts if part) + "\n"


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


def peaks(results: Results) -> Array:
    """Where J is antiferromagnetic beyond its error, and larger than at the thicknesses on either side."""
    coupling = results["coupling/J"]
    padded = np.pad(coupling, 1, constant_values=-np.inf)
    return np.flatnonzero((coupling > results["coupling/error"]) & (coupling > padded[:-2]) & (coupling >= padded[2:]))


def _whole_error(results: Results) -> Array:
    return results["coupling/error"] + np.nan_to_num(results.get("coupling/setup_error", 0.0))


def _of_one(results: Results, options: Options, tables: list[Table]) -> list[list[str]]:
    periods = _decay(results) if barrier.is_barrier(results) else list(_periods(results, options))
    fit = next((table for table in tables if table.name == "fit"), None)
    return [list(_peaks(results)), periods, *([_fit(fit)] if fit else [])]


def _peaks(results: Results) -> Iterator[str]:
    planes = results["coupling/N"]
    nanometres = thickness(results, planes) / 10
    coupling, error = (per_area(results) * values for values in (results["coupling/J"], _whole_error(results)))
    found = peaks(results)
    if not len(found):
        index = int(np.abs(coupling).argmax())
        strongest = f"The strongest J is {coupling[index]:.3g} mJ/m², at {nanometres[index]:.2f} nm."
        yield from _wrapped(f"No thickness is antiferromagnetic beyond its error. {strongest}")
        return
    more = f", the first {_MOST_PEAKS} of {len(found)}" if len(found) > _MOST_PEAKS else ""
    yield f"Antiferromagnetic peaks{more} (J1 is −J/2):"
    for index in found[:_MOST_PEAKS]:
        edge = "  at the end of the range" if index in (0, len(planes) - 1) and planes[index] > 1 else ""
        size = f"{coupling[index]:#.3g}".rstrip(".")
        where = f"{nanometres[index]:5.2f} nm  {planes[index]:5.3g} plane{'s' if planes[index] != 1 else ' '}"
        yield f"  {where}  J = {size:>7} ± {error[index]:<7.2g} mJ/m²{edge}"


def _in_both(results: Results, period: float) -> str:
    return f"{period * spacing(results) / 10:5.2f} nm  {period:5.2f} planes"


def _periods(results: Results, options: Options) -> Iterator[str]:
    found = [wave for wave in waves(origins.flat(results), options) if wave.harmonic == 1][:_MOST_PERIODS]
    if found:
        yield f"Periods{' of flat interfaces' * ('coupling/pinhole_share' in results)}, the strongest first:"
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


def _fit(table: Table) -> list[str]:
    row = dict(zip(table.keys, table.rows()[0], strict=True))

    def pair(name: str, unit: str = "") -> str:
        suffix = "_angstrom" if unit else ""
        error = row[f"{name}_error{suffix}"]
        return f"{name} {row[name + suffix]:.3g} ± {'∞' if error is None else format(error, '.2g')}{unit}"

    values = f"Fit: {pair('spread', ' Å')}, {pair('offset', ' Å')}, {pair('scale')}"
    return [*_wrapped(values), *_wrapped(" ".join(table.notes), indent="  ")]


def _of_several(cases: list[tuple[str, Results]], options: Options) -> list[str]:
    lines = ["The strongest antiferromagnetic peak, and the strongest period:"]
    for label, case in cases[:_MOST_CASES]:
        found = peaks(case)
        peak = "no peak"
        if len(found):
            index = found[case["coupling/J"][found].argmax()]
            where = thickness(case, case["coupling/N"])[index] / 10
            peak = f"{per_area(case) * case['coupling/J'][index]:.3g} mJ/m² at {where:.2f} nm"
        wave = next(iter(waves(origins.flat(case), options)), None)
        period = f"{wave.period * spacing(case) / 10:.2f} nm" if wave else "–"
        lines.append(f"  {label[-42:]:<42} {peak:>25}  {period:>7}")
    return lines + [f"  and {len(cases) - _MOST_CASES} more cases"] * (len(cases) > _MOST_CASES)


def _first_table(table: Table) -> list[str]:
    lines = as_grid(table, _MOST_ROWS)
    more = len(table.rows()) - _MOST_ROWS
    return [table.title, *lines, *[f"and {more} more rows: --table {table.name}"] * (more > 0)]


def _trust(cases: list[Results], sample: Sample) -> str:
    largest = max(float(np.max(per_area(case) * _whole_error(case))) for case in cases)
    numerical = (
        f"The numerical error is below {largest:.2g} mJ/m²." if np.isfinite(largest) else "J has no error estimate."
    )
    if not all(case.get("coupling/converged", True) for case in cases):
        numerical = f"NOT CONVERGED. {numerical}"
    caveats = [_OF_BARRIER] if barrier.is_barrier(cases[0]) else [_OF_MODEL.get(sample.kind, ""), *sample.idealisations]
    return " ".join([f"Trust: {numerical}", *caveats])


def _warnings(warnings: list[str]) -> Iterator[str]:
    for warning in warnings[:_MOST_WARNINGS]:
        yield from _wrapped(f"Warning: {warning}", _WARNING_LINES)
    if len(warnings) > _MOST_WARNINGS:
        yield f"And {len(warnings) - _MOST_WARNINGS} more warnings, which --all prints."


def _more(tables: list[Table]) -> str:
    return f"More with --all, or --table: {', '.join(table.name for table in tables)}"
