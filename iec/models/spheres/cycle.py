"""What every self-consistent iteration has: three stages, a cap, and a memory from which it resumes."""

import enum
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import astuple
from typing import Any, Generic, TypeVar

import numpy as np

from iec.errors import ConvergenceError
from iec.models.spheres.sphere import Sphere
from iec.models.spheres.steps import Stepper
from iec.parallel.team import Team
from iec.units import Array

Found = TypeVar("Found")


class Stage(enum.IntEnum):
    FIRST = 0
    WORKING = 1
    CORRECTED = 2


class Cycle(ABC, Generic[Found]):
    """`now` is a dataclass of where it stands, with the `iteration`. The stepper and the spheres remember the rest.

    `change` is what the last iteration asked of the state.
    """

    now: Any
    change: Array
    stepper: Stepper
    spheres: Sequence[Sphere]

    def begin(self) -> None:
        """Whatever a first state needs that a resumed one does not."""

    @abstractmethod
    def iterate(self) -> Found | None:
        """One iteration, and the potentials if they have converged."""

    @abstractmethod
    def failure(self) -> str:
        """What to tell a user once the cap is reached."""

    def converged(self, key: str, iterations: int, team: Team) -> Found:
        name = f"potentials {key} within {iterations} iterations"
        if kept := team.restore(name):
            self._recall(kept)
        else:
            self.begin()
        while (found := self.iterate()) is None:
            if self.now.iteration >= iterations:
                raise ConvergenceError(self.failure())
            team.keep(name, self._memory())
        return found

    def _memory(self) -> list[Array]:
        of_spheres = (array for sphere in self.spheres for array in sphere.memory)
        return [*map(np.asarray, astuple(self.now)), *self.stepper.memory, *of_spheres]

    def _recall(self, arrays: list[Array]) -> None:
        stored: Iterator[Any] = iter(arrays)
        self.now = type(self.now)(*(next(stored)[()] for _ in astuple(self.now)))
        self.stepper.memory = [next(stored) for _ in self.stepper.memory]
        for sphere in self.spheres:
            sphere.memory = [next(stored) for _ in sphere.memory]

    def unsettled(self, names: Sequence[str]) -> str:
        """What still changes most, given the spheres' `names`."""
        up, down = self.change[0].sum(axis=-1).T
        worst = names[int(np.argmax(np.abs(up) + np.abs(down)))]
        if (spin := np.abs(up - down).max()) > np.abs(up + down).max():
            return f"the moment of {worst} still changes by {spin:.1e} μB, so it may be near an instability"
        return f"the charge of {worst} still changes by {np.abs(self.change[0]).max():.1e} electrons"
