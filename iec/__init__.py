"""Interlayer exchange coupling in magnetic multilayers.

>>> results = iec.run(iec.load_deck("deck.toml"))
>>> results["coupling/J"]
>>> iec.plot(results).savefig("figure.pdf")

The names in `__all__` are the public interface. Subpackages are internal, and may change.
"""

import importlib
from typing import TYPE_CHECKING, Any

from iec.errors import ConvergenceError, IecError, InputError
from iec.version import __version__

if TYPE_CHECKING:
    from iec.api import Deck, Results, analyse, load_deck, open_results, parse_deck, plot, run

__all__ = [
    "ConvergenceError",
    "Deck",
    "IecError",
    "InputError",
    "Results",
    "__version__",
    "analyse",
    "load_deck",
    "open_results",
    "parse_deck",
    "plot",
    "run",
]


def __getattr__(name: str) -> Any:
    """Import NumPy and the rest on first use, so that the command line starts at once."""
    if name not in __all__:
        raise AttributeError(f"module 'iec' has no attribute '{name}'")
    return getattr(importlib.import_module("iec.api"), name)
