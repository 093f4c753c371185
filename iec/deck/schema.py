"""One calculation's tables together, and the checks that span several of them."""

from typing import Annotated, Any, TypeVar, get_args

from iec.deck import limits, values
from iec.deck.parameters import SHIPPED
from iec.deck.section import BadKey, Section
from iec.deck.system import ConditionsTable, ModelTable, StackTable
from iec.deck.tasks import (
    AsymptoticsTable,
    BandsTable,
    CouplingTable,
    ReflectionTable,
    SpectralTable,
    TaskTable,
)
from iec.deck.values import field

S = TypeVar("S", bound=Section)


class Case(Section):
    """A deck without its sweep."""

    title: Annotated[str, field(values.text)] = ""
    model: ModelTable
    stack: StackTable | None = None
    conditions: ConditionsTable = {}  # type: ignore[assignment]
    coupling: CouplingTable | None = None
    asymptotics: AsymptoticsTable | None = None
    spectral: SpectralTable | None = None
    reflection: ReflectionTable | None = None
    bands: BandsTable | None = None

    @property
    def layered(self) -> StackTable:
        """The stack, for a task that cannot do without one."""
        if self.stack is None:
            raise BadKey(
                "stack", None, "It is missing. Add a [stack] table; `iec example` lists models to copy."
            )
        return self.stack

    @property
    def lattice(self) -> str:
        return self.layered.lattice

    @property
    def tasks(self) -> dict[str, TaskTable]:
        return {name: table for name, table in self if isinstance(table, TaskTable)}


TABLES: dict[str, type[Section]] = {
    name: kind
    for name, info in Case.model_fields.items()
    for kind in (info.annotation, *get_args(info.annotation))
    if isinstance(kind, type) and issubclass(kind, Section)
}


def homes(key: str) -> list[str]:
    """The tables that have this key."""
    return [name for name, table in TABLES.items() if key in table.model_fields]


def check_placement(tables: dict[str, Any]) -> None:
    """Refuse a known key under the wrong table, and say where it belongs."""
    levels = [((), Case, tables)]
    levels += [
        ((name,), TABLES[values.fold(name)], tables[name]) for name in tables if values.fold(name) in TABLES
    ]  # type: ignore[misc]
    for prefix, schema, table in levels:
        for key, value in table.items() if isinstance(table, dict) else ():
            if (name := values.fold(key)) in schema.model_fields:
                continue
            if homes(name):
                where = " or ".join(f"[{home}]" for home in homes(name))
                raise BadKey((*prefix, key), value, f"That key is under the wrong table. Move it to {where}.")
            if name == "title":
                raise BadKey((*prefix, key), value, "Move the title above the first table.")


def resolve(case: Case) -> Case:
    """Check the tables against each other, and fill in the defaults that depend on other keys."""
    case = _with_slater_koster_defaults(case)
    if case.stack:
        case = _updated(case, stack=_updated(case.stack, right=case.stack.right or case.stack.left))
    if not case.tasks:
        known = ", ".join(f"[{name}]" for name, table in TABLES.items() if issubclass(table, TaskTable))
        raise BadKey("coupling", None, f"The deck asks for nothing. Add a task, which may be empty: {known}.")
    case = _updated(case, **{name: task.resolved() for name, task in case.tasks.items()})
    for name, task in case.tasks.items():
        task.check(case)
        if task.size(case) > limits.OUTPUT_VALUES:
            cure = (
                f"That is {task.size(case):.1e} numbers to hold, and the limit is {limits.OUTPUT_VALUES:.0e}."
            )
            raise BadKey(name, task.as_toml(), f"{cure} Use a coarser mesh or shorter ranges.")
    return case


def _updated(table: S, **changes: Any) -> S:
    return table.model_copy(update=changes)


def _with_slater_koster_defaults(case: Case) -> Case:
    model, stack = case.model, case.layered
    if model.parameters is None:
        cure = f"It is missing. Name a set ({', '.join(SHIPPED)}), or give a file or an inline table."
        raise BadKey("model.parameters", None, cure)
    known, moments = model.parameters.materials, model.moments or {}
    named = [(name, f"stack.{key}") for material, key in stack.materials.items() for name, _ in material]
    for name, key in named + [(name, "model.moments") for name in moments]:
        if name not in known:
            raise BadKey(key, name, f"The parameter set has no such material. It has: {', '.join(known)}.")
    for name, key in named:
        if known[name].lattice != stack.lattice:
            cure = f"Its table is for {known[name].lattice}, but stack.lattice is {stack.lattice}."
            raise BadKey(key, name, f"{cure} Change the lattice, or use materials tabulated on it.")
    for name in moments:
        if known[name].electrons is None or known[name].table(name).orbitals < 9:
            raise BadKey("model.moments", name, "Its table needs d levels to split, and electrons to count.")
    for name, _ in stack.spacer:
        if known[name].table(name, moments.get(name)).magnetic:
            raise BadKey("stack.spacer", name, "That material is magnetic. Use a non-magnetic spacer.")
    constant = stack.lattice_constant or model.parameters.lattice_constant(stack.spacer[0][0])
    if constant is None:
        raise BadKey(
            "stack.lattice_constant", None, "It is missing, and the parameters have none. Give it in Å."
        )
    rule = model.interface_hopping or model.parameters.header.interface_hopping or "geometric"
    return _updated(
        case, model=_updated(model, interface_hopping=rule), stack=_updated(stack, lattice_constant=constant)
    )
