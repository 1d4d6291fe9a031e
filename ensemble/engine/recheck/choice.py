"""Which stored cells to compute again, in the order of how likely they are to show a change.

A change may show at some swept values only, or in rare samples only. So first come the cells with
the least and the greatest value of each variable, and one at each end of each swept name. Then
come the extremes of each point, and last cells at random.
"""

import dataclasses
import heapq
import itertools
import math
from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ensemble.engine.store.layout import NOISE, Layout, Region
from ensemble.engine.store.tiles import Tiles
from ensemble.physics.chain import Arrays, Floats
from ensemble.study.formulas.definitions import GENE, Point

_MOST_CELLS, _MOST_BYTES = 4096, 2**26
_AT_RANDOM = 2
"""The rank of an ordinary cell. One extreme of each point has rank 0, and its others have 1."""


@dataclasses.dataclass(frozen=True, eq=False)
class Cell:
    """A stored cell, with the `values` of all its variables and witnesses."""

    point: Point
    shared: Arrays
    realization: int
    values: Arrays


@dataclasses.dataclass(frozen=True)
class Choice:
    """The `foremost` cells and some `others`, out of the `count` that the store has."""

    foremost: list[Cell]
    others: list[Cell]
    count: int


class _Tile:
    """The cells of a tile, of which those that are `done` count."""

    def __init__(self, tiles: Tiles, region: Region, number: int, done: NDArray[np.bool_]) -> None:
        self.layout, self.region, self.number, self.done = tiles.layout, region, number, done
        self.values = {name: tiles.values(name, region, number) for name in self.layout.variables}

    def name(self, point: Any, index: Any) -> tuple[Any, ...]:
        return self.region, int(point), self.number * self.layout.tile_length + int(index)

    def cell(self, point: Any, index: Any) -> Cell:
        where = self.layout.values_at(self.region, np.array([point]))
        extents = self.layout.extents[where[0]["sites"]]
        values = {
            name: np.array(v[point, index, *map(slice, extents[name])])
            for name, v in self.values.items()
        }
        return Cell(*where, self.name(point, index)[-1], values)

    def heights(self) -> Iterator[Floats]:
        """Arrays over (point, realization) that are greatest at the extremes of a variable."""
        for name, values in self.values.items():
            flat = (abs(values) if values.dtype.kind == "c" else values).reshape(
                *self.done.shape, -1
            )
            if name != NOISE:
                yield np.fmax.reduce(flat, axis=2)
                yield -np.fmin.reduce(flat, axis=2)

    def ends(self) -> Iterator[Floats]:
        """The same for the swept names, and for the length of a gene."""
        layout = self.layout
        axes = layout.axes | ({GENE: layout.gene_sites} if layout.study.genes else {})
        for axis in np.meshgrid(*axes.values(), indexing="ij", copy=False):
            swept = self.layout.in_region(axis, self.region)[:, None]
            yield from (np.broadcast_to(sign * swept, self.done.shape) for sign in (1, -1))

    def only_done(self, heights: Floats) -> Floats:
        lowest = np.finfo(float).min
        return np.where(self.done & ~np.isnan(heights), np.fmax(heights, lowest), -np.inf)


class _Chooser:
    def __init__(self, layout: Layout) -> None:
        size = layout.cell_bytes(max(layout.study.lengths))
        self.room, self.rng = min(_MOST_CELLS, _MOST_BYTES // size + 4), np.random.default_rng(0)
        self.records: dict[int, tuple[float, Any, Cell]] = {}
        self.heap: list[tuple[float, Any, Cell]] = []

    def see(self, tile: _Tile) -> None:
        heights = [*map(tile.only_done, tile.heights())]
        for k, height in enumerate([*heights, *map(tile.only_done, tile.ends())]):
            place = np.unravel_index(height.argmax(), height.shape)
            if height[place] > (self.records[k][0] if k in self.records else -np.inf):
                self.records[k] = height[place], tile.name(*place), tile.cell(*place)
        ranks, points = np.full(tile.done.shape, _AT_RANDOM), np.arange(len(tile.done))
        for height in heights:
            ranks[points, height.argmax(axis=1)] = 1
        ranks[points, heights[0].argmax(axis=1)] = 0
        self._keep_the_best(tile, tile.only_done(-ranks - self.rng.random(ranks.shape)))

    def _keep_the_best(self, tile: _Tile, merits: Floats) -> None:
        for flat in np.argsort(-merits, axis=None)[: self.room]:
            place, is_full = np.unravel_index(flat, merits.shape), len(self.heap) == self.room
            if merits[place] <= (self.heap[0][0] if is_full else -np.inf):
                break
            push: Any = heapq.heapreplace if is_full else heapq.heappush
            push(self.heap, (merits[place], tile.name(*place), tile.cell(*place)))


def choose(tiles: Tiles) -> Choice:
    """Read the store once, with little memory, and choose."""
    layout, count = tiles.layout, 0
    chooser = _Chooser(layout)
    numbers = range(math.ceil(layout.study.realizations / layout.tile_length))
    names = [*itertools.product(layout.regions(), numbers)]
    for name, done in zip(names, tiles.done(names), strict=True):
        if done.any():
            count += int(done.sum())
            chooser.see(_Tile(tiles, *name, done))
    foremost = {name: cell for _, name, cell in chooser.records.values()}
    others = [cell for _, name, cell in sorted(chooser.heap, reverse=True) if name not in foremost]
    return Choice([*foremost.values()], others, count)
