"""The part of a deck that its tasks work on."""

from typing import Annotated

from iec.deck import values
from iec.deck.disorder import DisorderTable
from iec.deck.layout import Layout, layout_of
from iec.deck.section import BadKey, Section
from iec.deck.system import ConditionsTable, CrystalTable, ModelTable, StackTable
from iec.deck.values import field


class Setting(Section):
    """A case without its tasks."""

    title: Annotated[str, field(values.text)] = ""
    model: ModelTable
    stack: StackTable | None = None
    crystal: CrystalTable | None = None
    conditions: ConditionsTable = {}  # type: ignore[assignment]
    disorder: DisorderTable = {}  # type: ignore[assignment]

    @property
    def layered(self) -> StackTable:
        """The stack, for a task that cannot do without one."""
        if self.stack is None:
            raise BadKey("stack", None, "It is missing, and a task needs it. `iec example` lists decks to copy.")
        return self.stack

    @property
    def layout(self) -> Layout:
        """The stack as built. Equal stacks give one object. It is no field, because cases are pickled and keyed."""
        return layout_of(self.model, self.layered)

    @property
    def equal_sides(self) -> bool:
        left, right = self.disorder.profiles
        return self.layout.left == self.layout.right and left == right

    @property
    def free_planes(self) -> int:
        """How many are self-consistent on each side of an interface. Every mixed plane is."""
        return max(self.model.interface_planes or 0, *map(len, self.disorder.profiles))

    @property
    def thinnest(self) -> int:
        """An upper bound on `Stack.thinnest`, known before any model is built."""
        near = self.model.interface_planes if self.model.interface_potentials == "supercell" else 0
        if len(self.layered.spacer) > 1 and self.disorder.alloy == "cpa":
            near = self.disorder.resolved_planes
        if self.model.relaxes:
            near = self.free_planes
        layout = self.layout
        sides = zip(layout.cap_depths, self.disorder.profiles, strict=True)
        return layout.reach + sum(max(cap, near or 0, len(profile)) for cap, profile in sides)
