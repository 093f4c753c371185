"""Warnings of what a task leaves out of the disorder in a deck."""

import logging
from collections.abc import Sequence

from iec.alloys.medium import Alloy
from iec.green.planes import Side
from iec.results.data import Variables, variable

log = logging.getLogger("iec")


def specular_only(task: str, sides: Sequence[Side]) -> Variables:
    """Whether waves that scatter off these sides meet an alloy in the CPA, with a warning if they do.

    The coherent potential gives the average amplitude, which keeps k∥. The average of its square needs the vertex too.
    """
    disordered = any(isinstance(site, Alloy) for side in sides for site in side.sites)
    if disordered:
        cure = " Only a conductance, over a mesh and between ordered leads, includes it." * (task == "transmission")
        log.warning(
            f"[{task}] meets an alloy or interdiffusion, and its results are the specular part only. "
            f"The diffuse part, which changes k∥, is left out, and may be the larger.{cure}"
        )
    return {"specular_only": variable(disordered, "", "1", "whether diffuse scattering exists, and is left out")}
