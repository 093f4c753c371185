"""The hard cases, each run once."""

import numpy as np

from iec.crystal.face import Face
from iec.crystal.mesh import midpoint_mesh
from scripts.benchmarks.timing import Lines, cold_and_warm, last_results, run

COLD = ("temperature=0", "spacer_planes={ from = 1, to = 80 }")
TOLERANCE = 5e-8
_MESHES = (96, 192, 384)


def cases() -> Lines:
    unit = cold_and_warm()[1].seconds
    run("disorder", repeats=1)
    lmto = ("disorder", "stack.spacer=Cu", "disorder={}")
    for label, settings in (
        ("(110) at 316 K", ("co_cu_001", "orientation=110")),
        (
            "CPA sweep over four concentrations, potentials included",
            ("disorder", 'sweep={ "stack.spacer.Ni" = [0.05, 0.15, 0.2, 0.25] }'),
        ),
        ("0 K to N = 80 at 0.05 µRy, LMTO", (*lmto, *COLD, f"tolerance={TOLERANCE}")),
        ("0 K to N = 80 at 0.05 µRy, Slater-Koster", ("co_cu_001", *COLD, f"tolerance={TOLERANCE}")),
    ):
        cost = run(*settings, repeats=1)
        points = sum(int(case["coupling/points"]) for _, case in last_results().cases)
        yield label, f"{cost.seconds / unit:.1f} × headline, {points:,} points, {cost.megabytes:.0f} MB"
    yield from _against_uniform(points)


def _against_uniform(points: int) -> Lines:
    """The true errors of uniform meshes at every pole, extrapolated as a power law to the same tolerance."""
    adaptive, face, errors = last_results(), Face("fcc", (0, 0, 1)), []
    for mesh in _MESHES:
        run("co_cu_001", *COLD, f"tolerance={TOLERANCE}", f"coupling.mesh={mesh}", repeats=1)
        errors.append(np.abs(last_results()["coupling/J"] - adaptive["coupling/J"]).max())
    power, offset = np.polyfit(np.log(_MESHES), np.log(errors), 1)
    needed = round(np.exp((np.log(TOLERANCE) - offset) / power))
    uniform = int(adaptive["coupling/poles"]) * len(midpoint_mesh(face, needed, face.zone_group))
    yield f"  errors of uniform meshes {_MESHES}", ", ".join(f"{1e6 * error:.2f}" for error in errors) + " µRy"
    yield f"  points of the extrapolated {needed}² mesh / ours (target: 5)", f"{uniform / points:.1f}"
