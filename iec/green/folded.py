"""A crystal's bands as a larger cell shows them."""

from dataclasses import dataclass, replace

import numpy as np

from iec.crystal.reduction import Reduction
from iec.green.bulk import Bulk
from iec.units import Array


@dataclass(frozen=True, eq=False)
class FoldedBulk(Bulk):
    """The primitive crystal, whose bands at each k are those at k + G for all the `folds` G."""

    folds: Array

    def bands(self, k: Array, spin: int) -> Array:
        unfolded = [Bulk.bands(self, k + fold, spin) for fold in self.folds]
        return np.sort(np.concatenate(unfolded, axis=1), axis=1)


def folded(bulk: Bulk, reduction: Reduction, name: str) -> FoldedBulk:
    """The `bulk` of a primitive cell, with the bands and the `name` of the cell as written."""
    cell = replace(bulk.cell, superlattice=reduction.multiples @ bulk.cell.vectors)
    return FoldedBulk(cell, replace(bulk.atom, name=name), bulk.coupling, reduction.folds, contour=bulk.contour)
