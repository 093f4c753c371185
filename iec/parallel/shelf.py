"""Work that several cases of a sweep have in common, done once."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from iec.parallel.hearing import listening, overhear


@dataclass(frozen=True)
class Shelved:
    """The work's `value` or its `error`, and its `warnings`, which concern every case that uses it."""

    value: Any
    error: Exception | None
    warnings: list[str]


def shelved(compute: Callable[[], Any]) -> Shelved:
    with listening() as warnings:
        try:
            return Shelved(compute(), None, warnings)
        except Exception as error:
            return Shelved(None, error, warnings)


class Shelf:
    def __init__(self) -> None:
        self._known: dict[str, Shelved] = {}

    def once(self, key: str, compute: Callable[[], Any]) -> Any:
        if key not in self._known:
            self._known[key] = self._obtain(key, compute)
        found = self._known[key]
        overhear(found.warnings)
        if found.error is not None:
            raise found.error
        return found.value

    def _obtain(self, key: str, compute: Callable[[], Any]) -> Shelved:
        return shelved(compute)
