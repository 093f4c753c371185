"""The program beside its last release, deck by deck. This needs the git repository."""

import io
import subprocess
import tarfile
from pathlib import Path

from scripts.benchmarks.timing import SCRATCH, Lines, cold_and_warm, last_results, run

RELEASE = "bf35e3d"
_LMTO = ("disorder", "stack.spacer=Cu", "disorder={}")
DECKS = [
    ("co_cu_001.toml", ("co_cu_001",)),
    ("The same at 0 K (target: 5)", ("co_cu_001", "temperature=0")),
    ("(110)", ("co_cu_001", "orientation=110")),
    ("(111), 100 K", ("co_cu_001", "orientation='111'", "temperature=100")),
    ("Five angles", ("co_cu_001", "coupling.angles=[30, 60, 90, 120, 150]")),
    ("LMTO, 100 K", (*_LMTO, "temperature=100", "tolerance=1e-7")),
    ("disorder.toml, in the CPA", ("disorder",)),
    ("LMTO, 0 K", (*_LMTO, "temperature=0", "tolerance=2e-7")),
    ("The CPA, 0 K", ("disorder", "temperature=0", "tolerance=2e-7")),
]


def _unpacked() -> Path:
    root = Path(__file__).parents[2]
    archive = subprocess.run(["git", "archive", RELEASE, "iec"], cwd=root, check=True, capture_output=True).stdout
    with tarfile.open(fileobj=io.BytesIO(archive)) as files:
        files.extractall(SCRATCH / RELEASE, filter="data")
    return SCRATCH / RELEASE


def release() -> Lines:
    """Both have their kernels and potentials in the cache. The present program is timed before and after the other."""
    cold_and_warm()
    old = _unpacked()
    for source in (None, old):
        run("disorder", "coupling.mesh=1", repeats=1, source=source)
    for label, settings in DECKS:
        before = run(*settings, repeats=1).seconds
        theirs = run(*settings, repeats=1, source=old).seconds
        their_points = int(last_results()["coupling/points"])
        ours = (before + run(*settings, repeats=1).seconds) / 2
        points = f"{int(last_results()['coupling/points']):,} points against {their_points:,}"
        yield label, f"{theirs / ours:.1f} times as fast: {ours:.1f} s against {theirs:.1f} s, {points}"
