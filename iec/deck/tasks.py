"""The tables that each switch on a task."""

from typing import TYPE_CHECKING, Annotated, ClassVar

from iec.deck import limits, values
from iec.deck.section import BadKey, Section
from iec.deck.values import Span, field, written

if TYPE_CHECKING:
    from iec.deck.schema import Case


class TaskTable(Section):
    """A task's settings. `needs` names the tables, and keys of others, that its result depends on."""

    needs: ClassVar[tuple[str, ...]] = ("model", "stack")

    def check(self, case: "Case") -> None:
        """Raise `BadKey`, counted from the top of the deck, if these settings do not suit the rest."""

    def size(self, case: "Case") -> int:
        """About how many numbers the task holds."""
        return 0


class CouplingTable(TaskTable):
    needs: ClassVar[tuple[str, ...]] = ("model", "stack", "conditions")

    tolerance: Annotated[float, field(values.number("energy", 1e-11, 1))] = 1e-7
    angles: Annotated[Span, field(values.span("angle", -360, 360, rising=False)), written(Span.as_toml)] = 180  # type: ignore[assignment]
    mesh: Annotated[int, field(values.integer(1, limits.MESH))] | None = None
    matsubara: Annotated[int, field(values.integer(1, limits.RANGE_LENGTH))] | None = None
    symmetry: Annotated[bool, field(values.flag)] = True
    max_points: Annotated[int, field(values.integer(1, 10**12))] = 20_000_000

    def check(self, case: "Case") -> None:
        if self.matsubara and case.conditions.temperature == 0:
            cure = "There are no Matsubara terms at 0 K. Set conditions.temperature, or delete this key."
            raise BadKey("coupling.matsubara", self.matsubara, cure)

    def size(self, case: "Case") -> int:
        outputs = len(case.layered.spacer_planes) * (1 + len(self.angles))
        points = self.mesh**2 // 4 if self.mesh else 6000
        return outputs * points * (1 if self.symmetry else 4)
