"""Which rank leads which case, and who helps it. Like `dispatch`, this sends nothing."""

from collections import deque


class Roster:
    """Ranks lead cases as long as any are waiting. The rest are spread evenly over the leaders, as their `crews`."""

    def __init__(self, ranks: int, cases: int) -> None:
        leaders = min(ranks, cases)
        self.cases = {rank: rank for rank in range(leaders)}
        self.crews = {rank: list(range(leaders + rank, ranks, leaders)) for rank in range(leaders)}
        self.waiting = deque(range(leaders, cases))

    def finish(self, leader: int) -> set[int]:
        """The leader takes the next case. If there is none, it and its crew join others, which are returned."""
        if self.waiting:
            self.cases[leader] = self.waiting.popleft()
            return set()
        del self.cases[leader]
        free = [leader, *self.crews.pop(leader)]
        joined = set()
        for rank in free if self.crews else ():
            neediest = min(self.crews, key=lambda other: len(self.crews[other]))
            self.crews[neediest].append(rank)
            joined.add(neediest)
        return joined
