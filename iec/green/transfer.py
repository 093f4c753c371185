"""Waves in the spacer's bulk: how they move on from one window to another, and how a side reflects them.

A *window* is a reach of consecutive planes. A wave that decays in one direction is fixed by its amplitudes on any one.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from iec.green.matrix import LayerMatrix
from iec.green.planes import Planes, inverted, repeated
from iec.green.surface import lead_end
from iec.units import Array


@dataclass(frozen=True)
class Window:
    """The window that begins `first` planes after the left side's cap."""

    m: LayerMatrix
    first: int

    def _planes(self, start: int, count: int) -> Planes:
        return repeated(self.m.stack.left.onward, count, self.first + start)

    @cached_property
    def block(self) -> Array:
        """M on the window."""
        return self.m.block(self._planes(0, self.m.stack.reach), 0)

    @property
    def leads(self) -> tuple[Planes, Planes]:
        """The bulk that ends on the window from the left, and from the right as the inverted stack has it."""
        stack = self.m.stack
        return self._planes(stack.reach, stack.period), inverted(self._planes(0, stack.period))

    @cached_property
    def end(self) -> Array:
        """g⁻¹ on the window, if the bulk goes on for ever to its left and stops on its right."""
        return lead_end(self.m, self.leads[0], 0).matrix

    @cached_property
    def facing(self) -> Array:
        """The same if it goes on to the right."""
        return self.m.mirror(lead_end(self.m, self.leads[1], 0).matrix)

    def forward(self, count: int) -> Array:
        """The matrix that takes a wave that leaves to the right to the window `count` planes further on.

        With the rest of the bulk folded into that window, M ψ = 0 on the new planes gives their amplitudes.
        """
        algebra = self.m.algebra
        w = self.m.stack.reach * self.m.stack.orbitals
        new = count * self.m.stack.orbitals
        there = Window(self.m, self.first + count)
        beyond = algebra.assembled(w + new, w + new, {(new, new): there.facing - there.block})
        span = self.m.block(self._planes(0, self.m.stack.reach + count), 0) + beyond
        added = -algebra.solve(span[:, w:, w:], span[:, w:, :w])
        return algebra.assembled(w + new, w, {(0, 0): np.eye(w), (w, 0): added})[:, new:, :]

    def backward(self, count: int) -> Array:
        """The same for a wave that leaves to the left."""
        algebra = self.m.algebra
        w = self.m.stack.reach * self.m.stack.orbitals
        new = count * self.m.stack.orbitals
        there = Window(self.m, self.first - count)
        beyond = algebra.assembled(w + new, w + new, {(0, 0): there.end - there.block})
        span = self.m.block(self._planes(-count, self.m.stack.reach + count), 0) + beyond
        added = -algebra.solve(span[:, :new, :new], span[:, :new, new:])
        return algebra.assembled(w + new, w, {(0, 0): added, (new, 0): np.eye(w)})[:, :w, :]

    def off_left(self, end: Array) -> Array:
        """ρ_L, which turns a wave that arrives from the right into one that leaves, at a left side with this `end`."""
        return self.m.algebra.solve(end + (self.facing - self.block), self.end - end)

    def off_right(self, end: Array) -> Array:
        """ρ_R, for the `end` of a right side as the inverted stack has it."""
        side = self.m.mirror(end)
        return self.m.algebra.solve(side + (self.end - self.block), self.facing - side)
