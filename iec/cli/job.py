"""`iec run` as a batch job: its files, its signals and its end."""

import contextlib
import gc
import logging
import os
import signal
import sys
import textwrap
import time
import traceback
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

from iec.cli.output import is_terminal, mute, reporting
from iec.errors import ConvergenceError, IecError, InputError
from iec.files import remove_scraps
from iec.parallel.launch import default_threads, joint_launch, launcher
from iec.parallel.ranks import Ranks, connect

if TYPE_CHECKING:
    from iec.deck.load import Deck
    from iec.parallel.checkpoint import Checkpoint
    from iec.parallel.team import Team
    from iec.results.data import Results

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


@dataclass(frozen=True)
class _End:
    """How a run that wrote its file ended."""

    status: int
    missing: list[str]

    @classmethod
    def of(cls, results: "Results") -> "_End":
        status = results.attributes.get("status", 0 if results.converged else ConvergenceError.status)
        return cls(status, list(results.missing))

    def error(self, output: Path) -> IecError:
        if not self.missing:
            return ConvergenceError(f"Not converged. {output} holds the results, with the errors reached.")
        names = textwrap.shorten(", ".join(self.missing), 200, placeholder=" and more")
        error = IecError(f"Not computed: {names}. {output} holds all else, and the reasons.")
        error.status = self.status
        return error


def read_deck(name: str, settings: list[str], ranks: Ranks) -> "Deck":
    """Rank 0 alone reads the files, because only it has standard input."""
    from iec.deck.edits import parse_setting
    from iec.deck.load import load
    from iec.deck.text import read

    def from_file() -> "Deck":
        if name == "-" and sys.stdin is None:
            raise InputError("Standard input is closed, so it has no deck. Name a file.")
        return load(read(None if name == "-" else Path(name)), dict(map(parse_setting, settings)))

    return ranks.on_root(from_file)


def run(job: Job) -> None:
    start = time.monotonic()
    caught: list[str] = []
    for number in _SIGNALS:
        signal.signal(number, lambda number, _: _note_signal(caught, number))
    ranks = _joined(job)
    with _ending_all_ranks(ranks), reporting(job.quiet) as progress:
        with _interruptible():
            deck = read_deck(job.deck, job.settings, ranks)
        from iec.parallel.checkpoint import Checkpoint
        from iec.parallel.team import Team

        checkpoint = Checkpoint(Path(f"{job.output}.checkpoint"), deck.fingerprint, job.interval)
        end = ranks.on_root(lambda: _already_done(job, deck, checkpoint))
        if end is None:
            ranks.on_root(lambda: _prepare(job, checkpoint))
            threads = min(ranks.exchange(job.threads or default_threads()))
            team = Team(ranks, threads, checkpoint, start + job.max_time, progress, caught)
            end = _compute(job, deck, team, checkpoint)
            log.info(f"Wrote {job.output} in {time.monotonic() - start:.1f} s")
    if end.status:
        raise end.error(job.output)


def _joined(job: Job) -> Ranks:
    """The ranks of this job, of which only the first speaks."""
    try:
        ranks = connect()
    except InputError:
        launch = joint_launch()
        # Under an mpirun, rank 0 is refused in the same words. In a Slurm step it need not even be running iec.
        if launch and launch.rank > 0 and launch.size and launch.kind != "Slurm":
            mute()
        raise
    if ranks.rank > 0:
        mute()
    ranks.require_same("decks", job.deck if job.deck == "-" else os.path.abspath(job.deck))
    ranks.require_same("values of --set", job.settings)
    ranks.require_same("outputs", os.path.abspath(job.output))
    return ranks


def _note_signal(caught: list[str], number: int) -> None:
    """The first Ctrl-C stops at the next checkpoint; a second stops at once."""
    if number == signal.SIGINT and "SIGINT" in caught and not launcher():
        raise KeyboardInterrupt
    caught.append(signal.Signals(number).name)


@contextlib.contextmanager
def _interruptible() -> Iterator[None]:
    """While waiting for a deck on a terminal, Ctrl-C must not be put off."""
    handler: Any = signal.signal(signal.SIGINT, signal.default_int_handler) if is_terminal(sys.stdin) else None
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
            ranks.abort(traceback.format_exc().rstrip())
        raise


def _already_done(job: Job, deck: "Deck", checkpoint: "Checkpoint") -> _End | None:
    """If --resume finds this deck's finished results, how their run ended."""
    from iec.results import hdf5

    if job.resume and not job.force and job.output.is_file():
        with contextlib.suppress(InputError):
            if (results := hdf5.read(job.output)).deck == deck.text:
                log.info(f"{job.output} is already complete")
                with contextlib.suppress(InputError):
                    checkpoint.read()  # another deck's checkpoint is not ours to remove
                    _tidy(job, checkpoint)
                return _End.of(results)
    return None


def _prepare(job: Job, checkpoint: "Checkpoint") -> None:
    from iec.results import writing

    writing.check_target(job.output, job.force)
    if job.deck != "-" and job.output.exists() and job.output.samefile(job.deck):
        raise InputError(f"{job.output} is the deck itself. Choose another name with -o.")
    if checkpoint.path.exists() and not job.resume and not job.force:
        raise InputError(f"{checkpoint.path} holds an unfinished run. Continue with --resume, or drop it with --force.")
    _remove_scraps(job, checkpoint)
    if job.resume and checkpoint.path.exists():
        log.info(f"Resuming from {checkpoint.path}")
        checkpoint.entries = checkpoint.read()


def _compute(job: Job, deck: "Deck", team: "Team", checkpoint: "Checkpoint") -> _End:
    from iec.results import writing
    from iec.runner import cases

    def conclude(outcome: cases.Outcome) -> _End:
        if outcome.failure and outcome.empty:
            if isinstance(outcome.failure, ConvergenceError):  # resuming would only fail again
                _tidy(job, checkpoint)
            raise outcome.failure
        try:
            writing.write(outcome.results.variables, outcome.results.attributes, job.output)
        except IecError as error:
            with contextlib.suppress(IecError):
                checkpoint.save()
            raise IecError(f"{error} Make room, and run again with --resume.") from None
        _tidy(job, checkpoint)
        return _End.of(outcome.results)

    log.info(f"{deck.title or job.deck}: {team.ranks.size} rank(s) of {team.threads} thread(s)")
    gc.freeze()
    gc.enable()
    return cases.attempt(deck, team, conclude)


def _tidy(job: Job, checkpoint: "Checkpoint") -> None:
    with contextlib.suppress(OSError):
        checkpoint.path.unlink()
    _remove_scraps(job, checkpoint)


def _remove_scraps(job: Job, checkpoint: "Checkpoint") -> None:
    remove_scraps(job.output.resolve())
    remove_scraps(checkpoint.path)
