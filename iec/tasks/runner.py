"""Runs every task of every case of a deck, and gathers the results."""

import importlib
import itertools
import json
import logging
import platform
import sys
from collections.abc import Hashable
from operator import attrgetter
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from iec.deck.load import Deck, case_text
from iec.errors import unsolvable
from iec.parallel.team import Team
from iec.results.data import Results, Variables, variable
from iec.tasks.record import record
from iec.tasks.sweep import gather
from iec.tasks.system import System
from iec.version import __version__

log = logging.getLogger("iec")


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
        for message in itertools.chain(*team.ranks.exchange(warnings.messages)):
            if message not in warnings.messages:  # it arose in another rank's share of the work
                log.warning(message)
    except np.linalg.LinAlgError as error:
        raise unsolvable(error) from None
    finally:
        log.removeHandler(warnings)
    variables = gather(deck, cases) if deck.axes else cases[0]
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
