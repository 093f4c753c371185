"""When a run saves its state, and when it stops."""

import time
from collections.abc import Callable
from dataclasses import dataclass, field

from iec.errors import Stopped
from iec.parallel.ledger import Ledger

TIME_LIMIT = "the time limit"


def stopped(reason: str) -> Stopped:
    return Stopped(f"Stopped by {reason}. Run the same command with --resume to continue.")


@dataclass
class Watch:
    """An entry in `signals` ends the run at the next look.

    The `deadline` ends it only once it has something new to save, so that every resumed run makes progress.
    """

    deadline: float
    signals: list[str]
    _saved: float = field(default_factory=time.monotonic)

    def look(self, ledger: Ledger, in_hand: Callable[[], None] | None = None) -> None:
        """Save if that is due, and stop if asked. `in_hand` enters new work that the ledger does not have yet."""
        now = time.monotonic()
        late = now > self.deadline and (ledger.advanced or in_hand is not None)
        reason = self.signals[0] if self.signals else TIME_LIMIT if late else ""
        if ledger.checkpoint and (reason or now - self._saved >= ledger.checkpoint.interval):
            if in_hand:
                in_hand()
            ledger.save()
            self._saved = time.monotonic()
        if reason:
            raise stopped(reason)
