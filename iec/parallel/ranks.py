"""The processes of a run: one alone, or those that an MPI launcher started, and what they do all at once."""

import contextlib
import os
import sys
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NoReturn, TypeVar

from iec.errors import IecError, InputError, explained
from iec.parallel.launch import ALONE, Launch, joint_launch

T = TypeVar("T")

_LIBRARY_CURE = "Use the mpirun that belongs to mpi4py's library, or point MPI4PY_LIBMPI at the launcher's libmpi."
_ALONE_CURE = f"For independent runs, or in a shell inside a job step, give --alone or set {ALONE}=1."
_READING_SECONDS = 10.0  # at most, for a launcher on a busy node to read the last message
_FORWARDING_SECONDS = 0.5  # for it to pass that on, from this node to the log


@dataclass(frozen=True)
class Ranks:
    """An mpi4py communicator, or None for a process on its own."""

    communicator: Any = None

    @property
    def size(self) -> int:
        return 1 if self.communicator is None else self.communicator.size

    @property
    def rank(self) -> int:
        return 0 if self.communicator is None else self.communicator.rank

    def exchange(self, value: T) -> list[T]:
        """Every rank's value, in rank order."""
        return [value] if self.communicator is None else list(self.communicator.allgather(value))

    def on_root(self, action: Callable[[], T]) -> T:
        """Do something on rank 0 alone; every rank gets its result, or its `IecError`."""
        outcome: Any = None
        if self.rank == 0:
            try:
                outcome = action()
            except IecError as error:
                outcome = error
        return self.from_root(outcome)

    def from_root(self, outcome: T | IecError) -> T:
        """The outcome that rank 0 gives, returned or raised on every rank."""
        if self.communicator is not None:
            from mpi4py.util import pkl5  # whose messages may exceed MPI's count of 2³¹ bytes

            received = pkl5.Intracomm(self.communicator).bcast(outcome)
            outcome = received if self.rank else outcome
        if isinstance(outcome, IecError):
            raise outcome
        return outcome

    def explained(self, error: BaseException) -> IecError:
        """Any exception of this rank as one that can be shown, and sent to the others."""
        return explained(error, f"Rank {self.rank}" if self.size > 1 else "The program")

    def abort(self, message: str) -> NoReturn:
        """End every rank at once, and say why.

        A launcher that hears of the abort drops the output that it has not yet read, so that is waited for.
        """
        with contextlib.suppress(OSError):
            if sys.stderr is not None:
                print(message, file=sys.stderr, flush=True)
                _wait_until_read(sys.stderr.fileno())
        self.communicator.Abort(IecError.status)
        os._exit(IecError.status)  # some libraries return from that before the launcher has acted

    def require_same(self, what: str, value: object) -> None:
        """Ranks share one job, so independent runs that were started together must not be taken for one."""
        values = self.exchange(value)
        for rank, other in enumerate(values):
            if other != values[0]:
                raise InputError(
                    f"The ranks of one job were given different {what}: {values[0]} on rank 0, "
                    f"and {other} on rank {rank}. {_ALONE_CURE}"
                )


def _wait_until_read(descriptor: int) -> None:
    """Until no byte is left in the pipe that this descriptor writes to."""
    import fcntl
    import termios

    def unread() -> int:
        return int.from_bytes(fcntl.ioctl(descriptor, termios.FIONREAD, bytes(4)), sys.byteorder)

    deadline = time.monotonic() + _READING_SECONDS
    with contextlib.suppress(OSError):  # it need not be a pipe
        while unread() > 0 and time.monotonic() < deadline:
            time.sleep(0.01)
    time.sleep(_FORWARDING_SECONDS)


def connect() -> Ranks:
    """Join the other ranks. MPI is loaded only if a launcher may have started more than one process."""
    launch = joint_launch()
    if launch is None:
        return Ranks()
    try:
        import mpi4py

        mpi4py.rc.initialize = False
        mpi4py.rc.finalize = True
        from mpi4py import MPI
    except (ImportError, RuntimeError) as error:
        cause = str(error).splitlines()[0]
        raise InputError(
            f"A launcher ({launch.kind}) started this process, but mpi4py failed: {cause}. "
            f"{_LIBRARY_CURE} {_ALONE_CURE}"
        ) from None
    library = MPI.get_vendor()[0]
    if _is_foreign(launch, library):
        raise _unjoined(launch, library)
    if not MPI.Is_initialized():
        MPI.Init_thread(MPI.THREAD_FUNNELED)
    size = MPI.COMM_WORLD.size
    if size < launch.fewest or size > (launch.size or size):
        raise _unjoined(launch, library)
    return Ranks(MPI.COMM_WORLD if size > 1 else None)


def _is_foreign(launch: Launch, library: str) -> bool:
    """A foreign library may abort inside MPI_Init, so what can be seen beforehand is refused beforehand."""
    if launch.kind == "Open MPI":
        return library != "Open MPI"
    return launch.kind == "MPICH" and library == "Open MPI" and "SLURM_PROCID" not in os.environ


def _unjoined(launch: Launch, library: str) -> InputError:
    if launch.kind == "Slurm":
        return InputError(
            f"This process is in a Slurm step of {launch.size} tasks, which MPI ({library}) does not join, so each "
            f"would run alone as rank 0. For one job, give srun its --mpi option. {_ALONE_CURE}"
        )
    return InputError(
        f"The launcher ({launch.kind}) does not match mpi4py's MPI library ({library}), "
        f"so each of its processes would run alone as rank 0. {_LIBRARY_CURE} {_ALONE_CURE}"
    )
