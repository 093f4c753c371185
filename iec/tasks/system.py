"""The system that a deck describes, built once and shared by its tasks."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, TypeVar

import numpy as np
import tomli_w

from iec.crystal.cell import Cell
from iec.deck.layers import Layer
from iec.deck.parameters import used_values
from iec.deck.schema import Case
from iec.green.bulk import Bulk
from iec.green.sites import Site, band_scales
from iec.green.stack import Side, Stack
from iec.models.material import Composition
from iec.models.slater_koster.filling import filled
from iec.models.slater_koster.model import SlaterKoster
from iec.parallel.team import Team
from iec.results.data import Variables, variable

T = TypeVar("T")


@dataclass
class System:
    """One case of a deck. All cases of a sweep have the same `memory`, and so share their common work."""

    case: Case
    team: Team = field(default_factory=Team)
    memory: dict[Hashable, Any] = field(default_factory=dict)

    def shared(self, key: Any, compute: Callable[[], T]) -> T:
        """What `compute` gives, or gave for an equal `key` in an earlier case."""
        if repr(key) not in self.memory:
            self.memory[repr(key)] = compute()
        return self.memory[repr(key)]

    @cached_property
    def model(self) -> SlaterKoster:
        settings, stack = self.case.model, self.case.layered
        assert settings.parameters is not None
        tables = {}
        for name in dict.fromkeys(name for material in stack.materials for name, _ in material):
            entry, moment = settings.parameters.materials[name], (settings.moments or {}).get(name)
            table = entry.table(name, moment)
            tables[name] = self.shared((name, entry, moment), lambda: filled(table))  # noqa: B023
        return SlaterKoster(stack.lattice, tables, stack.spacer, str(settings.interface_hopping))

    @cached_property
    def sites(self) -> dict[Composition, Site]:
        return {material: self.model.atom(material) for material in self.case.layered.materials}

    @cached_property
    def stack(self) -> Stack:
        table = self.case.layered
        assert table.lattice_constant is not None
        scales = [band_scales(self.model.atom(material), self.model.hopping) for material in table.materials]
        bandwidth, speed = np.max(scales, axis=0).tolist()
        return Stack(
            face=table.face,
            lattice_constant=table.lattice_constant,
            hopping=self.model.hopping,
            left=self._side(table.left),
            spacer=self.sites[table.spacer],
            right=self._side(table.right or table.left),
            bandwidth=bandwidth,
            speed=speed,
        )

    @cached_property
    def bulks(self) -> list[Bulk]:
        """The crystal of each material."""
        cell, hopping = Cell.bravais(self.case.lattice), self.model.hopping
        atoms = map(self.model.atom, self.case.layered.materials)
        return [Bulk(cell, atom, lambda k, spin, a=atom: hopping.bloch(a.bonding[spin], k)) for atom in atoms]  # type: ignore[misc]

    def _side(self, layers: tuple[Layer, ...]) -> Side:
        planes = tuple(self.sites[layer.material] for layer in layers for _ in range(layer.planes or 0))
        return Side(self.sites[layers[0].material], planes)

    def variables(self) -> Variables:
        """The geometry, and the parameters actually used."""
        used = {name: used_values(table) for name, table in self.model.tables.items()}
        return {
            "parameters": variable(tomli_w.dumps(used), "", "Ry", "the model's parameters as used, in TOML"),
            "stack/area": variable(self.stack.area, "", "Å^2", "area per surface atom"),
            "stack/spacing": variable(self.stack.spacing, "", "Å", "distance between atomic planes"),
            "stack/plane_axes": variable(
                self.stack.face.axes, "axis xyz", "1", "orthonormal in-plane directions"
            ),
            "stack/reciprocal": variable(
                self.stack.face.reciprocal, "axis xyz", "2π/a", "basis of the k∥ lattice"
            ),
            "stack/rotations": variable(
                self.stack.face.rotations,
                "operation row xyz",
                "1",
                "with time reversal, the symmetries of k∥",
            ),
        }
