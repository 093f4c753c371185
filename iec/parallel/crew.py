"""The two ends of a sum that is shared among ranks: the leader's `Crew`, and the `Helper` that every rank is."""

import contextlib
import functools
import itertools
import pickle
import queue
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future
from dataclasses import replace
from typing import Any

from iec.errors import IecError
from iec.parallel.dispatch import Dispatcher, Ticket
from iec.parallel.post import Post, packed
from iec.parallel.workers import Done, Submit, Work, do

_PACKINGS = 100  # attempts, a hundredth of a second apart


class Crew:
    """The `Workers` of a leader: its own threads, the ranks that it is given, and those that are lent to it."""

    def __init__(self, post: Post, threads: int) -> None:
        self.given: list[int] = []
        self._lent: list[int] = []
        self._post = post
        self._dispatcher = Dispatcher(post.rank, threads)
        self._jobs = itertools.count()
        self._job: tuple[int, Work, bytes] | None = None
        self._briefed: set[int] = set()  # the ranks that have the present job
        post.on("crew", self._on_crew)
        post.on("begin", self._on_begin)
        post.on("tickets", lambda _, tickets: self._dispatcher.add(tickets))
        post.on("done", self._on_done)
        post.chores.append(self._hand_out)

    @property
    def count(self) -> int:
        return self._dispatcher.workers

    @contextlib.contextmanager
    def job(self, work: Work) -> Iterator[Submit]:
        def submit(items: Sequence[Any]) -> list[Future[Done]]:
            tickets = [Ticket(item, Future()) for item in items]
            self._post.send(self._post.rank, "tickets", tickets)
            return [ticket.receipt for ticket in tickets]

        self._post.send(self._post.rank, "begin", (next(self._jobs), work, _packed_at_rest(work)))
        try:
            yield submit
        finally:
            self._post.send(self._post.rank, "begin", None)

    def borrow(self, ranks: list[int]) -> None:
        """These are the ones that are lent from now on. Only the thread of the post calls this."""
        self._lent = ranks
        self._dispatcher.hire([*self.given, *self._lent])

    def _on_crew(self, _: int, ranks: list[int]) -> None:
        self.given = ranks
        self.borrow(self._lent)

    def _on_begin(self, _: int, job: tuple[int, Work, bytes] | None) -> None:
        for rank in self._briefed:
            self._post.send(rank, "brief", None, None)
        self._briefed = set()
        self._job = job
        self._dispatcher.begin()

    def _hand_out(self) -> None:
        if self._job is None:
            return
        number, work, packed_work = self._job
        for bundle in self._dispatcher.assign(time.monotonic()):
            if bundle.rank not in self._briefed:
                self._briefed.add(bundle.rank)
                self._post.send(bundle.rank, "brief", number, work if bundle.rank == self._post.rank else packed_work)
            self._post.send(bundle.rank, "bundle", number, bundle.number, [ticket.item for ticket in bundle.tickets])

    def _on_done(self, _: int, number: int, results: list[Done], seconds: float) -> None:
        """A bundle of a job that has ended comes back with fewer results."""
        for ticket, done in zip(self._dispatcher.answered(number, seconds).tickets, results, strict=False):
            if not ticket.done:
                ticket.done = True
                ticket.receipt.set_result(done)


def _packed_at_rest(work: Work) -> bytes:
    """A thread that still repeats an item of the last job may add to a cache while that is being packed."""
    for _ in range(_PACKINGS - 1):
        with contextlib.suppress(RuntimeError):
            return packed(work)
        time.sleep(0.01)
    return packed(work)


class Helper:
    """Threads that do the bundles of any leader. An error is `explained` before it is sent back."""

    def __init__(self, post: Post, threads: int, explained: Callable[[BaseException], IecError]) -> None:
        self._post = post
        self._explained = explained
        self._jobs: dict[int, tuple[int, Callable[[], Work]]] = {}  # by leader: its job's number, and the work
        self._bundles: queue.SimpleQueue[tuple[int, int, int, list[Any]] | None] = queue.SimpleQueue()
        self._busy: set[int] = set()
        self._threads = [threading.Thread(target=self._work, daemon=True) for _ in range(threads)]
        for thread in self._threads:
            thread.start()
        post.on("brief", self._on_brief)
        post.on("bundle", lambda leader, *bundle: self._bundles.put((leader, *bundle)))
        post.computing = lambda: len(self._busy) == threads

    def _on_brief(self, leader: int, number: int | None, work: Any) -> None:
        if number is None:
            del self._jobs[leader]
        else:
            self._jobs[leader] = (
                number,
                functools.cache(lambda: pickle.loads(work) if isinstance(work, bytes) else work),
            )

    def _work(self) -> None:
        for leader, job, number, items in iter(self._bundles.get, None):
            self._busy.add(threading.get_ident())
            start = time.perf_counter()
            try:
                results = list(self._results(leader, job, items))
                self._post.send(leader, "done", number, results, time.perf_counter() - start)
            except BaseException as error:  # the leader must hear something, or it would wait for ever
                failure = Done(None, self._explained(error), [])
                self._post.send(leader, "done", number, [failure] * len(items), 0.0)
            self._busy.discard(threading.get_ident())

    def _results(self, leader: int, job: int, items: list[Any]) -> Iterator[Done]:
        for item in items:
            present = self._jobs.get(leader)
            if present is None or present[0] != job:
                return
            done = do(present[1](), item)
            yield replace(done, error=self._explained(done.error)) if done.error else done

    def dismiss(self) -> None:
        """Drop what is waiting, and wait for the items in hand."""
        self._jobs.clear()
        for _ in self._threads:
            self._bundles.put(None)
        for thread in self._threads:
            thread.join()
