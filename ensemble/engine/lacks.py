"""The cells that a store lacks, gathered into the sets that can be computed together."""

import collections
import itertools
import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ensemble.engine.store.layout import Region
from ensemble.engine.store.tiles import Tiles
from ensemble.engine.survey import Costs
from ensemble.engine.task import Place
from ensemble.physics.monte_carlo import groups
from ensemble.study.formulas.definitions import GENE

_BAND_POINTS = 4096
"""Points go abreast within a band of regions that has about this many."""

Span = tuple[list[Region], range]
"""Some regions of the sweep, and a range of their realizations that makes one tile or a few."""

_Mask = NDArray[np.bool_]


class Lack(NamedTuple):
    """Some realizations that are missing at one place, or at several that can go abreast."""

    places: list[Place]
    realizations: range


class Scan:
    """Looks in a store for the first `wanted` realizations of each point."""

    def __init__(self, tiles: Tiles, wanted: NDArray[np.int64], costs: Costs) -> None:
        self.tiles, self.layout, self.wanted, self.costs = tiles, tiles.layout, wanted, costs

    def spans(self) -> Iterator[Span]:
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

    def lacks(self, spans: list[Span]) -> Iterator[Iterator[Lack]]:
        """What each of the spans lacks."""

        def tiles(some: range) -> range:
            length = self.layout.tile_length
            return range(some.start // length, some[-1] // length + 1)

        done = self.tiles.done((r, t) for band, some in spans for r in band for t in tiles(some))
        for band, some in spans:
            masks = (np.concatenate([next(done) for _ in tiles(some)], axis=1) for _ in band)
            yield self._in_span(band, some, [mask[:, : len(some)].copy() for mask in masks])

    def place(self, region: Region, points: NDArray[np.intp]) -> Place:
        return Place(region, points, *self.layout.values_at(region, points))

    def _in_span(self, band: list[Region], span: range, done: list[_Mask]) -> Iterator[Lack]:
        companies = collections.defaultdict(list)
        for region, mask in zip(band, done, strict=True):
            for points, missing in self._chains(region, span, mask):
                place = self.place(region, points)
                if company := self.costs.at(place.point).company:
                    chain = place.point["sites"], place.point.get(GENE)
                    companies[company.key, chain].append((place, missing))
                    continue
                for chosen, some in _runs(missing, span):
                    part = place if chosen.all() else self.place(region, points[chosen])
                    yield Lack([part], some)
        for members in companies.values():
            places, masks = zip(*members, strict=True)
            for chosen, some in _runs(np.concatenate(masks), span):
                yield Lack([*itertools.compress(places, chosen)], some)

    def _chains(self, region: Region, span: range, done: _Mask) -> Iterator[tuple[Any, _Mask]]:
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


def _runs(missing: _Mask, span: range) -> Iterator[tuple[_Mask, range]]:
    """From a mask over (point, realization), the runs of realizations that the same points lack."""
    changes = np.flatnonzero((missing[:, 1:] != missing[:, :-1]).any(axis=0)) + 1
    for start, stop in itertools.pairwise([0, *changes.tolist(), len(span)]):
        if missing[:, start].any():
            yield missing[:, start], span[start:stop]
