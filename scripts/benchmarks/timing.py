"""Timing whole commands."""

import functools
import os
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import iec
from iec.deck.examples import example

Lines = Iterator[tuple[str, str]]
_SCRATCH = tempfile.TemporaryDirectory()
SCRATCH = Path(_SCRATCH.name)
CACHE = SCRATCH / "cache"
RESULTS = SCRATCH / "results.h5"
os.environ["IEC_CACHE_DIR"] = str(CACHE)
# A warm cache includes Python's own bytecode.
ENVIRONMENT = os.environ | {"PYTHONDONTWRITEBYTECODE": ""}


@dataclass(frozen=True, order=True)
class Cost:
    seconds: float
    megabytes: float


def command(*words: object, launcher: tuple[object, ...] = (), source: Path | None = None) -> Cost:
    """With the program as it is, or with that in the folder `source`."""
    start = time.perf_counter()
    arguments = [*map(str, launcher), sys.executable, "-P", "-m", "iec", *map(str, words)]
    quiet = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.DEVNULL)
    environment = ENVIRONMENT | ({"PYTHONPATH": str(source)} if source else {})
    process = subprocess.Popen(arguments, env=environment, **quiet)  # type: ignore[call-overload]
    _, status, usage = os.wait4(process.pid, 0)
    if status:
        raise RuntimeError(f"{' '.join(arguments)} failed.")
    return Cost(time.perf_counter() - start, usage.ru_maxrss / 1024)


def run(deck: str, *settings: str, repeats: int = 3, potentials: bool = True, threads: int = 1, **how: Any) -> Cost:
    """The best of several runs of a shipped deck, or of a deck's text. Without `potentials`, none are cached."""
    path = SCRATCH / "deck.toml"
    path.write_text(deck if "\n" in deck else example(deck).read_text("utf-8"), "utf-8")
    costs = []
    for _ in range(repeats):
        for cached in () if potentials else CACHE.glob("potentials-*"):
            cached.unlink()
        options = [word for setting in settings for word in ("--set", setting)]
        costs.append(command("run", path, "-o", RESULTS, "--force", "--threads", threads, *options, **how))
    return min(costs)


def on_ranks(count: int) -> tuple[object, ...]:
    return Path(sys.executable).parent / "mpiexec", "-n", count


def last_results() -> iec.Results:
    return iec.open_results(RESULTS)


@functools.cache
def cold_and_warm() -> tuple[Cost, Cost]:
    """The headline deck with an empty cache, and then with a full one."""
    shutil.rmtree(CACHE, ignore_errors=True)
    return run("co_cu_001", repeats=1), run("co_cu_001", repeats=5)


def best_time(action: Callable[[], object], repeats: int) -> float:
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        action()
        times.append(time.perf_counter() - start)
    return min(times)
