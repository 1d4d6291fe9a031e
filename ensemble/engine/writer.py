"""Results on their way into the store."""

import itertools
import time
from collections.abc import Iterator

import numpy as np

from ensemble.engine.store.checkpoints import Checkpoints
from ensemble.engine.store.folder import Overtaken
from ensemble.engine.store.lease import Lease
from ensemble.engine.store.tiles import Cells, Tiles
from ensemble.engine.task import Outcome, Piece
from ensemble.physics.chain import Arrays

_HELD_BYTES = 2**22
_HELD_SECONDS = 0.5


def _by_region(piece: Piece, results: Arrays) -> Iterator[Cells]:
    first = 0
    for region, places in itertools.groupby(piece.places, lambda place: place.region):
        points = np.concatenate([place.points for place in places])
        own = slice(first, first := first + len(points))
        yield Cells(region, points, piece.realizations, {n: v[own] for n, v in results.items()})


class Writer:
    """Holds results briefly, so that a chunk is rewritten once for many tasks."""

    def __init__(self, tiles: Tiles, checkpoints: Checkpoints, lease: Lease) -> None:
        self.tiles, self.checkpoints, self.lease = tiles, checkpoints, lease
        self._held: list[tuple[Piece, Arrays]] = []
        self._bytes, self._due = 0, time.monotonic() + _HELD_SECONDS

    def add(self, outcomes: list[Outcome]) -> None:
        finished = [result for outcome in outcomes for result in outcome.finished]
        self._held += finished
        self._bytes += sum(piece.size for piece, _ in finished)
        for piece in (piece for outcome in outcomes for piece in outcome.left if piece.saved):
            self.lease.check()
            try:
                self.checkpoints.save(piece.points, piece.step_from(0), piece.saved or {})
            except Overtaken:
                self.lease.check(afresh=True)
                # On S3 a file can be replaced only once it has been read, so read it for the next
                # save.
                self.checkpoints.load(piece.points, piece.step_from(0))
        if self._bytes > _HELD_BYTES or time.monotonic() > self._due:
            self.flush()

    def flush(self) -> None:
        """Write all results that are held. It is safe to call again after an interrupt."""
        self.lease.check()
        if not self._held:
            return
        start = time.monotonic()
        cells = [some for piece, values in self._held for some in _by_region(piece, values)]
        try:
            self.tiles.write(cells)
        except Overtaken:
            # On S3 this can also come from the last write of an earlier run.
            self.lease.check(afresh=True)
            self.tiles.list_chunks()
            self.tiles.write(cells)
        for piece, _ in self._held:
            self.checkpoints.discard(piece.points, piece.realizations)
        self._held, self._bytes = [], 0
        # Writing takes at most a fiftieth of the time, unless that would put much at risk.
        now = time.monotonic()
        self._due = now + min(max(_HELD_SECONDS, 50 * (now - start)), 10.0)
