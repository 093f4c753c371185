"""Two ranks and two threads against one, and an estimate for many ranks from a trace of one."""

import logging
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np

import iec
from iec.deck.examples import example
from iec.kernels import native
from iec.kernels.executable import MACHINES
from scripts.benchmarks.replay import enlarged, replayed
from scripts.benchmarks.timing import SCRATCH, Lines, cold_and_warm, command, last_results, on_ranks, run
from scripts.benchmarks.trace import Trace, traced

JOB = {"temperature": 0, "tolerance": 1e-7}  # about 20 s
LARGE_JOB = {"temperature": 0, "tolerance": 1e-8}  # about four minutes
_SETTINGS = [f"{key}={value}" for key, value in JOB.items()]
_SWEEP = 'sweep={ "conditions.temperature" = [100, 200, 300, 400], "disorder.roughness" = [0, 0.1] }'
_LARGER = 60
_COPIES = 6  # A job so much larger has about this many times the lots, since its lots grow too


def _side_by_side() -> float:
    """The mean time of two independent runs at once, which no program can better on this machine."""

    def one(number: int) -> float:
        options = [word for setting in _SETTINGS for word in ("--set", setting)]
        return command(
            "run", example("co_cu_001"), "-o", SCRATCH / f"{number}.h5", "--force", "--threads", 1, *options
        ).seconds

    with ThreadPoolExecutor(2) as pool:
        return float(np.mean(list(pool.map(one, range(2)))))


def _start_up(ranks: int) -> float:
    """What a trace does not see: starting Python and MPI, reading the deck, and writing."""
    whole = run("co_cu_001", "coupling.mesh=1", repeats=9, launcher=on_ranks(ranks) if ranks > 1 else ()).seconds
    logging.getLogger("iec").setLevel(logging.ERROR)  # such a mesh is warned of
    seen = min(trace.serial + trace.shared for trace in (_trace({"coupling.mesh": 1}) for _ in range(3)))
    return whole - seen


def _trace(overrides: dict[str, Any]) -> Trace:
    for kernel in MACHINES:
        native.preload(kernel)
    return traced(iec.load_deck(example("co_cu_001"), overrides=overrides))


def _efficiency(trace: Trace, ranks: int, alone: float, joined: float, **how: Any) -> float:
    return (alone + trace.serial + trace.shared) / (joined + replayed(trace, ranks, **how)) / ranks


def two_cores() -> Lines:
    cold_and_warm()
    ways: list[dict[str, Any]] = [{"launcher": on_ranks(2)}, {}, {"threads": 2}]
    times = np.array([[run("co_cu_001", *_SETTINGS, repeats=1, **how).seconds for how in ways] for _ in range(5)])
    one = times[:, 1]
    yield "One core", f"{np.median(one):.0f} s"
    for name, column in (("ranks", 0), ("threads", 2)):
        median, least, most = np.percentile(one / times[:, column], [50, 0, 100])
        yield f"Two {name}: median, least and most of five (target: 1.8)", f"{median:.2f}, {least:.2f}, {most:.2f}"
    yield "Two independent runs", f"{2 * np.median(one) / _side_by_side():.2f}"
    yield (
        "Two ranks, as the replay estimates them",
        f"{2 * _efficiency(_trace(JOB), 2, _start_up(1), _start_up(2)):.2f}",
    )
    for label, settings in (("one case", ["temperature=60"]), ("a sweep of eight", [_SWEEP])):
        run("co_cu_001", *settings, repeats=1)
        expected = last_results()
        run("co_cu_001", *settings, repeats=1, launcher=on_ranks(32))
        same = all(np.array_equal(last_results()[path], expected[path]) for path in ("coupling/J", "coupling/error"))
        yield f"32 ranks on these cores, {label}", "the same bits" if same else "DIFFERENT"


def cluster() -> Lines:
    cold_and_warm()
    start_up = _start_up(1), _start_up(2)
    trace = _trace(LARGE_JOB)
    items = sum(len(job.items) for job in trace.jobs)
    returned = sum(item.returned for job in trace.jobs for item in job.items)
    yield (
        "The trace: items; the leader's own work; results",
        f"{items:,} in {trace.shared:.0f} s; {trace.serial:.1f} s; {returned / 1e6:.0f} MB",
    )
    yield "Start-up and writing, alone and under MPI", "{:.2f} s, {:.2f} s".format(*start_up)
    minutes = enlarged(trace, 600)
    hours = enlarged(trace, _LARGER * 600, _COPIES)
    for label, job, ranks, how in (
        ("Ten core-minutes on 16 ranks", minutes, 16, {}),
        ("  on 64 (target: 90%)", minutes, 64, {}),
        ("  on 64, one of them a hundred times slower", minutes, 64, {"slowdown": {5: 100.0}}),
        ("  on 256", minutes, 256, {}),
        ("Ten core-hours on 1024 ranks, as one case (target: 70%)", hours, 1024, {}),
        (f"  as a sweep of {_LARGER} cases, which have 17 ranks each", minutes, 1024 // _LARGER, {}),
    ):
        yield f"{label}: estimate", f"{_efficiency(job, ranks, *start_up, **how):.0%}"
