"""From the cells that a store lacks to tasks of a good size, a few at a time."""

import collections
import dataclasses
import itertools
import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ensemble.engine.store.checkpoints import Checkpoints
from ensemble.engine.store.layout import Region
from ensemble.engine.store.tiles import Tiles
from ensemble.engine.survey import Costs, most_abreast
from ensemble.engine.task import Piece, Place
from ensemble.physics.monte_carlo import groups
from ensemble.study.formulas.definitions import GENE

RESULT_BYTES = 2**21
"""The most bytes of results that one task returns, unless a single step is larger."""

_BAND_POINTS = 4096
"""Points go abreast within a band of regions that has about this many."""
_STEP_SECONDS, _ABREAST_SECONDS = 0.1, 0.5
"""A step is longer if it has many points, since each of them has to be set up in every step."""
_LONG_CELLS_SECONDS = 2.0
_SHORTEST_TASK = 0.05
_TASKS_A_SECOND = 100
"""Tasks grow with the cluster, so that the driver sees about this many a second at most."""

_Span = tuple[list[Region], range]
"""Some regions of the sweep, and a range of their realizations that makes one tile or a few."""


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


class _Lack(NamedTuple):
    """Some realizations that are missing at one place, or at several of one company."""

    places: list[Place]
    realizations: range


def _runs(missing: NDArray[np.bool_], span: range) -> Iterator[tuple[Any, range]]:
    """From a mask over (point, realization), the runs of realizations that the same points lack."""
    changes = np.flatnonzero((missing[:, 1:] != missing[:, :-1]).any(axis=0)) + 1
    for start, stop in itertools.pairwise([0, *changes.tolist(), len(span)]):
        if missing[:, start].any():
            yield missing[:, start], span[start:stop]


class Plan:
    """The work that gives each point of the sweep its first `wanted` realizations.

    The store is scanned once to count and once more as work is handed out, so that the plan's
    memory does not grow with the study.
    """

    def __init__(
        self, tiles: Tiles, wanted: NDArray[np.int64], costs: Costs, saved: Checkpoints
    ) -> None:
        self.tiles, self.layout = tiles, tiles.layout
        self.wanted, self.costs, self.checkpoints = wanted, costs, saved
        self.total, self.seconds_resumed, unfinished = Amount(), 0.0, []
        for span, done in self._scanned(list(self._spans())):
            before = self.total.cells
            for piece in (
                piece for lack in self._lacks(*span, done) for piece in self._pieces(lack)
            ):
                self.total.add(piece)
            if self.total.cells > before:
                unfinished.append(span)
        self.unassigned = dataclasses.replace(self.total)
        lacks = (
            one for span, done in self._scanned(unfinished) for one in self._lacks(*span, done)
        )
        self._fresh = (piece for lack in lacks for piece in self._resumed(lack))
        self._returned: collections.deque[Piece] = collections.deque()

    def _spans(self) -> Iterator[_Span]:
        """Realizations are the outer loop, so that an unfinished store covers the whole sweep."""
        layout, costs = self.layout, self.costs.by_length.values()
        lanes = groups.SIZE if layout.study.kind.has_noise else 1
        length, width = max(layout.tile_length, lanes), 1
        if any(cost.company for cost in costs):
            width = max(_BAND_POINTS // math.prod(layout.region_shape), 1)
        needs = {p: int(layout.in_region(self.wanted, p).max()) for p in layout.regions()}
        for start in range(0, max(needs.values()), length):
            regions = [region for region, count in needs.items() if start < count]
            for band in (regions[k : k + width] for k in range(0, len(regions), width)):
                yield band, range(start, min(start + length, max(map(needs.__getitem__, band))))

    def _scanned(self, spans: list[_Span]) -> Iterator[tuple[_Span, list[NDArray[np.bool_]]]]:
        """Each span, with a mask for each of its regions of the cells that are done."""

        def tiles(some: range) -> range:
            length = self.layout.tile_length
            return range(some.start // length, some[-1] // length + 1)

        done = self.tiles.done((r, t) for band, some in spans for r in band for t in tiles(some))
        for band, some in spans:
            masks = (np.concatenate([next(done) for _ in tiles(some)], axis=1) for _ in band)
            yield (band, some), [mask[:, : len(some)].copy() for mask in masks]

    def _chains(self, region: Region, span: range, done: Any) -> Iterator[tuple[Any, Any]]:
        """The points of a region that have one chain, with a mask of the cells that they lack."""
        layout = self.layout
        wanted = layout.in_region(self.wanted, region)[:, None]
        missing = ~done & (np.arange(span.start, span.stop) < wanted)
        shared = [k for k, name in enumerate(layout.axes) if name in layout.study.shared]
        grid = np.arange(len(missing)).reshape(layout.region_shape)
        by_chain = np.moveaxis(grid, shared, range(-len(shared), 0))
        for points in by_chain.reshape(-1, math.prod(layout.region_shape[k] for k in shared)):
            if len(lacking := points[missing[points].any(axis=1)]):
                yield lacking, missing[lacking]

    def _lacks(self, band: list[Region], span: range, done: list[Any]) -> Iterator[_Lack]:
        companies = collections.defaultdict(list)
        for region, mask in zip(band, done, strict=True):
            for points, missing in self._chains(region, span, mask):
                place = self._place(region, points)
                if company := self.costs.at(place.point).company:
                    chain = place.point["sites"], place.point.get(GENE)
                    companies[company.key, chain].append((place, missing))
                    continue
                for chosen, some in _runs(missing, span):
                    yield _Lack(
                        [place if chosen.all() else self._place(region, points[chosen])], some
                    )
        for members in companies.values():
            places, masks = zip(*members, strict=True)
            for chosen, some in _runs(np.concatenate(masks), span):
                yield _Lack([*itertools.compress(places, chosen)], some)

    def _place(self, region: Region, points: NDArray[np.intp]) -> Place:
        return Place(region, points, *self.layout.values_at(region, points))

    def _pieces(self, lack: _Lack) -> Iterator[Piece]:
        """The lack in pieces that have neither too many points abreast nor too many frequencies."""
        places, (region, points, point, _) = lack.places, lack.places[0]
        cost = self.costs.at(point)
        if len(places) > 1:
            most = most_abreast(cost, self.layout.cell_bytes(int(point["sites"])))
            for part in np.array_split(np.arange(len(places)), math.ceil(len(places) / most)):
                yield self._piece([places[k] for k in part], lack.realizations)
            return
        limit = max(8, int(_LONG_CELLS_SECONDS / max(cost.per_frequency, 1e-9)) // 8 * 8)
        for first in range(0, len(points), limit):
            some = (
                [self._place(region, points[first : first + limit])]
                if len(points) > limit
                else places
            )
            yield self._piece(some, lack.realizations)

    def _piece(self, places: list[Place], span: range) -> Piece:
        study, point, cost = self.layout.study, places[0].point, self.costs.at(places[0].point)
        count = sum(len(place.points) for place in places)
        unit = cost.seconds_abreast(count) if len(places) > 1 else cost.seconds(count)
        unit *= study.kind_at(point).effort / cost.effort if study.model.options else 1
        size, lanes = count * self.layout.cell_bytes(int(point["sites"])), cost.lanes
        lanes, step = (1, _ABREAST_SECONDS) if len(places) > 1 else (lanes, _STEP_SECONDS)
        stride = max(1, min(int(step / unit), RESULT_BYTES // size))
        stride = lanes if lanes > 1 and study.kind.has_noise else 2 ** (stride.bit_length() - 1)
        return Piece(
            tuple(places), span, stride, unit * math.ceil(len(span) / lanes), size * len(span)
        )

    def _resumed(self, lack: _Lack) -> Iterator[Piece]:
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

    def _saved_in(self, lack: _Lack) -> tuple[Piece, list[_Lack]] | None:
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
                        _Lack(others, kept),
                        _Lack(places, range(every.start, kept.start)),
                        _Lack(places, range(kept.stop, every.stop)),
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
