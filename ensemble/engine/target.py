"""Running each point until its errors are small enough.

Errors are looked at only after fixed numbers of realizations, and only over that many, so where
a point stops depends on nothing but the study.
"""

import functools
import math
from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ensemble.engine.error_bars import error_of, needed_for
from ensemble.engine.moments import Dependence, Grouping, Moments
from ensemble.engine.store.layout import Region
from ensemble.engine.store.tiles import Tiles
from ensemble.physics.chain import Floats
from ensemble.physics.monte_carlo import groups
from ensemble.physics.monte_carlo.measuring.checks import UNRELAXED
from ensemble.study.formulas.rare_disorder import realizations_to_meet
from ensemble.study.record.specification import Specification

_GROWTH = 2**0.5


def stages(study: Specification) -> Iterator[int]:
    """The numbers of realizations after which the errors are looked at.

    With shared clocks they end at whole groups, since part of a group costs as much as all of it.
    """
    count, unit = (groups.FEWEST * groups.SIZE, groups.SIZE) if study.has_groups else (32, 16)
    while study.target and count < study.realizations:
        yield count
        count = math.ceil(count * _GROWTH / unit) * unit
    yield study.realizations


def unmet(
    tiles: Tiles, study: Specification, active: NDArray[np.bool_], count: int
) -> NDArray[np.bool_]:
    """The active points whose errors are too large, or that may yet meet rare disorder."""
    layout, ratio, size = tiles.layout, np.zeros(active.shape), np.zeros(active.shape)
    groups_of_store = layout.groups if layout.study.has_groups else None
    grouping = Grouping(groups_of_store.labels(count)) if groups_of_store else None
    for region in layout.regions():
        window: Any = (*layout.window(region), ...)
        if active[window].any():
            errors, means = _largest(tiles, study, region, count, grouping)
            inside = tuple(map(slice, ratio[window].shape))
            ratio[window] = _in_targets(errors, study).reshape(layout.region_shape)[inside]
            size[window] = _in_targets(means, study).reshape(layout.region_shape)[inside]
    # A function's results may have exceptions that no rate shows, so those with no spread go on.
    active = active & ~_unrelaxed(tiles, count)
    found = np.array(active & ((ratio > 1) | ((ratio == 0) & study.is_opaque)))
    for index in map(tuple, np.argwhere(active & ~found)):
        values = {name: axis[k] for (name, axis), k in zip(layout.axes.items(), index, strict=True)}
        found[index] = count < realizations_to_meet(study, study.point(values), size[index])
    return found


def _unrelaxed(tiles: Tiles, count: int) -> NDArray[np.bool_]:
    """The points that have no steady value, so that more realizations would be of no use."""
    layout, found = tiles.layout, np.zeros(tiles.layout.shape, bool)
    for region in layout.regions() if UNRELAXED in layout.variables else ():
        window: Any = (*layout.window(region), ...)
        for tile in range(math.ceil(count / layout.tile_length)):
            marks = (_values(tiles, region, tile, count, UNRELAXED) == 1).any(axis=1)
            found[window] |= marks.reshape(layout.region_shape)[
                *map(slice, found[window].shape), ...
            ]
    return found


def _in_targets(values: dict[str, Floats], study: Specification) -> Floats:
    """At each point, the largest value in units of its target. NaN counts as infinite."""
    with np.errstate(over="ignore"):
        ratios = [values[name] / goal for name, goal in study.target.items()]
    return np.nan_to_num(np.max(ratios, axis=0), nan=np.inf, posinf=np.inf)


def _largest(
    tiles: Tiles, study: Specification, region: Region, count: int, grouping: Grouping | None
) -> tuple[dict[str, Floats], dict[str, Floats]]:
    """For each variable with a target, the largest error and the largest mean at each point."""
    declared = tiles.layout.variables
    names = [name for name in needed_for(study.target) if name in declared]
    moments = {name: Moments(Dependence(clocks=grouping)) for name in names}
    for tile in range(math.ceil(count / tiles.layout.tile_length)):
        read = functools.partial(_values, tiles, region, tile, count)
        shares = read(groups.SHARES) != 0 if grouping else np.zeros(1, bool)
        for name, sums in moments.items():
            sums.add(np.exp(1j * read(name)) if declared[name].is_angle else read(name), shares)
    errors, means = {}, {}
    for name in study.target:
        error = error_of(name, declared[name], moments, 1, _is_random(study, name), False)
        whole = tuple(slice(0, size) for size in error.shape[1:])
        beyond = tiles.layout.beyond(name, region, whole)
        errors[name], means[name] = (
            np.where(beyond, 0, values[:, None]).reshape(len(error), -1).max(axis=1)
            for values in (error, abs(moments[name].mean))
        )
    return errors, means


def _values(tiles: Tiles, region: Region, tile: int, count: int, name: str) -> Floats:
    """Those of the first `count` realizations that are in a tile, as (point, ..., realization)."""
    values = tiles.values(name, region, tile)[:, : count - tile * tiles.layout.tile_length]
    return np.moveaxis(values, 1, -1)


def _is_random(study: Specification, name: str) -> Any:
    """Which elements of a variable over (time, site) come after the initial state."""
    if study.variables[name].dims != ("time", "site"):
        return True
    return np.asarray(study.dimensions["time"].labels())[:, None] > 0
