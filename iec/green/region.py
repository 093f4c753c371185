"""The Green's function on each plane of a finite region, between two semi-infinite crystals.

One sweep from each side gives the ends A and B of the two half-stacks that stop on a window of planes. On that window

    g⁻¹ = A + B − M

since both ends hold the window's own block. So the cost grows only as the number of planes.
"""

import functools
import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from iec.green.matrix import LayerMatrix, RecordedMatrix
from iec.green.planes import Side, inverted, repeated
from iec.green.stack import Stack
from iec.green.surface import deposit, lead_end
from iec.kernels import plain
from iec.kernels.executable import Executable
from iec.units import Array


def diagonal_blocks(m: LayerMatrix, side: Side, spin: int) -> Any:
    """g on each of the side's planes, as [batch, plane × orbital, orbital]. Beyond them lies its `onward` crystal."""
    reach = m.stack.reach
    n = m.stack.orbitals
    count = len(side.planes)
    filling = reach * math.ceil(count / reach) - count
    planes = (*side.planes, *repeated(side.onward, filling))
    windows = [planes[first : first + reach] for first in range(0, count, reach)]

    from_left = [lead_end(m, side.lead, spin)]
    from_right = [lead_end(m, inverted(repeated(side.onward, len(side.onward), filling)), spin)]
    for window, opposite in zip(windows, windows[::-1], strict=True):
        from_left.append(deposit(m, from_left[-1], window))
        from_right.append(deposit(m, from_right[-1], inverted(opposite)))

    blocks = {}
    for number, window in enumerate(windows):
        ends = from_left[number + 1].matrix + m.mirror(from_right[len(windows) - number].matrix)
        g = m.algebra.inverse(ends - m.block(window, spin))
        for i in range(min(reach, count - number * reach)):
            blocks[(number * reach + i) * n, 0] = g[:, i * n : (i + 1) * n, i * n : (i + 1) * n]
    return m.algebra.assembled(count * n, n, blocks)


@dataclass(eq=False)
class Region:
    """The planes of the stack's left side, for so many `spins`."""

    stack: Stack
    spins: int

    def __reduce__(self) -> tuple[Any, ...]:
        """Another rank records its own program."""
        return Region, (self.stack, self.spins)

    def __call__(self, z: complex, k: Array) -> Array:
        """As [k, spin, plane, orbital, orbital]."""
        g, doubtful = self._program.run([np.ascontiguousarray(k)], z)
        if doubtful.size:
            g[doubtful] = self._of_all_spins(LayerMatrix(self.stack, z, k[doubtful], plain))
        return g.reshape(len(k), self.spins, -1, g.shape[-1], g.shape[-1])

    def _of_all_spins(self, m: LayerMatrix) -> Any:
        rows = len(self.stack.left.planes) * self.stack.orbitals
        blocks = {(spin * rows, 0): diagonal_blocks(m, self.stack.left, spin) for spin in range(self.spins)}
        return m.algebra.assembled(self.spins * rows, self.stack.orbitals, blocks)

    @functools.cached_property
    def _program(self) -> Executable:
        return Executable(self._of_all_spins(RecordedMatrix(self.stack)))
