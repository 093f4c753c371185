"""The processes of a run: one alone, or those that an MPI launcher started."""

import os
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeVar

from iec.errors import IecError, InputError

T = TypeVar("T")

# For each kind of launcher, the variables that hold the number of processes and this one's place.
_LAUNCHERS = {
    "Open MPI": ("OMPI_COMM_WORLD_SIZE", "OMPI_COMM_WORLD_RANK"),
    "MPICH": ("PMI_SIZE", "PMI_RANK"),
    "Slurm": ("SLURM_STEP_NUM_TASKS", "SLURM_PROCID"),
}
_CURE = (
    "Use the mpirun that belongs to mpi4py's library, or point MPI4PY_LIBMPI at the launcher's "
    "libmpi; with srun, give its --mpi option."
)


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
        return [value] if self.communicator is None else self.communicator.allgather(value)

    def on_root(self, action: Callable[[], T]) -> T:
        """Do something on rank 0 alone; every rank gets its result, or its `IecError`."""
        if self.communicator is None:
            return action()
        outcome: Any = None
        if self.rank == 0:
            try:
                outcome = action()
            except IecError as error:
                outcome = error
        outcome = self.communicator.bcast(outcome)
        if isinstance(outcome, IecError):
            raise outcome
        return outcome


def launcher() -> tuple[str, int, int] | None:
    """The kind of launcher that started this process, how many it started, and which one this is."""
    for kind, (size, rank) in _LAUNCHERS.items():
        if os.environ.get(size, "").isdigit() and os.environ.get(rank, "").isdigit():
            return kind, int(os.environ[size]), int(os.environ[rank])
    return None


def connect() -> Ranks:
    """Join the other ranks. MPI is loaded only if a launcher started more than one process."""
    kind, size, _ = launcher() or ("", 1, 0)
    if size == 1:
        return Ranks()
    try:
        import mpi4py

        mpi4py.rc.initialize, mpi4py.rc.finalize = False, True
        from mpi4py import MPI
    except (ImportError, RuntimeError) as error:
        cause = str(error).splitlines()[0]
        raise InputError(f"A launcher started {size} processes, but mpi4py failed: {cause}. {_CURE}") from None
    library = MPI.get_vendor()[0]
    mismatch = InputError(
        f"The launcher ({kind}) does not match mpi4py's MPI library ({library}), "
        f"so each of its {size} processes would run alone as rank 0. {_CURE}"
    )
    # A foreign library may abort inside MPI_Init, so what can be seen beforehand is refused beforehand.
    foreign = (
        library != "Open MPI" if kind == "Open MPI" else library == "Open MPI" and "SLURM_PROCID" not in os.environ
    )
    if foreign:
        raise mismatch
    if not MPI.Is_initialized():
        MPI.Init_thread(MPI.THREAD_FUNNELED)
    if MPI.COMM_WORLD.size != size:
        raise mismatch
    return Ranks(MPI.COMM_WORLD)


def default_threads() -> int:
    """OMP_NUM_THREADS if set; else one under a launcher, and otherwise every core this process may use."""
    asked = os.environ.get("OMP_NUM_THREADS", "")
    if asked.isdigit() and int(asked) > 0:
        return int(asked)
    if launcher():
        return 1
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
