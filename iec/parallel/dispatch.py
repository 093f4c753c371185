"""Which rank gets which items, and when. This sends nothing and reads no clock, so a benchmark can replay it.

A rank is given more as it finishes, so a slow one simply does less. Items that are overdue go to another rank as
well, and the first answer counts. Both answers are the same.
"""

import itertools
import math
from collections import Counter, deque
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

# A message costs the leader about 0.1 ms. So a bundle lasts this long for each worker, and the leader has time to
# spare.
_SECONDS_PER_WORKER = 6e-4
_SHORTEST_BUNDLE = 0.02  # seconds
_LONG_BUNDLE = 0.25  # seconds. After a shorter one, a worker has its next at hand, and need not wait for a message
_LARGE_CREW = 128  # other ranks. With so many, the leader's time is better spent on them than on items
_MANY = 16  # workers. With fewer, an item that is merely long would be too dear to repeat while there are others to do
_MEMORY = 0.8  # of the mean time of an item, what the earlier bundles keep when another is done
_UNKNOWN_SECONDS = 0.25  # assumed of an item until one is back, in case the only one has gone to a rank that hangs
_OVERDUE = 2.0  # times what a bundle should take,
_GRACE = 0.03  # and these seconds more
_PATIENCE = 4  # times as long for each further copy of an item, and again while there are others to do


@dataclass(eq=False)
class Ticket:
    """An item, with the caller's `receipt` for it."""

    item: Any
    receipt: Any
    done: bool = False
    copies: int = 0


@dataclass(eq=False)
class Bundle:
    """The tickets of one message. They were `sent` at that time, behind so many `turns` of their rank's threads."""

    number: int
    rank: int
    tickets: list[Ticket]
    sent: float
    turns: int


class Dispatcher:
    """For the leader on this `rank`. Every rank has as many `threads`."""

    def __init__(self, rank: int, threads: int) -> None:
        self._rank = rank
        self._threads = threads
        self._numbers = itertools.count()
        self._out: dict[int, Bundle] = {}
        self._load: Counter[int] = Counter()  # the bundles that each rank has
        self._by_load: list[dict[int, None]] = []  # the ranks with each load, in the order that they reached it
        self.hire([])
        self.begin()

    def hire(self, crew: Iterable[int]) -> None:
        """From now on, these other ranks are the ones to help."""
        others = [rank for rank in dict.fromkeys(crew) if rank != self._rank]
        self._ranks = dict.fromkeys(others if len(others) >= _LARGE_CREW else [self._rank, *others])
        self._by_load = [{} for _ in range(2 * self._threads + 1)]
        for rank in self._ranks:
            self._by_load[self._load[rank]][rank] = None

    @property
    def workers(self) -> int:
        return len(self._ranks) * self._threads

    def begin(self) -> None:
        """Forget the last job. Its bundles still keep their ranks busy until they are answered."""
        self._queue: deque[Ticket] = deque()
        self._watched: dict[int, Bundle] = {}
        self._item_seconds = math.nan
        self._next_check = -math.inf

    def add(self, tickets: Iterable[Ticket]) -> None:
        self._queue.extend(tickets)

    def assign(self, now: float) -> list[Bundle]:
        """The bundles to send now."""
        to_spare = self.workers >= _MANY or (not self._queue and any(self._by_load[: self._threads]))
        if to_spare and now >= self._next_check:
            self._repeat_overdue(now)
        bundles = []
        while self._queue:
            size = self._bundle_size()
            # A spare bundle for one worker must not leave another with none.
            spare = size * self._item_seconds < _LONG_BUNDLE and len(self._queue) > self.workers
            ranks = next(filter(None, self._by_load[: self._threads * (1 + spare)]), None)
            if not ranks:
                break
            tickets = [self._queue.popleft() for _ in range(size)]
            if tickets := [ticket for ticket in tickets if not ticket.done]:
                rank = self._rank if self._rank in ranks else next(iter(ranks))
                bundle = Bundle(next(self._numbers), rank, tickets, now, 1 + self._load[rank] // self._threads)
                self._out[bundle.number] = self._watched[bundle.number] = bundle
                self._change_load(rank, +1)
                bundles.append(bundle)
        return bundles

    def _bundle_size(self) -> int:
        """Long enough to spare the leader, but never more than half a worker's share of what is left."""
        if math.isnan(self._item_seconds):
            return 1
        seconds = max(_SHORTEST_BUNDLE, _SECONDS_PER_WORKER * self.workers)
        return max(1, min(int(seconds / self._item_seconds), len(self._queue) // (2 * self.workers)))

    def _repeat_overdue(self, now: float) -> None:
        self._next_check = now + max(_GRACE, _SECONDS_PER_WORKER * self.workers) / 3
        busy = bool(self._queue)
        item_seconds = _UNKNOWN_SECONDS if math.isnan(self._item_seconds) else self._item_seconds
        for bundle in list(self._watched.values()):
            allowed = _OVERDUE * bundle.turns * len(bundle.tickets) * item_seconds + _GRACE
            if now - bundle.sent > allowed * _PATIENCE ** (bundle.tickets[0].copies + busy):
                del self._watched[bundle.number]
                for ticket in bundle.tickets:
                    ticket.copies += 1
                self._queue.extendleft(reversed(bundle.tickets))

    def answered(self, number: int, seconds: float) -> Bundle:
        """Note that a bundle is back, after so many `seconds` of work. The caller marks its tickets as done."""
        bundle = self._out.pop(number)
        self._change_load(bundle.rank, -1)
        in_time = self._watched.pop(number, None) is not None
        if in_time:
            each = max(seconds / len(bundle.tickets), 1e-6)
            known = each if math.isnan(self._item_seconds) else self._item_seconds
            self._item_seconds = _MEMORY * known + (1 - _MEMORY) * each
        return bundle

    def _change_load(self, rank: int, change: int) -> None:
        self._by_load[self._load[rank]].pop(rank, None)
        self._load[rank] += change
        if rank in self._ranks:
            self._by_load[self._load[rank]][rank] = None
