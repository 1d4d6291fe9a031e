"""From the cells that a store lacks to tasks of a good size, a few at a time."""

import collections
import dataclasses
import itertools
import math
from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from ensemble.engine.store.checkpoints import Checkpoints
from ensemble.engine.store.layout import Region
from ensemble.engine.store.tiles import Tiles
from ensemble.engine.task import Piece
from ensemble.study.kinds.base import Cost

RESULT_BYTES = 2**21
"""The most bytes of results that one task returns, unless a single step is larger."""

_GROUPED_SPAN = 512
"""No group reaches across a multiple of this many realizations."""
_STEP_SECONDS = 0.1
_LONG_CELLS_SECONDS = 2.0
_SHORTEST_TASK = 0.05
_TASKS_A_SECOND = 100
"""Tasks grow with the cluster, so that the driver sees about this many a second at most."""

_Span = tuple[Region, range]
"""A region of the sweep, and a range of its realizations that makes one tile or a few."""


def task_seconds(work_left: float, cores: int) -> float:
    """How long the next task should be, with this many core-seconds still to be handed out.

    Tasks shrink towards the end, so that all cores finish together. They stop shrinking where
    handing them out would take the driver longer than computing them takes the workers.
    """
    paced = cores / _TASKS_A_SECOND
    shortest = max(min(paced, math.sqrt(max(work_left, 0) / _TASKS_A_SECOND)), _SHORTEST_TASK)
    return min(max(work_left / (4 * cores), shortest), max(paced, 1.0))


@dataclasses.dataclass
class Amount:
    cells: int = 0
    seconds: float = 0.0

    def add(self, piece: "Piece | Amount", sign: int = 1) -> None:
        self.cells += sign * piece.cells
        self.seconds += sign * piece.seconds


class Plan:
    """The work that gives each point of the sweep its first `wanted` realizations.

    The store is scanned once to count and once more as work is handed out, so that the plan's
    memory does not grow with the study.
    """

    def __init__(
        self, tiles: Tiles, wanted: NDArray[np.int64], costs: dict[int, Cost], saved: Checkpoints
    ) -> None:
        self.tiles, self.layout = tiles, tiles.layout
        self.wanted, self.costs, self.checkpoints = wanted, costs, saved
        self.total, self.seconds_resumed, unfinished = Amount(), 0.0, []
        for span, done in self._scanned(list(self._spans())):
            before = self.total.cells
            for piece in self._pieces(*span, done):
                self.total.add(piece)
            if self.total.cells > before:
                unfinished.append(span)
        self.unassigned = dataclasses.replace(self.total)
        pieces = (p for span, done in self._scanned(unfinished) for p in self._pieces(*span, done))
        self._fresh = (part for piece in pieces for part in self._resumed(piece))
        self._returned: collections.deque[Piece] = collections.deque()

    def _spans(self) -> Iterator[_Span]:
        """Realizations are the outer loop, so that an unfinished store covers the whole sweep."""
        layout = self.layout
        length = max(layout.tile_length, _GROUPED_SPAN if layout.study.kind.has_groups else 1)
        needs = {p: int(layout.in_region(self.wanted, p).max()) for p in layout.regions()}
        for start in range(0, max(needs.values()), length):
            for region, count in needs.items():
                if start < count:
                    yield region, range(start, min(start + length, count))

    def _scanned(self, spans: list[_Span]) -> Iterator[tuple[_Span, NDArray[np.bool_]]]:
        """Each span, with a mask of its cells that are done."""

        def tiles(some: range) -> range:
            return range(
                some.start // self.layout.tile_length, some[-1] // self.layout.tile_length + 1
            )

        done = self.tiles.done((region, tile) for region, some in spans for tile in tiles(some))
        for span in spans:
            yield span, np.concatenate([next(done) for _ in tiles(span[1])], axis=1)

    def _pieces(self, region: Region, span: range, done: NDArray[np.bool_]) -> Iterator[Piece]:
        layout, study = self.layout, self.layout.study
        wanted = layout.in_region(self.wanted, region)[:, None]
        missing = ~done[:, : len(span)] & (np.arange(span.start, span.stop) < wanted)
        shared = [k for k, name in enumerate(layout.axes) if name in study.shared]
        grid = np.arange(len(missing)).reshape(layout.region_shape)
        by_chain = np.moveaxis(grid, shared, range(-len(shared), 0))
        lengths = layout.in_region(layout.lengths, region)
        for points in by_chain.reshape(-1, math.prod(layout.region_shape[k] for k in shared)):
            lacking = missing[points]
            if not lacking.any():
                continue
            sites = int(lengths[points[0]])
            for some in [span]:
                mask = lacking[:, some.start - span.start : some.stop - span.start : some.step]
                changes = np.flatnonzero((mask[:, 1:] != mask[:, :-1]).any(axis=0)) + 1
                for start, stop in itertools.pairwise([0, *changes.tolist(), len(some)]):
                    chosen = points[mask[:, start]]
                    yield from self._describe(region, chosen, sites, some[start:stop])

    def _describe(
        self, region: Region, points: NDArray[np.intp], sites: int, span: range
    ) -> Iterator[Piece]:
        layout, study = self.layout, self.layout.study
        cost = self.costs[sites]
        limit = max(8, int(_LONG_CELLS_SECONDS / max(cost.per_frequency, 1e-9)) // 8 * 8)
        for first in range(0, len(points), limit):
            some = points[first : first + limit]
            point, shared = layout.values_at(region, some)
            unit, size = cost.seconds(len(some)), len(some) * layout.cell_bytes(sites)
            unit *= study.kind_at(point).effort / cost.effort if study.model.options else 1
            stride = max(1, min(int(_STEP_SECONDS / unit), RESULT_BYTES // size))
            yield Piece(
                region,
                some,
                point,
                shared,
                span,
                stride=cost.lanes if study.kind.has_noise else 2 ** (stride.bit_length() - 1),
                seconds=unit * math.ceil(len(span) / cost.lanes),
                size=size * len(span),
            )

    def _resumed(self, piece: Piece) -> Iterator[Piece]:
        """Cut a piece so that each of its checkpoints belongs to the first step of a part."""
        start, every = 0, piece.realizations
        for kept in sorted(self.checkpoints.ranges(piece.point), key=lambda r: r.start):
            if kept.start in every[start:] and piece.step_from(every.index(kept.start)) == kept:
                first = every.index(kept.start)
                if start < first:
                    yield piece.part(start, first)
                start = first + len(kept)
                resumed = piece.part(first, start, self.checkpoints.load(piece.point, kept))
                self.seconds_resumed += resumed.seconds_done
                yield resumed
        if start < len(every):
            yield piece.part(start)

    def give_back(self, pieces: list[Piece]) -> None:
        for piece in reversed(pieces):
            self.unassigned.add(piece)
            self._returned.appendleft(piece)

    def take(self, seconds: float) -> list[Piece]:
        """The pieces for one task of about this many seconds, or none when all are handed out."""
        taken: list[Piece] = []
        room = 1.0
        while room > 0.1:
            piece = self._returned.popleft() if self._returned else next(self._fresh, None)
            if piece is None:
                break
            count, first = len(piece.realizations), piece.end_of_step(0)
            load = max(piece.seconds / seconds, piece.size / RESULT_BYTES)
            fits = int(count * room / load)
            if fits < first and taken:
                self._returned.appendleft(piece)
                break
            more = max(fits - first, 0) // piece.stride * piece.stride
            end = count if fits >= count else first + more
            if end < count:
                self._returned.appendleft(piece.part(end))
            taken.append(piece.part(0, end, piece.saved))
            self.unassigned.add(taken[-1], -1)
            room -= load * end / count
        return taken
