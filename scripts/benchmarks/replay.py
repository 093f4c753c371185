"""A trace, replayed through the real `Flow` and `Dispatcher` on a cluster that is only imagined.

The leader has one core, for its own work, for every message, and for any items that it gives itself. Each other rank
does its bundles in turn, at the speed of the trace.
"""

import heapq
import itertools
from collections import deque
from dataclasses import dataclass, field, replace
from typing import Any

from iec.parallel.dispatch import Bundle, Dispatcher, Ticket
from iec.parallel.flow import Flow
from iec.parallel.workers import Done
from scripts.benchmarks.trace import Job, Step, Trace

BANDWIDTH = 1e9  # bytes per second, through the leader's one link. They are charged to its core too
LATENCY = 5e-5  # seconds, one way
# These two were measured, as the processor time of a leader whose items do nothing.
MESSAGE = 1.3e-4  # seconds of the leader's core, to send or to receive one
ITEM = 7e-5  # and for each item's result, on its way to the thread that adds it
POLLING = 2e-3  # seconds for which a message waits to be noticed, on average
_LIKE_THE_LAST = 100  # items
_IDLE_LOOK = 4e-3  # seconds between the leader's looks for overdue items


@dataclass
class _Receipt:
    cluster: "_Cluster"
    ticket: Ticket

    def result(self, timeout: float | None = None) -> Done:
        while not self.ticket.done:
            self.cluster.wait()
        return Done(None, None, [])


@dataclass
class _Cluster:
    ranks: int
    slowdown: dict[int, float]
    now: float = 0.0
    free: dict[int, float] = field(default_factory=dict)  # when each other rank will have finished what it has
    arrivals: list[tuple[float, int, Bundle, float]] = field(default_factory=list)
    own: deque[list[Any]] = field(
        default_factory=deque
    )  # the leader's bundles, each with the seconds that it still needs

    def __post_init__(self) -> None:
        self.dispatcher = Dispatcher(0, 1)
        self.dispatcher.hire(range(self.ranks))
        self.count = self.dispatcher.workers

    def run(self, job: Job) -> None:
        self.job = job
        self.briefed = {0}
        self.dispatcher.begin()
        flow = Flow(self, self._submit, lambda *_: None)  # type: ignore[arg-type]
        # The trace never did the last round, which was dropped. Here it keeps ranks busy as the round before did.
        items = itertools.chain(job.items, itertools.cycle(job.items[-_LIKE_THE_LAST:]))
        for seconds, ordered in job.steps:
            self.work(seconds)
            if ordered is None:
                flow.take()
            else:
                flow.order(itertools.islice(items, ordered))
        self.now += MESSAGE * (len(self.briefed) - 1)  # each is told that the job has ended

    def _submit(self, items: Any) -> list[_Receipt]:
        tickets = [Ticket(item, None) for item in items]
        self.dispatcher.add(tickets)
        self._hand_out()
        return [_Receipt(self, ticket) for ticket in tickets]

    def _hand_out(self) -> None:
        for bundle in self.dispatcher.assign(self.now):
            rank = bundle.rank
            items = [ticket.item for ticket in bundle.tickets]
            seconds = sum(item.seconds for item in items) * self.slowdown.get(rank, 1.0)
            self.now += MESSAGE
            if rank == 0:
                self.own.append([bundle, seconds, seconds])
                continue
            if rank not in self.briefed:
                self.briefed.add(rank)
                self.now += MESSAGE + self.job.brief / BANDWIDTH
                seconds += self.job.warming
            self.now += sum(item.sent for item in items) / BANDWIDTH
            self.free[rank] = max(self.free.get(rank, 0.0), self.now + LATENCY + POLLING) + seconds + 2 * MESSAGE
            heapq.heappush(self.arrivals, (self.free[rank] + LATENCY + POLLING, bundle.number, bundle, seconds))

    def _receive(self, bundle: Bundle, seconds: float) -> None:
        returned = sum(ticket.item.returned for ticket in bundle.tickets) if bundle.rank else 0
        self.now += MESSAGE + ITEM * len(bundle.tickets) + returned / BANDWIDTH
        for ticket in self.dispatcher.answered(bundle.number, seconds).tickets:
            ticket.done = True

    def _next_arrival(self) -> float:
        return self.arrivals[0][0] if self.arrivals else float("inf")

    def _serve(self) -> None:
        while self._next_arrival() <= self.now:
            self._receive(*heapq.heappop(self.arrivals)[2:])
            self._hand_out()

    def work(self, seconds: float) -> None:
        """The leader's own work. Messages interrupt it, and a bundle of its own takes half of the core."""
        while seconds > 1e-12:
            share = 0.5 if self.own else 1.0
            seconds -= share * self._spend(seconds / share, 0.5)

    def wait(self) -> None:
        self._spend(_IDLE_LOOK, 1.0)

    def _spend(self, seconds: float, share: float) -> float:
        """Up to so much time, or until something happens. The leader's own bundle has this share of it."""
        stretch = min(seconds, max(self._next_arrival() - self.now, 0.0))
        if self.own:
            stretch = min(stretch, self.own[0][1] / share)
            self.own[0][1] -= share * stretch
        self.now += stretch
        if self.own and self.own[0][1] <= 1e-12:
            bundle, _, took = self.own.popleft()
            self._receive(bundle, took)
        self._serve()
        self._hand_out()
        return stretch


def replayed(trace: Trace, ranks: int, slowdown: dict[int, float] | None = None) -> float:
    """The seconds that the run would take. Some ranks may be slower by a factor."""
    cluster = _Cluster(ranks, slowdown or {})
    for job in trace.jobs:
        cluster.run(job)
    return cluster.now + trace.after


def enlarged(trace: Trace, seconds: float, copies: int = 1) -> Trace:
    """The trace with so many `seconds` of items: each is repeated, and all are lengthened or shortened to fit.

    The leader's work on each result is repeated with it. The first round of each sum stays as small as it was.
    """
    firsts = [next((step.ordered for step in job.steps if step.ordered is not None), 0) for job in trace.jobs]
    kept = sum(item.seconds for job, first in zip(trace.jobs, firsts, strict=True) for item in job.items[:first])
    factor = (seconds - kept) / (copies * (trace.shared - kept))
    jobs = []
    for job, first in zip(trace.jobs, firsts, strict=True):
        items = [item._replace(seconds=factor * item.seconds) for item in job.items[first:] for _ in range(copies)]
        steps = job.steps[: first + 1]
        for step in job.steps[first + 1 :]:
            steps += [step] * copies if step.ordered is None else [Step(step.seconds, copies * step.ordered)]
        jobs.append(replace(job, steps=steps, items=job.items[:first] + items))
    return Trace(jobs, trace.after)
