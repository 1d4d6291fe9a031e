"""Reading and writing results, a chunk at a time.

A cell is done when no part of it is NaN, apart from what lies beyond the end of its gene, and from
variables that the store gained after it had made room for that realization.
"""

import bisect
import dataclasses
import itertools
import math
from collections import defaultdict
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ensemble.engine.ahead import ahead
from ensemble.engine.store import chunks
from ensemble.engine.store.folder import Folder
from ensemble.engine.store.layout import Layout, Region
from ensemble.physics.chain import Arrays
from ensemble.physics.monte_carlo.groups import SHARES
from ensemble.study.record.groups import KERNEL, shares_by_kernel

_READS = 4
"""How many tiles are read at a time."""


@dataclasses.dataclass(frozen=True)
class Cells:
    """Results for some points of a region, with each variable over (point, realization, ...)."""

    region: Region
    points: NDArray[np.intp]
    realizations: range
    values: Arrays


class Tiles:
    """The results in a store, by tile. A tile is named by its region and its number there, from 0.

    With `repair`, a damaged chunk is deleted, so that its cells read as not yet computed, and the
    cells of an older format are given the coordinate `SHARES`.
    """

    def __init__(self, folder: Folder, layout: Layout, repair: bool = False) -> None:
        self.folder, self.layout, self.repair = folder, layout, repair
        self.damaged: set[str] = set()
        self.list_chunks()
        if repair and layout.before_4:
            self._record_older_sharing()

    def _record_older_sharing(self) -> None:
        """Write each chunk of `SHARES` that older cells lack, before any new cell goes into it."""
        layout = self.layout
        numbers = range(math.ceil(layout.before_4 / layout.tile_length))
        for region, tile in itertools.product(layout.regions(), numbers):
            ((key, _),) = layout.chunks_of(SHARES, region, tile)
            if self._read(SHARES, key) is None and (done := self._done(region, tile)).any():
                kernel = self.values(KERNEL, region, tile) if KERNEL in layout.variables else np.nan
                self._put(key, np.where(done, shares_by_kernel(kernel), np.nan))

    def list_chunks(self) -> None:
        names = self.layout.variables
        self.present = {key for name in names for key in self.folder.keys(f"{name}/c")}

    def _read(self, name: str, key: str) -> NDArray[Any] | None:
        content = self.folder.get(key) if key in self.present else None
        if content is None:
            return None
        values = chunks.decode(content, *self._form(name))
        if values is None:
            self.damaged.add(key)
            if self.repair:
                self.folder.delete(key)
        return values

    def _form(self, name: str) -> tuple[tuple[int, ...], str]:
        return self.layout.chunk_shape(name), self.layout.variables[name].dtype

    def done(self, tiles: Iterable[tuple[Region, int]]) -> Iterator[NDArray[np.bool_]]:
        """For each tile, a mask over (point, realization) of the cells that are done."""
        return ahead(lambda name: self._done(*name), tiles, _READS)

    def _done(self, region: Region, tile: int) -> NDArray[np.bool_]:
        layout = self.layout
        done = np.ones((math.prod(layout.region_shape), layout.tile_length), bool)
        realizations = tile * layout.tile_length + np.arange(layout.tile_length)
        for name in layout.study.variables:
            may_lack = realizations < layout.gained.get(name, 0)
            for key, part in layout.chunks_of(name, region, tile):
                values, beyond = self._read(name, key), layout.beyond(name, region, part)
                is_known = beyond if values is None else beyond | ~np.isnan(values[_filled(part)])
                is_there = is_known.all(axis=tuple(range(-len(part), 0)))
                done &= is_there | may_lack
        return done

    def values(self, name: str, region: Region, tile: int) -> NDArray[Any]:
        """A tile of one variable, as (point, realization, ...)."""
        (points, length, *_), dtype = self._form(name)
        extent = self.layout.extents[self.layout.sites(region)][name]
        whole = chunks.blank((points, length, *extent), dtype)
        for key, part in self.layout.chunks_of(name, region, tile):
            if (values := self._read(name, key)) is not None:
                whole[:, :, *part] = values[_filled(part)]
        return whole

    def write(self, results: list[Cells]) -> None:
        length = self.layout.tile_length
        by_tile = defaultdict(list)
        for cells in results:
            for tile in {realization // length for realization in cells.realizations}:
                by_tile[cells.region, tile].append(cells)
        # The checks are written first, since a cell may count as done without them. They are the
        # only variables that a store can gain.
        variables = self.layout.variables
        names = sorted(variables, key=lambda name: variables[name].role == "check")
        if self.layout.before_4 and KERNEL in names:
            # Only cells of format 3 have this.
            names.remove(KERNEL)
        for (region, tile), within in by_tile.items():
            for name in reversed(names):
                # A cell's first value is written last, so that it alone tells readers that the cell
                # is done.
                for key, part in reversed(self.layout.chunks_of(name, region, tile)):
                    self._update(name, key, tile * length, part, within)

    def erase(self, region: Region, tile: int, cells: NDArray[np.bool_]) -> None:
        """Make some cells of a tile not yet computed. Their results go before their checks do."""
        variables = self.layout.variables
        for name in sorted(variables, key=lambda name: variables[name].role == "check"):
            for key, _ in self.layout.chunks_of(name, region, tile):
                if (chunk := self._read(name, key)) is not None:
                    chunk[cells] = np.nan
                    self._put(key, chunk)

    def _update(
        self, name: str, key: str, first: int, part: tuple[slice, ...], results: list[Cells]
    ) -> None:
        parts = [(cells, cells.values[name][:, :, *part]) for cells in results]
        if not (parts := [(cells, values) for cells, values in parts if values.size]):
            return
        old = self._read(name, key)
        chunk = chunks.blank(*self._form(name)) if old is None else old
        for cells, values in parts:
            given = cells.realizations
            low, high = (
                bisect.bisect_left(given, r) for r in (first, first + self.layout.tile_length)
            )
            places = slice(given[low] - first, given[high - 1] + 1 - first, given.step)
            where: Any = cells.points, places, *map(slice, values.shape[2:])
            chunk[where] = values[:, low:high]
        self._put(key, chunk)

    def _put(self, key: str, chunk: NDArray[Any]) -> None:
        self.present.add(key)
        self.folder.put(key, chunks.encode(chunk))


def _filled(part: tuple[slice, ...]) -> tuple[Any, ...]:
    """Where in its chunk a part of a cell lies."""
    return (..., *(slice(span.stop - span.start) for span in part))
