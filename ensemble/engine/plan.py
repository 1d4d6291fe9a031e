"""From the cells that a store lacks to tasks of a good size, a few at a time."""

import collections
import dataclasses
import itertools
import math
from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from ensemble.engine.lacks import Lack, Scan
from ensemble.engine.store.checkpoints import Checkpoints
from ensemble.engine.store.tiles import Tiles
from ensemble.engine.survey import Costs, most_abreast
from ensemble.engine.task import Piece, Place

RESULT_BYTES = 2**21
"""The most bytes of results that one task returns, unless a single step is larger."""

_STEP_SECONDS, _ABREAST_SECONDS = 0.1, 0.5
"""A step is longer if it has many points, since each of them has to be set up in every step."""
_LONG_CELLS_SECONDS = 2.0
_SHORTEST_TASK = 0.05
_TASKS_A_SECOND = 100
"""Tasks grow with the cluster, so that the driver sees about this many a second at most."""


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
        self, tiles: Tiles, wanted: NDArray[np.int64], costs: Costs, saved: Checkpoints
    ) -> None:
        self.layout, self.costs, self.checkpoints = tiles.layout, costs, saved
        self.scan = scan = Scan(tiles, wanted, costs)
        self.total, self.seconds_resumed, unfinished = Amount(), 0.0, []
        spans = list(scan.spans())
        for span, lacks in zip(spans, scan.lacks(spans), strict=True):
            before = self.total.cells
            for piece in itertools.chain.from_iterable(map(self._pieces, lacks)):
                self.total.add(piece)
            if self.total.cells > before:
                unfinished.append(span)
        self.unassigned = dataclasses.replace(self.total)
        lacks = itertools.chain.from_iterable(scan.lacks(unfinished))
        self._fresh = itertools.chain.from_iterable(map(self._resumed, lacks))
        self._returned: collections.deque[Piece] = collections.deque()

    def _pieces(self, lack: Lack) -> Iterator[Piece]:
        """The lack in pieces that have neither too many points abreast nor too many frequencies."""
        places, (region, points, point, _) = lack.places, lack.places[0]
        cost = self.costs.at(point)
        if len(places) > 1:
            most = most_abreast(cost, self.layout.cell_bytes(int(point["sites"])))
            for part in np.array_split(np.arange(len(places)), math.ceil(len(places) / most)):
                yield self._piece([places[k] for k in part], lack.realizations)
            return
        limit = max(8, int(_LONG_CELLS_SECONDS / max(cost.per_frequency, 1e-9)) // 8 * 8)
        if len(points) > limit:
            parts = (points[first : first + limit] for first in range(0, len(points), limit))
            places = [self.scan.place(region, part) for part in parts]
        yield from (self._piece([place], lack.realizations) for place in places)

    def _piece(self, places: list[Place], span: range) -> Piece:
        study, point, cost = self.layout.study, places[0].point, self.costs.at(places[0].point)
        count = sum(len(place.points) for place in places)
        unit = cost.seconds_abreast(count) if len(places) > 1 else cost.seconds(count)
        unit *= study.kind_at(point).effort / cost.effort if study.model.options else 1
        size, lanes = count * self.layout.cell_bytes(int(point["sites"])), cost.lanes
        lanes, step = (1, _ABREAST_SECONDS) if len(places) > 1 else (lanes, _STEP_SECONDS)
        stride = max(1, min(int(step / unit), RESULT_BYTES // size))
        stride = lanes if lanes > 1 and study.kind.has_noise else 2 ** (stride.bit_length() - 1)
        seconds = unit * math.ceil(len(span) / lanes)
        return Piece(tuple(places), span, stride, seconds, size * len(span))

    def _resumed(self, lack: Lack) -> Iterator[Piece]:
        """The pieces of a lack, cut so that each checkpoint is the one step of a piece."""
        waiting = [lack]
        while waiting:
            if found := self._saved_in(lack := waiting.pop()):
                resumed, rest = found
                self.seconds_resumed += resumed.seconds_done
                waiting += [one for one in reversed(rest) if one.places and one.realizations]
                yield resumed
            else:
                yield from self._pieces(lack)

    def _saved_in(self, lack: Lack) -> tuple[Piece, list[Lack]] | None:
        """A piece of the lack that has been begun, and the rest of the lack."""
        places, every = lack
        for first, place in enumerate(places):
            for kept in sorted(self.checkpoints.ranges(place.point), key=lambda r: r.start):
                turned = places[first:] + places[:first]
                is_inside = kept.start in every and kept[-1] in every
                if found := is_inside and self.checkpoints.load([p.point for p in turned], kept):
                    begun = self._piece([turned[k] for k in found[0]], kept)
                    others = [one for k, one in enumerate(turned) if k not in found[0]]
                    return dataclasses.replace(begun, stride=kept.stop, saved=found[1]), [
                        Lack(others, kept),
                        Lack(places, range(every.start, kept.start)),
                        Lack(places, range(kept.stop, every.stop)),
                    ]
        return None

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
