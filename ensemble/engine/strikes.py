"""Telling a task that kills its workers from one that was only there when they died.

dask gives a task back after four deaths. A walltime can cause those in a moment, as the task passes
from one dying worker to the next. So only one such report counts for each generation of workers,
and any progress of the task wipes its record clean.
"""

import time
from collections.abc import Iterable
from typing import Any

from ensemble.engine.task import Piece

_MOST = 3
_SEPARATE_SECONDS = 30.0
"""Deaths that lie this far apart are not one event, even among workers of one generation."""


def _name(piece: Piece) -> Any:
    return piece.places[0].region, piece.places[0].points.tobytes(), piece.realizations.start


class Strikes:
    """Counts the deaths of workers under each piece of work.

    The death of a worker older than `lifetime` seconds is put down to its walltime, and not
    counted.
    """

    def __init__(self, lifetime: float) -> None:
        self.lifetime = lifetime
        self._first_seen: dict[str, float] = {}
        self._times: dict[Any, list[float]] = {}

    def see(self, workers: Iterable[str]) -> None:
        for address in workers:
            self._first_seen.setdefault(address, time.monotonic())

    def clear(self, pieces: list[Piece]) -> None:
        for piece in pieces if self._times else ():
            self._times.pop(_name(piece), None)

    def add(self, pieces: list[Piece], worker: str) -> Piece | None:
        """Record that workers died under these pieces, the last of them `worker`.

        Returns a piece that has now killed too many, if there is one.
        """
        now = time.monotonic()
        born = self._first_seen.get(worker, now)
        for piece in pieces if now - born < self.lifetime else ():
            times = self._times.setdefault(_name(piece), [])
            if not times or born > times[-1] or now - times[-1] > _SEPARATE_SECONDS:
                times.append(now)
            if len(times) >= _MOST:
                return piece
        return None
