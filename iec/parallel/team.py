"""Spreads work over ranks and threads.

Every rank runs the same program, and meets the others in `Team.fold`. Results are added in the order of
the items, whoever computed them, so the sum is the same to the last bit on any number of ranks.
"""

import time
from collections import Counter
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from typing import Any, TypeVar

import numpy as np

from iec.errors import IecError, Stopped, unsolvable
from iec.parallel.checkpoint import Checkpoint, Entries
from iec.parallel.ranks import Ranks
from iec.units import Array

Item = TypeVar("Item")
Result = TypeVar("Result")

WAVE_SECONDS = 0.5  # between meetings, at which the team saves, reports and stops


@dataclass
class Team:
    """`progress(label, done, total)` hears of each wave. An entry in `signals` ends the run at the next."""

    ranks: Ranks = field(default_factory=Ranks)
    threads: int = 1
    checkpoint: Checkpoint | None = None
    deadline: float = np.inf  # on the clock of time.monotonic
    progress: Callable[[str, int, int], None] = lambda label, done, total: None
    signals: list[str] = field(default_factory=list)
    _uses: Counter[str] = field(default_factory=Counter)
    _saved: float = field(default_factory=time.monotonic)

    def fold(
        self,
        label: str,
        work: Callable[[Item], Result],
        items: Sequence[Item],
        state: list[Array],
        add: Callable[[Item, Result], None],
        remember: bool = True,
    ) -> None:
        """Call `add(item, work(item))` for each item in order. `add` may change nothing but `state`.

        A checkpoint holds that state, unless the caller will not have it `remember`ed.
        """
        name, done = self._name(label), 0
        if self.checkpoint and name in self.checkpoint.entries:
            done, stored = self.checkpoint.entries[name]
            if not state:
                state += [values.copy() for values in stored]
            for array, values in zip(state, stored, strict=True):
                array[...] = values
        workers, share = self.ranks.size * self.threads, 2
        with ThreadPoolExecutor(self.threads) as pool:
            while done < len(items):
                wave = items[done : done + workers * share]
                results, seconds, stop, save = self._meet(work, wave, pool.map if self.threads > 1 else map)
                for item, result in zip(wave, results, strict=True):
                    add(item, result)
                done += len(wave)
                share = max(1, min(8 * share, int(share * min(WAVE_SECONDS, self._interval) / seconds)))
                self.progress(label, done, len(items))
                due = remember and (stop or save or done == len(items))
                self._record({name: (done, state)} if due else {}, stop, save)

    def map(
        self, label: str, work: Callable[[Item], Array], items: Sequence[Item], out: Array, remember: bool = True
    ) -> Array:
        """Fill `out[i]` with `work(items[i])`."""
        self.fold(label, lambda i: work(items[i]), range(len(items)), [out], out.__setitem__, remember)
        return out

    def padded(self, label: str, work: Callable[[Item], Sequence[Array]], items: Sequence[Item]) -> list[Array]:
        """Each of the arrays that `work` returns, stacked over the items and padded with NaN to one shape."""
        state: list[Array] = []

        def add(index: int, arrays: Sequence[Array]) -> None:
            if not state:
                state.extend(np.full((len(items), *a.shape), np.nan, np.result_type(a, float)) for a in arrays)
            for slot, array in enumerate(arrays):
                more = np.maximum(0, np.array([0, *array.shape]) - state[slot].shape)
                if more.any():
                    state[slot] = np.pad(state[slot], [(0, n) for n in more], constant_values=np.nan)
                state[slot][index, ...][tuple(map(slice, array.shape))] = array

        self.fold(label, lambda i: work(items[i]), range(len(items)), state, add)
        return state

    def recall(self, label: str, compute: Callable[[], list[Array]]) -> list[Array]:
        """What `compute` gives, or what it gave at this point of the run that the checkpoint is from."""
        name = self._name(label)
        if self.checkpoint and name in self.checkpoint.entries:
            return [array.copy() for array in self.checkpoint.entries[name][1]]
        arrays = compute()
        self._record({name: (0, arrays)}, "", False)
        return arrays

    def _name(self, label: str) -> str:
        self._uses[label] += 1
        return f"{label} #{self._uses[label]}"

    @property
    def _interval(self) -> float:
        return self.checkpoint.interval if self.checkpoint else np.inf

    def _meet(
        self, work: Callable[[Item], Result], wave: Sequence[Item], apply: Callable[..., Any]
    ) -> tuple[list[Result], float, str, bool]:
        """The wave's results and duration, and the team's joint decisions to stop and to save."""
        start, size = time.monotonic(), self.ranks.size
        mine: Any
        try:
            mine = list(apply(work, wave[self.ranks.rank :: size]))
        except IecError as error:
            mine = error
        except np.linalg.LinAlgError as error:
            mine = unsolvable(error)
        except Exception as error:
            if size == 1:
                raise
            mine = IecError(f"Rank {self.ranks.rank} failed: {error!r}. Run without MPI to see where.")
        now = time.monotonic()
        stop = self.signals[0] if self.signals else "the time limit" if now > self.deadline else ""
        reports = self.ranks.exchange((mine, now - start + 1e-6, stop, now - self._saved >= self._interval))
        shares, seconds, stops, saves = zip(*reports, strict=True)
        for share in shares:
            if isinstance(share, IecError):
                raise share
        return [shares[i % size][i // size] for i in range(len(wave))], max(seconds), max(stops), saves[0]

    def _record(self, entries: Entries, stop: str, save: bool) -> None:
        if self.checkpoint:
            if self.ranks.rank == 0:
                self.checkpoint.entries |= {
                    name: (n, [a.copy() for a in state]) for name, (n, state) in entries.items()
                }
            if stop or save:
                self.ranks.on_root(self.checkpoint.save)
                self._saved = time.monotonic()
        if stop:
            raise Stopped(f"Stopped by {stop}. Run the same command with --resume to continue.")


def chunks(count: int, size: int) -> list[slice]:
    """Nearly equal slices of `count` members, none much longer than `size`, in multiples of four."""
    length = 4 * max(1, -(-count // (4 * max(1, -(-count // size)))))
    return [slice(first, min(first + length, count)) for first in range(0, count, length)]
