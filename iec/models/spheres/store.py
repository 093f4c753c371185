"""Converged potentials, looked up by their inputs before they are computed."""

import io
import logging
from dataclasses import astuple, dataclass, field

import numpy as np

from iec.files import read_cached, source_digest, write_cached
from iec.models.spheres.problem import Potentials, Problem
from iec.models.spheres.scf import converge
from iec.parallel.team import Team

log = logging.getLogger("iec")


@dataclass
class Store:
    """`known` holds, by key, the potentials that a results file gave."""

    team: Team
    iterations: int
    known: dict[str, Potentials]
    source: str | None = None  # that file
    used: dict[Problem, Potentials] = field(default_factory=dict)

    def potentials(self, problem: Problem) -> Potentials:
        if problem not in self.used:
            key = ("potentials", problem.key, self.iterations, self.source)
            self.used[problem] = self.known.get(problem.key) or self.team.once(key, lambda: self._obtained(problem))
        return self.used[problem]

    def _obtained(self, problem: Problem) -> Potentials:
        if self.source:
            log.warning(
                f"{self.source} has no potentials of {problem.name} for these inputs and this version of the "
                "method, so they are computed."
            )
        return self._cached(problem) or self._converged(problem)

    def _cached(self, problem: Problem) -> Potentials | None:
        if kept := self.team.restore(f"converged potentials {problem.key}"):
            found = Potentials(*kept)
        elif content := read_cached(_file_name(problem)):
            found = Potentials(**np.load(io.BytesIO(content)))
        else:
            return None
        # A run must end the same way whatever an earlier one, with a higher cap, has left behind.
        return found if found.iterations <= self.iterations else None

    def _converged(self, problem: Problem) -> Potentials:
        found = converge(problem, self.iterations, self.team)
        log.info(f"The potentials of {problem.name} converged in {found.iterations} iterations")
        content = io.BytesIO()
        np.savez(content, **vars(found))
        write_cached(_file_name(problem), content.getvalue())
        self.team.keep(f"converged potentials {problem.key}", astuple(found))  # the cache may not be writable
        return found


def _file_name(problem: Problem) -> str:
    return f"potentials-{problem.key}-{source_digest()}-{np.__version__}.npz"
