"""The time left, from how the work has gone so far. Until some is done, it is unknown."""

import time

from ensemble.engine.task import Outcome

_STEADY_SECONDS = 5.0
"""After this many seconds, the elapsed time is used as well as the time that the tasks took.

It includes what the driver and the network cost.
"""


class Forecast:
    """Compares the work done with the time that it took.

    Work is in the planner's estimated seconds.
    """

    def __init__(self) -> None:
        self.done = self._took = 0.0
        self._core_seconds = self._since_first = 0.0
        self._last: float | None = None

    def add(self, outcomes: list[Outcome], cores: int) -> None:
        now = time.monotonic()
        if self._last is not None:
            self._core_seconds += (now - self._last) * cores
            self._since_first += sum(outcome.work for outcome in outcomes)
        for outcome in outcomes:
            self.done, self._took = self.done + outcome.work, self._took + outcome.seconds
        self._last = now if self.done else None

    def seconds_left(self, work: float, cores: int) -> float | None:
        """The time left of this much work in all, with every core busy, or None if unknown."""
        if not (cores and self.done > 0):
            return None
        pace = self._took / self.done
        if self._core_seconds > _STEADY_SECONDS * cores and self._since_first > self.done / 2:
            pace = max(pace, self._core_seconds / self._since_first)
        return max(work - self.done, 0.0) * pace / cores
