"""Runs every task of every case of a deck, and gathers the results."""

import importlib
import json
import logging
import platform
import sys
from collections.abc import Hashable
from operator import attrgetter
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from iec.deck.edits import Axis
from iec.deck.load import Deck, case_text
from iec.deck.schema import Case
from iec.errors import unsolvable
from iec.parallel.team import Team
from iec.results.data import Results, Variable, Variables, variable
from iec.tasks.record import record
from iec.tasks.system import System
from iec.version import __version__

log = logging.getLogger("iec")

_STACKED = ("J", "error", "J1", "J2", "J2_error", "energy", "energy_error")


class _Warnings(logging.Handler):
    def __init__(self) -> None:
        super().__init__(logging.WARNING)
        self.messages: list[str] = []

    def emit(self, record: logging.LogRecord) -> None:
        self.messages.append(record.getMessage())
        if len(log.handlers) == 1 and not logging.getLogger().handlers and logging.lastResort:
            logging.lastResort.handle(record)  # which this handler's presence would otherwise silence


def run(deck: Deck, team: Team) -> Results:
    warnings = _Warnings()
    log.addHandler(warnings)
    memory: dict[Hashable, Any] = {}
    cases = []
    try:
        with threadpool_limits(1):
            for number, case in enumerate(deck.cases, start=1):
                if deck.axes:
                    log.info(f"Case {number} of {len(deck.cases)}")
                cases.append(_run_case(System(case, team, memory)))
    except np.linalg.LinAlgError as error:
        raise unsolvable(error) from None
    finally:
        log.removeHandler(warnings)
    variables = _sweep(deck, cases) if deck.axes else cases[0]
    variables["deck"] = variable(deck.text, "", "1", "the deck, with its defaults filled in")
    libraries = {name: sys.modules[name].__version__ for name in ("numpy", "scipy", "llvmlite") if name in sys.modules}
    attributes = {
        "title": deck.title,
        "iec_version": __version__,
        "versions": json.dumps({"python": platform.python_version()} | libraries),
        "ranks": team.ranks.size,
        "threads": team.threads,
        "converged": all(entry.data.all() for path, entry in variables.items() if path.endswith("/converged")),
        "warnings": "\n".join(dict.fromkeys(warnings.messages)),
    }
    return Results(variables, attributes)


def _run_case(system: System) -> Variables:
    variables = {"deck": variable(case_text(system.case), "", "1", "the deck of this case alone")}
    for name, settings in system.case.tasks.items():
        task = importlib.import_module(f"iec.tasks.{name}")
        inputs = [name, settings, *(attrgetter(table)(system.case) for table in settings.needs)]
        found = system.shared(inputs, lambda: task.run(system, settings))  # noqa: B023
        variables |= {f"{name}/{path}": entry for path, entry in found.items()}
    return variables | record(system)


def _sweep(deck: Deck, cases: list[Variables]) -> Variables:
    """Every case whole, and the coupling once more with the swept keys as its leading axes."""
    variables = {f"cases/{n}/{path}": entry for n, case in enumerate(cases) for path, entry in case.items()}
    scales = {axis.key: _scale(deck, axis) for axis in deck.axes}
    variables |= {f"sweep/{key}": scale for key, scale in scales.items()}
    labels = ("coupling/N", "coupling/angle")
    if all(path in case and np.array_equal(case[path].data, cases[0][path].data) for case in cases for path in labels):
        variables |= {path: cases[0][path] for path in labels}
        variables |= {f"coupling/{key}": scale for key, scale in scales.items()}
        for path in (f"coupling/{name}" for name in _STACKED if f"coupling/{name}" in cases[0]):
            first = cases[0][path]
            data = np.array([case[path].data for case in cases])
            data = data.reshape(*(len(axis.values) for axis in deck.axes), *first.data.shape)
            variables[path] = Variable(data, (*scales, *first.axes), first.units, first.description)
    return variables


def _scale(deck: Deck, axis: Axis) -> Variable:
    """An axis's values: numbers in the deck's units where they are numbers, and otherwise text."""
    stride = int(np.prod([len(later.values) for later in deck.axes[deck.axes.index(axis) + 1 :]]))
    pairs = zip(axis.values, deck.cases[::stride], strict=False)
    values = [_resolved(case, axis.key) if isinstance(value, str) else value for value, case in pairs]
    if not all(isinstance(value, int | float) for value in values):
        values = [value if isinstance(value, str) else json.dumps(value) for value in axis.values]
    units = {"temperature": "K", "lattice_constant": "Å", "tolerance": "Ry", "planes": "planes"}
    return Variable(np.array(values), (axis.key,), units.get(axis.key.split(".")[-1].lower(), "1"), "swept value")


def _resolved(case: Case, key: str) -> Any:
    value: Any = case
    for part in key.split("."):
        value = getattr(value, part.lower(), None)
    return value
