"""Running each point until its errors are small enough.

Errors are looked at only after fixed numbers of realizations, and only over that many, so where
a point stops depends on nothing but the study.
"""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ensemble.engine.moments import Grouping, Moments
from ensemble.engine.store.layout import Region
from ensemble.engine.store.tiles import Tiles
from ensemble.physics.chain import Floats
from ensemble.study import groups
from ensemble.study.rare import realizations_to_meet
from ensemble.study.specification import Specification

_GROWTH = 2**0.5


def stages(study: Specification) -> Iterator[int]:
    """The numbers of realizations after which the errors are looked at.

    For a simulation they end at whole groups, since part of a group costs as much as all of it.
    """
    has_groups = study.has_groups
    count, unit, second = (128, groups.SIZE, groups.DEALT) if has_groups else (32, 16, 0)
    while study.target and count < study.realizations:
        yield count
        count = max(math.ceil(count * _GROWTH / unit) * unit, second)
    yield study.realizations


def unmet(
    tiles: Tiles, study: Specification, active: NDArray[np.bool_], count: int
) -> NDArray[np.bool_]:
    """The active points whose errors are too large, or that may yet meet rare disorder."""
    layout, ratio = tiles.layout, np.zeros(active.shape)
    grouping = Grouping(layout.groups.labels(np.arange(count))) if layout.groups else None
    for region in layout.regions():
        window: Any = (*layout.window(region), ...)
        if active[window].any():
            errors = [
                _error(tiles, n, region, count, grouping) / g for n, g in study.target.items()
            ]
            worst = np.nan_to_num(np.max(errors, axis=0), nan=np.inf, posinf=np.inf)
            ratio[window] = worst.reshape(layout.region_shape)[*map(slice, ratio[window].shape)]
    # How rare a function's exceptions are cannot be known, so a point with no spread goes on.
    found = np.array(active & ((ratio > 1) | ((ratio == 0) & study.is_opaque)))
    for index in map(tuple, np.argwhere(active & ~found)):
        values = {name: axis[k] for (name, axis), k in zip(layout.axes.items(), index, strict=True)}
        found[index] = count < realizations_to_meet(study, study.point(values))
    return found


def _error(
    tiles: Tiles, name: str, region: Region, count: int, grouping: Grouping | None
) -> Floats:
    length, moments = tiles.layout.tile_length, Moments(grouping)
    for start in range(0, count, length):
        values = tiles.values(name, region, start // length)[:, : count - start]
        moments.add(np.moveaxis(values, 1, -1))
    # A few groups may happen to agree well, but sharing clocks never truly lowers an error.
    error = np.maximum(moments.error(), moments.error(as_if_independent=True))
    return error.reshape(len(error), -1).max(axis=1)
