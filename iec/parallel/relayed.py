"""A leader's ledger and shelf, when other ranks lead other cases."""

import pickle
from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

from iec.errors import IecError
from iec.parallel.checkpoint import Checkpoint
from iec.parallel.crew import Crew
from iec.parallel.ledger import Ledger
from iec.parallel.post import Post, packed
from iec.parallel.shelf import Shelf, Shelved, shelved
from iec.units import Array


class RelayedLedger(Ledger):
    """Rank 0 holds the checkpoint. It began with the entries that are `stored`, and is sent each new one."""

    def __init__(self, post: Post, checkpoint: Checkpoint | None, stored: set[str]) -> None:
        super().__init__(checkpoint)
        self.entries = {}
        self._post = post
        self._stored = stored

    def get(self, name: str) -> list[Array] | None:
        if name in self._stored and name not in self.entries:
            self.entries[name] = self._post.ask(0, "fetch", name).result()
        return super().get(name)

    def put(self, name: str, arrays: Sequence[Array]) -> None:
        super().put(name, arrays)
        if self.checkpoint:
            self._post.send(0, "entry", name, self.entries[name])

    def save(self) -> None:
        self._post.send(0, "save")


class RelayedShelf(Shelf):
    """A leader that needs what another is computing waits for it, and meanwhile lends it itself and its crew."""

    def __init__(self, post: Post, crew: Crew, explained: Callable[[Exception], IecError]) -> None:
        super().__init__()
        self._post = post
        self._crew = crew
        self._explained = explained
        self._ready: dict[str, bytes] = {}
        self._waiting: dict[str, list[tuple[int, int, list[int]]]] = defaultdict(list)  # rank, question, those lent
        self._changed = False
        post.on("ready", self._on_ready)
        post.on("want", self._on_want)
        post.chores.insert(0, self._borrow)

    def _obtain(self, key: str, compute: Callable[[], Any]) -> Shelved:
        post = self._post
        owner = post.ask(0, "claim", key).result()
        if owner != post.rank:
            theirs: Shelved = pickle.loads(post.ask(owner, "want", key, [post.rank, *self._crew.given]).result())
            return theirs
        found = shelved(compute)
        try:
            content = packed(found if found.error is None else replace(found, error=self._explained(found.error)))
        except Exception as error:  # the others must hear something, or they would wait for ever
            content = packed(Shelved(None, self._explained(error), []))
        post.send(post.rank, "ready", key, content)
        return found

    def _on_ready(self, _: int, key: str, content: bytes) -> None:
        self._ready[key] = content
        for rank, question, _lent in self._waiting.pop(key, ()):
            self._post.answer(rank, question, content)
            self._changed = True

    def _on_want(self, rank: int, question: int, key: str, lent: list[int]) -> None:
        if key in self._ready:
            self._post.answer(rank, question, self._ready[key])
        else:
            self._waiting[key].append((rank, question, lent))
            self._changed = True

    def _borrow(self) -> None:
        if self._changed:
            self._changed = False
            self._crew.borrow([rank for waiters in self._waiting.values() for _, _, lent in waiters for rank in lent])
