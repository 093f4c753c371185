"""The states of a run's sums and iterations, under the names by which a resumed run finds them.

A resumed run starts from the top, and takes from the checkpoint whatever it finds there. A name follows from the
inputs of the work, so it does not matter in what order, or on which rank, the work comes up.
"""

import hashlib
from collections.abc import Sequence
from typing import Any

import numpy as np

from iec.parallel.checkpoint import Checkpoint, Entries
from iec.units import Array


def digest(key: Any) -> str:
    """A short name for inputs that are the same whenever their `repr` is. Arrays count with all their elements."""
    if isinstance(key, np.ndarray):
        content = repr(key.shape).encode() + key.tobytes()
    elif isinstance(key, tuple):
        content = " ".join(map(digest, key)).encode()
    else:
        content = repr(key).encode()
    return hashlib.sha256(content).hexdigest()[:20]


class Ledger:
    """The entries of a `checkpoint`, or else entries in memory alone."""

    def __init__(self, checkpoint: Checkpoint | None) -> None:
        self.checkpoint = checkpoint
        self.entries: Entries = checkpoint.entries if checkpoint else {}
        self.advanced = False  # beyond the checkpoint that the run started from

    def get(self, name: str) -> list[Array] | None:
        return [array.copy() for array in self.entries[name]] if name in self.entries else None

    def put(self, name: str, arrays: Sequence[Array]) -> None:
        """Hold a state in place of the last one."""
        state = [np.array(array) for array in arrays]
        before = self.entries.get(name)
        if before is None or [a.tobytes() for a in before] != [a.tobytes() for a in state]:
            self.advanced = True
        self.entries[name] = state

    def save(self) -> None:
        if self.checkpoint:
            self.checkpoint.save()
