"""Which stored cells to compute again.

A change may show at some swept values only, or in rare samples only. So these are the cells with
the least and the greatest value of each result, one at each end of each swept name, and a few more.
"""

import dataclasses
import itertools
import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from ensemble.engine.store.layout import NOISE, SIGNATURE, Layout, Region
from ensemble.engine.store.tiles import Tiles
from ensemble.physics.chain import Arrays, Floats
from ensemble.physics.monte_carlo.measuring.checks import CEILING
from ensemble.study.formulas.definitions import GENE, Point

_AT_RANDOM = 8


@dataclasses.dataclass(frozen=True, eq=False)
class Cell:
    """A stored cell, with the `values` of its results and witnesses."""

    point: Point
    shared: Arrays
    realization: int
    values: Arrays


def choose(tiles: Tiles) -> tuple[list[Cell], int]:
    """Read the store once, with little memory. Returns the cells, and how many the store has."""
    layout, count, rng = tiles.layout, 0, np.random.default_rng(0)
    kept = [n for n, v in layout.variables.items() if v.role == "result" or n in (SIGNATURE, NOISE)]
    records: dict[int, tuple[float, Any, Cell]] = {}
    numbers = range(math.ceil(layout.study.realizations / layout.tile_length))
    names = [*itertools.product(layout.regions(), numbers)]
    for (region, tile), done in zip(names, tiles.done(names), strict=True):
        count += int(done.sum())
        if done.any() and CEILING in layout.variables:
            # A cell that has met the ceiling depends on max_time, which may have changed.
            done &= ~(tiles.values(CEILING, region, tile) > 0)
        if not done.any():
            continue
        values = {name: tiles.values(name, region, tile) for name in kept}
        lots = rng.random((_AT_RANDOM, *done.shape))
        for k, height in enumerate([*_heights(values), *_ends(layout, region), *lots]):
            height = np.where(done, np.fmax(height, np.finfo(float).min), -np.inf)
            point, index = np.unravel_index(height.argmax(), height.shape)
            if k not in records or height[point, index] > records[k][0]:
                cell = _cell(layout, region, tile, int(point), int(index), values)
                records[k] = height[point, index], (region, point, cell.realization), cell
    return [*{name: cell for _, name, cell in records.values()}.values()], count


def _heights(values: Arrays) -> Iterator[Floats]:
    """Arrays over (point, realization) that are greatest at the extremes of a variable."""
    for name, own in values.items():
        flat = (abs(own) if own.dtype.kind == "c" else own).reshape(*own.shape[:2], -1)
        if name != NOISE:
            yield from (np.fmax.reduce(flat, axis=2), -np.fmin.reduce(flat, axis=2))


def _ends(layout: Layout, region: Region) -> Iterator[Floats]:
    """The same for the swept names, and for the length of a gene."""
    axes = layout.axes | ({GENE: layout.gene_sites} if layout.study.genes else {})
    for axis in np.meshgrid(*axes.values(), indexing="ij", copy=False):
        yield from (sign * layout.in_region(axis, region)[:, None] for sign in (1.0, -1.0))


def _cell(layout: Layout, region: Region, tile: int, point: int, index: int, found: Arrays) -> Cell:
    where = layout.values_at(region, np.array([point]))
    extents = layout.extents[where[0]["sites"]]
    values = {
        name: np.array(v[point, index, *map(slice, extents[name])]) for name, v in found.items()
    }
    return Cell(*where, tile * layout.tile_length + index, values)
