"""`iec run` as a batch job: its files, its signals and its end."""

import contextlib
import glob
import logging
import signal
import sys
import time
import traceback
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

from iec.cli.output import reporting
from iec.errors import ConvergenceError, IecError, InputError
from iec.parallel.ranks import Ranks, connect, default_threads, launcher

if TYPE_CHECKING:
    from iec.deck.load import Deck
    from iec.parallel.checkpoint import Checkpoint, Entries
    from iec.parallel.team import Team

log = logging.getLogger("iec")

_SIGNALS = [getattr(signal, name) for name in ("SIGINT", "SIGTERM", "SIGUSR1") if hasattr(signal, name)]


@dataclass(frozen=True)
class Job:
    """The arguments of `iec run`."""

    deck: str
    output: Path
    settings: list[str]
    force: bool
    resume: bool
    interval: float
    max_time: float
    threads: int | None
    quiet: bool


def read_deck(name: str, settings: list[str], ranks: Ranks) -> "Deck":
    """Rank 0 alone reads the files, because only it has standard input."""
    from iec.deck.edits import parse_setting
    from iec.deck.load import load
    from iec.deck.text import read

    return ranks.on_root(lambda: load(read(None if name == "-" else Path(name)), dict(map(parse_setting, settings))))


def run(job: Job) -> None:
    start, caught = time.monotonic(), list[str]()
    for number in _SIGNALS:
        signal.signal(number, lambda number, _: _note_signal(caught, number))
    ranks = connect()
    with _ending_all_ranks(ranks), reporting(job.quiet) as progress:
        with _interruptible():
            deck = read_deck(job.deck, job.settings, ranks)
        from iec.parallel.checkpoint import Checkpoint
        from iec.parallel.team import Team

        checkpoint = Checkpoint(Path(f"{job.output}.checkpoint"), deck.fingerprint, job.interval)
        converged = ranks.on_root(lambda: _already_done(job, deck, checkpoint))
        if converged is None:
            checkpoint.entries = ranks.on_root(lambda: _prepare(job, checkpoint))
            threads = min(ranks.exchange(job.threads or default_threads()))
            team = Team(ranks, threads, checkpoint, start + job.max_time, progress, caught)
            converged = _compute(job, deck, team, checkpoint)
            log.info(f"Wrote {job.output} in {time.monotonic() - start:.1f} s")
    if not converged:
        raise ConvergenceError(f"Not converged. {job.output} holds the results, with the errors reached.")


def _note_signal(caught: list[str], number: int) -> None:
    """The first Ctrl-C stops at the next checkpoint; a second stops at once."""
    if number == signal.SIGINT and "SIGINT" in caught and not launcher():
        raise KeyboardInterrupt
    caught.append(signal.Signals(number).name)


@contextlib.contextmanager
def _interruptible() -> Iterator[None]:
    """While waiting for a deck on a terminal, Ctrl-C must not be put off."""
    handler: Any = (
        signal.signal(signal.SIGINT, signal.default_int_handler) if sys.stdin and sys.stdin.isatty() else None
    )
    try:
        yield
    finally:
        if handler:
            signal.signal(signal.SIGINT, handler)


@contextlib.contextmanager
def _ending_all_ranks(ranks: Ranks) -> Iterator[None]:
    """An `IecError` reaches every rank. Anything else may strike one alone, while the others wait for it."""
    try:
        yield
    except IecError:
        raise
    except BaseException:
        if ranks.size > 1:
            traceback.print_exc()
            ranks.communicator.Abort(IecError.status)
        raise


def _already_done(job: Job, deck: "Deck", checkpoint: "Checkpoint") -> bool | None:
    """If --resume finds this deck's finished results, whether they converged."""
    from iec.results import hdf5

    if job.resume and not job.force and job.output.is_file():
        with contextlib.suppress(InputError):
            if (results := hdf5.read(job.output)).deck == deck.text:
                log.info(f"{job.output} is already complete")
                with contextlib.suppress(InputError):
                    checkpoint.read()  # another deck's checkpoint is not ours to remove
                    _tidy(job, checkpoint)
                return results.converged
    return None


def _prepare(job: Job, checkpoint: "Checkpoint") -> "Entries":
    from iec.results import hdf5

    hdf5.check_target(job.output, job.force)
    if job.deck != "-" and job.output.exists() and job.output.samefile(job.deck):
        raise InputError(f"{job.output} is the deck itself. Choose another name with -o.")
    if not checkpoint.path.exists():
        return {}
    if job.resume:
        log.info(f"Resuming from {checkpoint.path}")
        return checkpoint.read()
    if not job.force:
        raise InputError(f"{checkpoint.path} holds an unfinished run. Continue with --resume, or drop it with --force.")
    return {}


def _compute(job: Job, deck: "Deck", team: "Team", checkpoint: "Checkpoint") -> bool:
    from iec.results import hdf5
    from iec.tasks import runner

    log.info(f"{deck.title or job.deck}: {team.ranks.size} rank(s) of {team.threads} thread(s)")
    results = runner.run(deck, team)

    def finish() -> None:
        try:
            hdf5.write(results, job.output)
        except IecError as error:
            with contextlib.suppress(IecError):
                checkpoint.save()
            raise IecError(f"{error} Make room, and run again with --resume.") from None
        _tidy(job, checkpoint)

    team.ranks.on_root(finish)
    return results.converged


def _tidy(job: Job, checkpoint: "Checkpoint") -> None:
    """Remove the checkpoint, and what a killed run was in the middle of writing."""
    scraps = [f".{glob.escape(path.name)}.????????.part" for path in (job.output, checkpoint.path)]
    for path in [
        checkpoint.path,
        *(found for pattern in scraps for found in job.output.parent.glob(pattern)),
    ]:
        with contextlib.suppress(OSError):
            path.unlink()
