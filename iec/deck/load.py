"""From a deck's text to the calculations that it asks for, and back."""

import copy
import hashlib
import itertools
import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import tomli_w

from iec.deck import limits, values
from iec.deck.bond_range import range_warnings
from iec.deck.edits import Axis, assign, key_parts, sweep_axes
from iec.deck.fit import fit_warnings
from iec.deck.formulas import write_out
from iec.deck.idle import idle_keys
from iec.deck.parameters import SHIPPED, ParameterSet, parameter_set, shipped
from iec.deck.schema import Case, check_placement, resolve
from iec.deck.section import BadKey, refuse, validate
from iec.deck.slips import slip_warnings
from iec.deck.text import Source, read
from iec.errors import InputError, suggestion


@dataclass(frozen=True)
class Deck:
    """A valid deck. `text` is its TOML with the defaults filled in, which needs no other file.

    `warnings` name the keys that have no effect, and the layers that fit badly.
    """

    text: str
    axes: tuple[Axis, ...]
    cases: tuple[Case, ...]  # one for each combination of swept values, the last axis fastest
    warnings: tuple[str, ...] = ()

    @property
    def title(self) -> str:
        return self.cases[0].title

    @property
    def fingerprint(self) -> str:
        return hashlib.sha256(self.text.encode()).hexdigest()


def load(source: Source, overrides: Mapping[str, Any] | None = None) -> Deck:
    tables = source.tables()
    if overrides:
        source = replace(source, name=f"{source.name} with --set")
    try:
        for key, value in (overrides or {}).items():
            assign(tables, key, value)
        sweeps = [tables.pop(key) for key in list(tables) if values.fold(key) == "sweep"]
        axes = tuple(axis for sweep in sweeps for axis in sweep_axes(sweep, tables))
        _check_sweep(axes)
        sets: dict[str, ParameterSet] = {}
        combinations = itertools.product(*(axis.values for axis in axes))
        of_formulas: list[str] = []
        changes = (dict(zip((axis.key for axis in axes), chosen, strict=True)) for chosen in combinations)
        cases = [_case(tables, change, source, sets, of_formulas) for change in changes]
        resolved = tuple(resolve(_with_paths(case, source)) for case in cases)
    except BadKey as fault:
        raise refuse(fault, source) from None
    text = tomli_w.dumps(_swept_tables(tables, axes, cases[0], source, sets)) if axes else case_text(resolved[0])
    misfits = dict.fromkeys(line for case in resolved if case.stack for line in fit_warnings(case.model, case.stack))
    overruled = _overruled(overrides or {}, axes, tables)
    doubts = dict.fromkeys([*of_formulas, *(line for case in resolved for line in slip_warnings(case))])
    return Deck(text, axes, resolved, (*overruled, *idle_keys(resolved), *doubts, *misfits, *range_warnings(resolved)))


def _overruled(overrides: Mapping[str, Any], axes: tuple[Axis, ...], tables: dict[str, Any]) -> list[str]:
    """A warning for each override of a key that the sweep then sets again."""
    keys = [".".join(key_parts(key, tables)) for key in overrides]
    return [
        f"--set {key} has no effect, because [sweep] sets {axis.key}. Set sweep='{{}}' too, to drop the sweep."
        for key in keys
        for axis in axes
        if f"{values.fold(key)}.".startswith(f"{values.fold(axis.key)}.")
    ]


def case_text(case: Case) -> str:
    return tomli_w.dumps(case.as_toml())


def _with_paths(case: Case, source: Source) -> Case:
    if case.model.reuse is None:
        return case
    return case.updated(model=case.model.updated(reuse=str(source.folder / case.model.reuse.replace("\\", "/"))))


def _check_sweep(axes: tuple[Axis, ...]) -> None:
    keys = [values.fold(axis.key) for axis in axes]
    if len(set(keys)) < len(keys):
        raise BadKey("sweep", keys, "A key is swept twice. Keep one.")
    if (count := math.prod(len(axis.values) for axis in axes)) > limits.SWEEP_CASES:
        raise BadKey("sweep", keys, f"That is {count:,} cases, and the limit is {limits.SWEEP_CASES:,}. Split it.")


def _case(
    tables: dict[str, Any], changes: dict[str, Any], source: Source, sets: dict[str, ParameterSet], warnings: list[str]
) -> Case:
    tables = copy.deepcopy(tables)
    for key, value in sorted(changes.items(), key=lambda change: change[0].count(".")):  # a whole before its parts
        assign(tables, key, copy.deepcopy(value))
    check_placement(tables)
    of_set = None
    for model in (table for name, table in tables.items() if values.fold(name) == "model"):
        for key in (key for key in model if values.fold(key) == "parameters") if isinstance(model, dict) else ():
            model[key] = _parameters(model[key], source, sets)
            of_set = list(model[key].materials)
    warnings += write_out(tables, of_set)
    try:
        return validate(Case, tables, source)
    except InputError as error:
        if not changes:
            raise
        raise InputError(f"{error}\nThis is the case of [sweep] with {str(changes)[:200]}.") from None


def _parameters(value: Any, source: Source, sets: dict[str, ParameterSet]) -> ParameterSet:
    """The set that a name, a path or an inline table stands for. `sets` remembers the files read."""
    if isinstance(value, dict):
        return parameter_set(value, source, ("model", "parameters"))
    if not isinstance(value, str):
        raise BadKey("model.parameters", value, "Give a set's name, a file's path, or an inline table.")
    if values.fold(value) in SHIPPED:
        return shipped(values.fold(value))
    if value not in sets:
        path = source.folder / Path(value.replace("\\", "/"))
        try:
            file = read(path)
        except InputError as error:
            cure = "" if Path(value).suffix else f" It is not a shipped set either. {suggestion(value, SHIPPED)}"
            raise BadKey("model.parameters", value, f"{error}{cure}") from None
        sets[value] = parameter_set(file.tables(), file)
    return sets[value]


def _swept_tables(
    tables: dict[str, Any], axes: tuple[Axis, ...], first: Case, source: Source, sets: dict[str, ParameterSet]
) -> dict[str, Any]:
    """The first case and the sweep. Defaults that follow other keys stay open, since those may be swept."""
    filled = first.as_toml()
    for name, table in tables.items():
        for key, value in table.items() if isinstance(table, dict) else ():
            # A key swept in part stays as written: the first case alone may have lost a component.
            start = f"{values.fold(name)}.{values.fold(key)}."
            if any(values.fold(axis.key).startswith(start) for axis in axes) and start != "model.parameters.":
                filled[values.fold(name)][values.fold(key)] = value
    given = {values.fold(key) for name in tables if values.fold(name) == "stack" for key in tables[name]}
    if "right" not in given and any(values.fold(axis.key).startswith("stack.right.") for axis in axes):
        del filled["stack"]["right"]  # it starts from each case's own left side
    filled["sweep"] = {axis.key: list(axis.values) for axis in axes}
    for axis in (axis for axis in axes if values.fold(axis.key) == "model.parameters"):
        filled["sweep"][axis.key] = [_parameters(value, source, sets).as_toml() for value in axis.values]
    return filled
