"""Who does the items of a sum within one process: the calling thread, or a pool of threads."""

import contextlib
import logging
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any, Protocol

from iec.parallel.hearing import relaying

Work = Callable[[Any], Any]

_state = threading.local()


@dataclass(frozen=True)
class Done:
    """An item's `value` or its `error`, and what it `said` to the log, each message with its level."""

    value: Any
    error: BaseException | None
    said: list[tuple[int, str]]

    def result(self) -> Any:
        """As if the calling thread had done the work."""
        for level, message in self.said:
            logging.getLogger("iec").log(level, message)
        if self.error is not None:
            raise self.error
        return self.value


def do(work: Work, item: Any) -> Done:
    said: list[tuple[int, str]] = []
    outer = within_item()
    _state.within_item = True
    try:
        with relaying(lambda level, message: said.append((level, message))):
            return Done(work(item), None, said)
    except Exception as error:
        return Done(None, error, said)
    finally:
        _state.within_item = outer


def within_item() -> bool:
    """Whether this thread is doing an item. Any sum inside that is not shared out again."""
    return bool(getattr(_state, "within_item", False))


class Pending(Protocol):
    def result(self, timeout: float | None = None) -> Done: ...


Submit = Callable[[Sequence[Any]], Sequence[Pending]]


class Workers(Protocol):
    @property
    def count(self) -> int:
        """How many items can be in hand at once."""

    def job(self, work: Work) -> contextlib.AbstractContextManager[Submit]:
        """A way to submit items for `work`. Those that are left when the block ends are dropped."""


@dataclass(frozen=True)
class _Later:
    work: Work
    item: Any

    def result(self, timeout: float | None = None) -> Done:
        return do(self.work, self.item)


class Alone:
    """The calling thread does each item when its result is asked for."""

    count = 1

    @contextlib.contextmanager
    def job(self, work: Work) -> Iterator[Submit]:
        yield lambda items: [_Later(work, item) for item in items]


@dataclass(frozen=True)
class Threads:
    count: int

    @contextlib.contextmanager
    def job(self, work: Work) -> Iterator[Submit]:
        pool = ThreadPoolExecutor(self.count)

        def submit(items: Sequence[Any]) -> list[Future[Done]]:
            return [pool.submit(do, work, item) for item in items]

        try:
            yield submit
        finally:
            pool.shutdown(cancel_futures=True)
