"""Reading and writing results, a chunk at a time. A cell is done when no part of it is NaN."""

import bisect
import dataclasses
import math
from collections import defaultdict
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ensemble.engine.ahead import ahead
from ensemble.engine.store import chunks
from ensemble.engine.store.folder import Folder
from ensemble.engine.store.layout import Layout, Patch
from ensemble.physics.chain import Arrays

_READS = 4
"""How many tiles are read at a time."""


@dataclasses.dataclass(frozen=True)
class Cells:
    """Results for some of a patch's points, each variable as (point, realization, ...)."""

    patch: Patch
    points: NDArray[np.intp]
    realizations: range
    values: Arrays


class Tiles:
    """With `repair`, a damaged chunk is deleted, so that its cells read as not yet computed."""

    def __init__(self, folder: Folder, layout: Layout, repair: bool = False) -> None:
        self.folder, self.layout, self.repair = folder, layout, repair
        self.damaged: set[str] = set()
        self.list_chunks()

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

    def done(self, tiles: Iterable[tuple[Patch, int]]) -> Iterator[NDArray[np.bool_]]:
        """For each (patch, row), the cells that are done, over (point, realization)."""
        return ahead(lambda tile: self._done(*tile), tiles, _READS)

    def _done(self, patch: Patch, row: int) -> NDArray[np.bool_]:
        layout = self.layout
        done = np.ones((math.prod(layout.patch_shape), layout.rows), bool)
        is_older = row * layout.rows + np.arange(layout.rows) < layout.older
        for name, variable in layout.variables.items():
            for key, part in layout.chunks_of(name, patch, row):
                values = self._read(name, key)
                is_there: Any = False
                if values is not None:
                    is_there = ~np.isnan(values[_filled(part)]).reshape(*done.shape, -1).any(axis=2)
                done &= is_there | (is_older & (variable.role == "check"))
        return done

    def values(self, name: str, patch: Patch, row: int) -> NDArray[Any]:
        """A tile of one variable, as (point, realization, ...)."""
        (points, rows, *_), dtype = self._form(name)
        extent = self.layout.extents[self.layout.sites(patch)][name]
        tile = chunks.blank((points, rows, *extent), dtype)
        for key, part in self.layout.chunks_of(name, patch, row):
            if (values := self._read(name, key)) is not None:
                tile[:, :, *part] = values[_filled(part)]
        return tile

    def write(self, results: list[Cells]) -> None:
        rows = self.layout.rows
        by_tile = defaultdict(list)
        for cells in results:
            for row in {realization // rows for realization in cells.realizations}:
                by_tile[cells.patch, row].append(cells)
        for (patch, row), within in by_tile.items():
            # The checks go first, since a cell of an older store counts as done without them.
            for name in reversed(list(self.layout.variables)):
                # A cell's first value goes last, so that readers can tell by it alone.
                for key, part in reversed(self.layout.chunks_of(name, patch, row)):
                    self._update(name, key, row * rows, part, within)

    def _update(
        self, name: str, key: str, first: int, part: tuple[slice, ...], results: list[Cells]
    ) -> None:
        old = self._read(name, key)
        chunk = chunks.blank(*self._form(name)) if old is None else old
        for cells in results:
            given = cells.realizations
            low, high = (bisect.bisect_left(given, r) for r in (first, first + self.layout.rows))
            places = slice(given[low] - first, given[high - 1] + 1 - first, given.step)
            chunk[_filled(part)][cells.points, places] = cells.values[name][:, low:high, *part]
        self.present.add(key)
        self.folder.put(key, chunks.encode(chunk))


def _filled(part: tuple[slice, ...]) -> tuple[Any, ...]:
    """Where in its chunk a part of a cell lies."""
    return (..., *(slice(span.stop - span.start) for span in part))
