"""A record of one rank's run: what its leader did between the items, and what each item took and returned."""

import contextlib
import pickle
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import cloudpickle

import iec
from iec.parallel.team import Team
from iec.parallel.workers import within_item
from iec.runner import cases


class Item(NamedTuple):
    seconds: float
    sent: int  # bytes, to the worker
    returned: int


class Step(NamedTuple):
    """After so many `seconds` of its own work, the leader orders some items, or with None takes a result."""

    seconds: float
    ordered: int | None


@dataclass
class Job:
    """One sum. A worker is sent its `brief`, in bytes, and then needs `warming` seconds to be ready for it."""

    brief: int
    warming: float = 0.0
    steps: list[Step] = field(default_factory=list)
    items: list[Item] = field(default_factory=list)


@dataclass
class Trace:
    jobs: list[Job]
    after: float  # the leader's seconds after the last result

    @property
    def shared(self) -> float:
        return sum(item.seconds for job in self.jobs for item in job.items)

    @property
    def serial(self) -> float:
        return self.after + sum(step.seconds for job in self.jobs for step in job.steps)


def _timed(action: Callable[[], Any]) -> tuple[Any, float]:
    start = time.perf_counter()
    return action(), time.perf_counter() - start


class _TracedFlow:
    def __init__(self, team: "_TracedTeam", flow: Any, work: Any, job: Job, brief: bytes) -> None:
        self._team = team
        self._flow = flow
        self._work = work
        self._job = job
        self._brief = brief
        self._ordered: list[Any] = []

    def order(self, items: Any) -> None:
        items = list(items)
        self._job.steps.append(Step(self._team.lap(), len(items)))
        self._ordered += items
        self._flow.order(items)

    def take(self) -> Any:
        job = self._job
        job.steps.append(Step(self._team.lap(), None))
        item = self._ordered[len(job.items)]
        result, seconds = _timed(self._flow.take)
        if not job.items:
            fresh = _timed(lambda: pickle.loads(self._brief)(item))[1]
            again = _timed(lambda: self._work(item))[1]
            job.warming = max(fresh - again, 0.0)
        job.items.append(Item(seconds, len(pickle.dumps(item)), len(pickle.dumps(result))))
        self._team.lap()
        return result


class _TracedTeam(Team):
    def __post_init__(self) -> None:
        super().__post_init__()
        self.jobs: list[Job] = []
        self._last = time.perf_counter()

    def lap(self) -> float:
        before = self._last
        self._last = time.perf_counter()
        return self._last - before

    @contextlib.contextmanager
    def flow(self, label: str, work: Any, *rest: Any) -> Iterator[Any]:
        with super().flow(label, work, *rest) as flow:
            if within_item():
                yield flow
                return
            brief = cloudpickle.dumps(work)  # which a leader does too, so its time counts
            self.jobs.append(Job(len(brief)))
            yield _TracedFlow(self, flow, work, self.jobs[-1], brief)


def traced(deck: iec.Deck) -> Trace:
    team = _TracedTeam()
    cases.run(deck, team)
    return Trace(team.jobs, team.lap())
