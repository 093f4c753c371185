"""The failures that a user is told about, each with its exit status."""

import difflib
from collections.abc import Iterable


class IecError(Exception):
    """A failure with a message for the user, such as a full disk."""

    status = 1


class InputError(IecError):
    """A deck, parameter table, results file or argument is wrong."""

    status = 2


class ConvergenceError(IecError):
    """A loop reached its cap, and no usable number came out."""

    status = 3


class Stopped(IecError):
    """A signal or the time limit ended the run, which can be resumed."""

    status = 4


def unsolvable(cause: Exception) -> ConvergenceError:
    return ConvergenceError(f"A matrix could not be solved ({cause}). Check the model's parameters.")


def suggestion(word: str, known: Iterable[str]) -> str:
    """The cure for an unknown name: the nearest known one, or else all of them."""
    names = {name.lower(): name for name in known}
    near = difflib.get_close_matches(word.lower(), names, n=1)
    if near:
        return f"Did you mean '{names[near[0]]}'?"
    return f"Use one of: {', '.join(names.values())}."
