"""The failures that a user is told about, each with its exit status."""

import difflib
import traceback
from collections.abc import Iterable
from pathlib import Path
from typing import Any


class IecError(Exception):
    """A failure with a message for the user, such as a full disk."""

    status = 1
    results: Any = None  # from `iec.run`, what little was computed


class InputError(IecError):
    """A deck, parameter table, results file or argument is wrong."""

    status = 2


class ConvergenceError(IecError):
    """A loop reached its cap, and no usable number came out."""

    status = 3


class Stopped(IecError):
    """A signal or the time limit ended the run, which can be resumed."""

    status = 4


class CannotSave(IecError):
    """The checkpoint could not be written. This ends the run, and not only the task in hand."""


class Fault(IecError):
    """An exception that the program did not foresee."""


def explained(error: BaseException, who: str = "The program") -> IecError:
    """Any exception as a message for the user, and a status."""
    from numpy.linalg import LinAlgError

    if isinstance(error, IecError):
        return error
    told: IecError
    if isinstance(error, LinAlgError):
        told = unsolvable(error)
    elif isinstance(error, MemoryError):
        told = IecError("Out of memory. `iec check` estimates what a deck needs.")
    else:
        frames = traceback.extract_tb(error.__traceback__)
        place = f" at line {frames[-1].lineno} of {Path(frames[-1].filename).name}" if frames else ""
        told = Fault(f"{who} failed{place}: {error!r}. This is a fault in iec: please report it, with the deck.")
    told.__cause__ = error
    return told


def unsolvable(cause: Exception) -> ConvergenceError:
    return ConvergenceError(f"A matrix could not be solved ({cause}). Check the model's parameters.")


def suggestion(word: str, known: Iterable[str]) -> str:
    """The cure for an unknown name: the nearest known one, or else all of them."""
    names = {name.lower(): name for name in known}
    near = difflib.get_close_matches(word.lower(), names, n=1)
    if near:
        return f"Did you mean '{names[near[0]]}'?"
    return f"Use one of: {', '.join(names.values())}."
