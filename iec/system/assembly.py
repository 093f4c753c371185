"""From a deck's layout and a model to the stack that the physics works on."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import cast

import numpy as np

from iec.alloys.medium import Alloy
from iec.crystal.stacking import Stacking
from iec.crystal.stratum import Stratum
from iec.deck.disorder import Profile
from iec.deck.layout import BuiltLayer, Solid, solids_of
from iec.deck.schema import Case
from iec.green.bulk import Bulk, band_scales
from iec.green.sites import Species
from iec.green.stack import Stack
from iec.models.interfaces.junction import vacuum
from iec.models.model import Model
from iec.models.spheres.model import SphereModel
from iec.models.spheres.radial import Grid
from iec.system.sides import Occupancy, disordered, placed
from iec.units import BOHR

_WORK_FUNCTION = 0.35  # Ry, a typical one


@dataclass
class Assembly:
    """The model is asked about each solid once, and only when it is needed."""

    case: Case
    model: Model
    _bulks: dict[Solid, Bulk] = field(default_factory=dict, init=False)

    def bulk(self, solid: Solid) -> Bulk:
        """In its own axes and unit. An alloy's is its virtual crystal."""
        if solid not in self._bulks:
            self._bulks[solid] = self.model.bulk(*solid)
        return self._bulks[solid]

    @cached_property
    def sites(self) -> dict[Solid, Species | Alloy]:
        """What occupies each solid's planes. Vacuum has no bulk, and its level stands in until that is known."""
        coherent = self.case.disorder.alloy == "cpa"
        layout = self.case.layout
        sites = {
            solid: self.model.alloy(*solid) if coherent and len(solid[0]) > 1 else self.bulk(solid).site
            for solid in solids_of(layout)
        }
        for layer in (layer for layer in (layout.left[0], layout.right[0]) if layer.empty):
            model = cast(SphereModel, self.model)
            grid = Grid(layer.stratum.crystal.radius * layout.lattice_constant / BOHR)
            sites[layer.solid] = vacuum(model.method, model.problem_type, grid, _WORK_FUNCTION)
        return sites

    def stack(self, stacking: Stacking) -> Stack:
        """The deck's stack, on the planes of its layout or on a supercell of them."""
        layout = self.case.layout
        left_plan, right_plan = zip((layout.left, layout.right), self.case.disorder.profiles, strict=True)
        left = placed(self._occupancy(*left_plan), stacking, False, 0)
        rights = [left] if left_plan == right_plan else []
        for phase in range(len(rights), stacking.period):
            rights.append(placed(self._occupancy(*right_plan), stacking, True, phase))
        bandwidth, speed = np.max([self._scales(solid) for solid in solids_of(layout)], axis=0).tolist()
        return Stack(
            stacking=stacking,
            lattice_constant=layout.lattice_constant,
            hopping=self.model.hopping(stacking),
            left=left,
            rights=tuple(rights),
            bandwidth=bandwidth,
            speed=speed,
            alloy_mesh=self.case.disorder.mesh,
        )

    def _scales(self, solid: Solid) -> tuple[float, float]:
        """Its `band_scales`, in the unit of the stack."""
        site = self.sites[solid]
        bandwidth, speed = band_scales(site.bulk if isinstance(site, Alloy) and site.bulk else self.bulk(solid))
        return bandwidth, speed * solid[1].scale

    def alone(self, solid: Solid) -> Stack:
        """A stack that is this solid throughout, on the same net. An alloy is its virtual crystal."""
        layout = self.case.layout
        crystal = solid[1]
        layers = (Stratum(crystal, None, crystal.spacing),)
        stacking = Stacking(crystal, layers, layers, layout.stacking.sight)
        site = self.bulk(solid).site
        sides = tuple(placed(Occupancy(site, (), site), stacking, True, phase) for phase in range(stacking.period))
        bandwidth, speed = band_scales(self.bulk(solid))
        hopping = self.model.hopping(stacking)
        return Stack(stacking, layout.lattice_constant, hopping, sides[0], sides, bandwidth, speed * crystal.scale)

    def _occupancy(self, layers: tuple[BuiltLayer, ...], profile: Profile) -> Occupancy:
        settings = self.case.model
        layout = self.case.layout
        lead = layers[0].solid
        finite = [layer.solid for layer in layers for _ in range(layer.stratum.planes or 0)]
        spacer = layout.spacer.solid
        sharp = Occupancy(self.sites[lead], tuple(self.sites[solid] for solid in finite), self.sites[spacer])
        has_interface = {lead, *finite} != {spacer}
        if isinstance(self.model, SphereModel) and settings.interface_potentials == "supercell" and has_interface:
            near = settings.interface_planes or 0
            padded = [material for material, _ in (*[lead] * near, *finite, *[spacer] * near)]
            return sharp.with_own(self.model.relaxed(layout.face, padded, near))
        return disordered(sharp, profile, self.model, self.case.disorder)
