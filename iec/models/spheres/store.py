"""Converged potentials, looked up by their inputs before they are computed."""

import io
import logging
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Protocol, TypeVar

import numpy as np

from iec.files import read_cached, source_digest, write_cached
from iec.models.spheres.problem import Potentials, Problem
from iec.models.spheres.scf import converge
from iec.parallel.team import Team
from iec.units import Array

log = logging.getLogger("iec")

T = TypeVar("T", bound="Inputs")
Found = TypeVar("Found")


class Inputs(Protocol):
    """Of one self-consistent calculation. Its `key` is a hash of all that the solution depends on."""

    @property
    def key(self) -> str: ...

    @property
    def name(self) -> str: ...


@dataclass
class Store:
    """`known` holds, by key, the solutions that a results file gave, each as its arrays by name."""

    team: Team
    iterations: int
    known: dict[str, dict[str, Array]]
    source: str | None = None  # that file
    used: dict[Problem, Potentials] = field(default_factory=dict)

    def potentials(self, problem: Problem) -> Potentials:
        if problem not in self.used:
            self.used[problem] = self.solution(problem, Potentials, converge)
        return self.used[problem]

    def solution(self, inputs: T, kind: type[Found], converge: Callable[[T, int, Team], Found]) -> Found:
        """A dataclass of arrays of this `kind`, which has the `iterations` that it took to `converge`."""
        if inputs.key in self.known:
            return kind(**self.known[inputs.key])

        def obtained() -> Found:
            if self.source:
                log.warning(
                    f"{self.source} has no potentials of {inputs.name} for these inputs and this version of the "
                    "method, so they are computed."
                )
            return self._cached(inputs, kind) or self._kept(inputs, converge(inputs, self.iterations, self.team))

        return self.team.once(("potentials", inputs.key, self.iterations, self.source), obtained)

    def _cached(self, inputs: Inputs, kind: type[Found]) -> Found | None:
        if kept := self.team.restore(f"converged potentials {inputs.key}"):
            found = kind(*kept)
        elif content := read_cached(_file_name(inputs)):
            found = kind(**np.load(io.BytesIO(content)))
        else:
            return None
        # A run must end the same way whatever an earlier one, with a higher cap, has left behind.
        return found if vars(found)["iterations"] <= self.iterations else None

    def _kept(self, inputs: Inputs, found: Found) -> Found:
        arrays = vars(found)
        log.info(f"The potentials of {inputs.name} converged in {arrays['iterations']} iterations")
        content = io.BytesIO()
        np.savez(content, **arrays)
        write_cached(_file_name(inputs), content.getvalue())
        self.team.keep(f"converged potentials {inputs.key}", list(arrays.values()))  # the cache may not be writable
        return found


def _file_name(inputs: Inputs) -> str:
    return f"potentials-{inputs.key}-{source_digest()}-{np.__version__}.npz"
