"""Running each point until its errors are small enough.

Errors are looked at only after fixed numbers of realizations, and only over that many, so where
a point stops depends on nothing but the study.
"""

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
from ensemble.physics.monte_carlo.methods import KERNEL, is_independent, parts_of
from ensemble.study.formulas.rare_disorder import realizations_to_meet
from ensemble.study.record import groups
from ensemble.study.record.specification import Specification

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
    layout, ratio, size = tiles.layout, np.zeros(active.shape), np.zeros(active.shape)
    grouping = Grouping(layout.groups.labels(np.arange(count))) if layout.groups else None
    for region in layout.regions():
        window: Any = (*layout.window(region), ...)
        if active[window].any():
            errors, means = _largest(tiles, study, region, count, grouping)
            inside = tuple(map(slice, ratio[window].shape))
            ratio[window] = _in_targets(errors, study).reshape(layout.region_shape)[inside]
            size[window] = _in_targets(means, study).reshape(layout.region_shape)[inside]
    # A function's results may have exceptions that no rate shows, so those with no spread go on.
    found = np.array(active & ((ratio > 1) | ((ratio == 0) & study.is_opaque)))
    for index in map(tuple, np.argwhere(active & ~found)):
        values = {name: axis[k] for (name, axis), k in zip(layout.axes.items(), index, strict=True)}
        found[index] = count < realizations_to_meet(study, study.point(values), size[index])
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
    names = [name for name in needed_for(study.target) if name in declared and name != KERNEL]
    shares_clocks, parts, in_parts = _sharing(tiles, region, count)
    finer = grouping.split(parts) if grouping else None
    moments = {name: Moments(Dependence(clocks=grouping), finer, in_parts) for name in names}
    for name, sums in moments.items():
        for values in _values(tiles, name, region, count):
            sums.add(values)
    errors, means = {}, {}
    for name in study.target:
        error = error_of(name, declared[name], moments, shares_clocks, _is_random(study, name))
        whole = tuple(slice(0, size) for size in error.shape[1:])
        beyond = tiles.layout.beyond(name, region, whole)
        errors[name], means[name] = (
            np.where(beyond, 0, values[:, None]).reshape(len(error), -1).max(axis=1)
            for values in (error, abs(moments[name].mean))
        )
    return errors, means


def _values(tiles: Tiles, name: str, region: Region, count: int) -> Iterator[Floats]:
    """The first realizations of a variable, tile by tile, as (point, ..., realization)."""
    length = tiles.layout.tile_length
    for start in range(0, count, length):
        yield np.moveaxis(tiles.values(name, region, start // length)[:, : count - start], 1, -1)


def _sharing(tiles: Tiles, region: Region, count: int) -> tuple[Any, Any, Any]:
    """At each point, whether any of the first realizations may share clocks; then `parts_of`."""
    if not tiles.layout.groups:
        return np.zeros(math.prod(tiles.layout.region_shape), bool), None, False
    shares_clocks, parts, in_parts = np.False_, [], np.True_
    for kernel in _values(tiles, KERNEL, region, count):
        may_share = ~is_independent(kernel)
        some, here = parts_of(kernel, may_share)
        shares_clocks, in_parts = shares_clocks | may_share.any(axis=-1), in_parts & here
        parts.append(some.astype(np.int64))
    return shares_clocks, np.concatenate(parts), in_parts


def _is_random(study: Specification, name: str) -> Any:
    """Which elements of a variable over (time, site) come after the initial state."""
    if study.variables[name].dims != ("time", "site"):
        return True
    return np.asarray(study.dimensions["time"].labels())[:, None] > 0
