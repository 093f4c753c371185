"""ln|det M(θ) / det M(0)| on batches of k∥, each thickness by its cheapest route."""

import enum
import functools
from dataclasses import dataclass
from typing import Any

import numpy as np

from iec.green.matrix import LayerMatrix, RecordedMatrix
from iec.green.stack import Stack
from iec.green.surface import lead_end, set_lead_end
from iec.green.transfer import Window
from iec.kernels import plain
from iec.kernels.executable import DOUBLE, FOR_SINGLE, SINGLE, Executable
from iec.physics.cleavage import on_bulk, whole_ratios
from iec.physics.closed_form import mode_ratios
from iec.units import Array

LONGEST_STRIDE = 3000  # planes: crossing this many one by one costs about as much as solving for the modes
_BATCH = 256  # points with blocks of 18×18, which take about 10 ms. That hides what Python adds to a call
_MOST_VALUES = 2**17  # in the ratios of a batch, so that the thirty or so of a large lot fit in 40 MB
_FEWEST = 8  # points, which fill the lanes


class Digits(enum.IntEnum):
    """The precision of a computation, the cheapest first.

    An error in the spacer's wave vector adds up over its planes. So `MIXED` has the spacer's bulk alone in double.
    """

    SINGLE = 0
    MIXED = 1
    DOUBLE = 2


def plane_by_plane(thicknesses: Array) -> Array:
    """Which thicknesses to reach so. Fractional ones, and those far apart, take the closed form."""
    whole = thicknesses % 1 == 0
    whole[whole] = np.cumprod(np.diff(thicknesses[whole], prepend=0) <= LONGEST_STRIDE)
    return whole


@dataclass(eq=False)
class Ratios:
    """For rising `thicknesses`. The first θ is π, and the rest are `angles`."""

    stack: Stack
    thicknesses: Array
    angles: Array

    def __reduce__(self) -> tuple[Any, ...]:
        """Another rank records its own programs."""
        return Ratios, (self.stack, self.thicknesses, self.angles)

    @functools.cached_property
    def stepped(self) -> Array:
        return plane_by_plane(self.thicknesses) | (self.thicknesses < self.stack.thinnest)

    @property
    def batch(self) -> int:
        """How many points to give at a time. The closed form holds all of them in memory at once."""
        width = self.stack.reach * self.stack.orbitals
        quick = np.clip(_BATCH * (18 / width) ** 2, 32, 8 * _BATCH) if self.stepped.all() else self.stack.batch_size / 2
        return int(max(_FEWEST, min(quick, _MOST_VALUES / (len(self.thicknesses) * (1 + len(self.angles))))))

    def __call__(self, z: complex, k: Array, cutoff: float = 0.0, digits: Digits = Digits.DOUBLE) -> Array:
        """As [k, N, θ], to within `cutoff` and the rounding."""
        ratios = np.empty((len(k), len(self.thicknesses), 1 + len(self.angles)))
        if self.stepped.any():
            ratios[:, self.stepped] = self._compiled(z, np.ascontiguousarray(k, dtype=float), cutoff, digits)
        if not self.stepped.all():
            m = LayerMatrix(self.stack, z, k)
            thinnest = self.stack.thinnest
            sides = [self.stack.rights[(thinnest + phase) % self.stack.period] for phase in range(self.stack.period)]
            rights = [on_bulk(m, side) for side in sides]
            steps = self.thicknesses[~self.stepped] - thinnest
            ratios[:, ~self.stepped] = mode_ratios(m, on_bulk(m, self.stack.left), rights, steps, self.angles, cutoff)
        return ratios

    def _compiled(self, z: complex, k: Array, cutoff: float, digits: Digits) -> Array:
        """A point that single precision leaves in doubt goes on to double, and from there to LAPACK."""
        if digits == Digits.MIXED:
            of_spacer, program = self._mixed_programs
            ends, doubts = zip(*(lead.run([k], z, FOR_SINGLE) for lead in of_spacer), strict=True)
            ratios, doubtful = program.run([k, *ends], z, SINGLE, cutoff)
            doubtful = np.unique(np.concatenate([doubtful, *doubts]))
        else:
            ratios, doubtful = self._program.run([k], z, SINGLE if digits == Digits.SINGLE else DOUBLE, cutoff)
        if doubtful.size and digits == Digits.DOUBLE:
            ratios[doubtful] = self._whole(LayerMatrix(self.stack, z, k[doubtful], plain))
        elif doubtful.size:
            ratios[doubtful] = self._compiled(z, k[doubtful], cutoff, Digits.DOUBLE)
        return ratios.real

    def _whole(self, m: LayerMatrix) -> Any:
        return whole_ratios(m, self.thicknesses[self.stepped], self.angles)

    @functools.cached_property
    def _program(self) -> Executable:
        return Executable(self._whole(RecordedMatrix(self.stack)))

    @functools.cached_property
    def _mixed_programs(self) -> tuple[list[Executable], Executable]:
        """Those that find the ends of the spacer's bulk, and the one that is given them."""
        m = RecordedMatrix(self.stack)
        of_spacer = []
        for lead in dict.fromkeys(Window(m, 0).leads):
            end: Any = lead_end(RecordedMatrix(self.stack), lead, 0).matrix
            of_spacer.append(Executable(end))
            given: Any = m.program.read(*end.shape)
            set_lead_end(m, lead, 0, given)
        return of_spacer, Executable(self._whole(m))
