"""The tables that describe the system: [model], [stack] and [conditions]."""

from typing import Annotated, Any

from iec.crystal.face import Face
from iec.deck import layers, limits, values
from iec.deck.layers import Layer
from iec.deck.parameters import ParameterSet, read_lattice, read_length, read_rule
from iec.deck.section import Section
from iec.deck.values import Span, field, written
from iec.models.material import Composition

Material = Annotated[Composition, field(layers.composition), written(layers.composition_as_toml)]
Side = Annotated[tuple[Layer, ...], field(layers.side), written(layers.side_as_toml)]
Thicknesses = Annotated[Span, field(values.span("", 1, limits.PLANES, 1)), written(Span.as_toml)]
Temperature = Annotated[float, field(values.number("temperature", 0, 1e5))]


def _moments(value: Any) -> dict[str, float]:
    if not isinstance(value, dict):
        raise ValueError("Give the moments in μB by material, as in { Co = 1.6 }.")
    return {layers.material_name(name): values.number("", 0, 10)(x) for name, x in value.items()}


class ModelTable(Section):
    kind: Annotated[str, field(values.choice("slater-koster"))] = "slater-koster"
    # `load` has already turned a name, a path or an inline table into the set itself.
    parameters: Annotated[ParameterSet, field(lambda x: x), written(ParameterSet.as_toml)] | None = None
    interface_hopping: Annotated[str, field(read_rule)] | None = None
    moments: Annotated[dict[str, float], field(_moments)] | None = None


class StackTable(Section):
    lattice: Annotated[str, field(read_lattice)]
    lattice_constant: Annotated[float, field(read_length)] | None = None
    orientation: Annotated[str, field(values.orientation)] = "001"
    left: Side
    right: Side | None = None
    spacer: Material
    spacer_planes: Thicknesses = {"from": 1, "to": 30}  # type: ignore[assignment]

    @property
    def face(self) -> Face:
        return Face(self.lattice, tuple(map(int, self.orientation)))

    @property
    def materials(self) -> dict[Composition, str]:
        """Each material, with the key that first names it."""
        found = {self.spacer: "spacer"}
        for key, side in (("left", self.left), ("right", self.right or ())):
            for layer in side:
                found.setdefault(layer.material, key)
        return found


class ConditionsTable(Section):
    temperature: Temperature = 0.0
