"""The growth rates of many rings at a few frequencies, in one pass over their recipe.

The pass has to know each ring's unit, and whether it is level, before it has seen its bonds. So
these are guessed from the first ring and checked afterwards.
"""

import functools
from collections.abc import Iterator
from typing import Any

import numpy as np

from ensemble.physics.chain import Complexes, Floats
from ensemble.physics.model.recipes import Recipe, results_of
from ensemble.physics.scaling import transfer
from ensemble.physics.scaling.arithmetic import LANES
from ensemble.physics.scaling.carrying import Carried
from ensemble.physics.scaling.channel import Channels, workspace
from ensemble.physics.scaling.rings import Indices, Rings, in_units
from ensemble.physics.scaling.streaming import Streams, carry_along
from ensemble.physics.scaling.summary import Summary, fitting_unit

_MOST_FREQUENCIES = 4
_FEWEST_SITES = 16


def suits(rings: Rings, omega: Complexes) -> bool:
    """Whether `growths` can take these rings, and is likely to be the quicker way."""
    is_of_one_kind = omega.imag.all() or not omega.imag.any()
    is_enough = len(rings.realizations) >= LANES and rings.sites >= _FEWEST_SITES
    return bool(
        rings.recipe and is_enough and 0 < len(omega) <= _MOST_FREQUENCIES and is_of_one_kind
    )


def growths(rings: Rings, omega: Complexes) -> Iterator[tuple[Indices, Floats, Floats, Floats]]:
    """Yield some rows, with their U, their W and their g over (ring, frequency).

    Rings that need more care than one pass can give are left out.
    """
    assert rings.recipe
    count, first = len(rings.realizations), rings.of_rows(np.arange(1))
    guess = Channels(first, workspace(1, rings.sites))
    unit, is_level = guess.unit.repeat(count), guess.is_level.repeat(count)
    hops, waiting = results_of(rings.recipe, 2, range(1))[0][..., 0], np.arange(count)
    for _ in range(2):
        wrong = []
        for rows, streams in _alike(
            rings.recipe, rings.sites, omega, hops, unit, is_level, waiting
        ):
            summary, g, is_safe = _growths(streams)
            with np.errstate(invalid="ignore"):
                g = summary.for_long_chain(g, in_units(omega, summary.unit[:, None]))
            is_right = summary.has_fitting_unit() & (summary.is_level == streams.is_level)
            done = is_right & is_safe & ~summary.is_suspect
            yield rows[done], summary.log_upper[done], summary.log_lower[done], g[done]
            wrong += [*rows[~is_right]]
            sizes = summary.unit[~is_right], summary.largest_diagonal[~is_right]
            unit[rows[~is_right]], is_level[rows] = [*map(fitting_unit, *sizes)], summary.is_level
        if len(waiting := np.array(wrong, np.intp)) < LANES:
            return


def _alike(
    recipe: Recipe, sites: int, omega: Complexes, hops: Floats, unit: Any, is_level: Any, rows: Any
) -> Iterator[tuple[Indices, Streams]]:
    """Sort the rows by the frequencies at which they can take two sites in a step."""
    unit, is_level = unit[rows], is_level[rows]
    with np.errstate(all="ignore"):
        diagonal = (hops[rows] * unit[:, None]).sum(axis=1)
        scaled = in_units(omega, unit[:, None])
        halved, squares = transfer.halving(diagonal[:, None], is_level[:, None], sites, scaled)
    scaled, is_real = np.where(halved, squares, scaled), not omega.imag.any()
    kinds = 2 * halved @ 2 ** np.arange(len(omega)) + is_level
    for kind in np.unique(kinds):
        k = np.flatnonzero(kinds == kind)
        some = recipe.of_rows(rows[k]), sites, unit[k], diagonal[k], bool(kind & 1)
        yield rows[k], Streams(*some, scaled[k], halved[k[0]], is_real)


def _growths(streams: Streams) -> tuple[Summary, Floats, Any]:
    """The summary, g, and whether each ring stayed clear of under- and overflow.

    The second vector, which only a cell that has turned needs, goes round with the first.
    """
    shape, sites = streams.omega.shape, streams.sites
    start = transfer.unit_vectors(np.zeros(shape, int))
    (x, _, _), was_unsafe, _ = carry_along(streams, start, sites - transfer.warm_up(sites))
    both = streams._replace(omega=np.tile(streams.omega, 2), halved=np.tile(streams.halved, 2))
    start = np.concatenate([x, transfer.unit_vectors(1 - transfer.major_axis(x))], axis=2)
    (vector, exponent, _), unsafe, summary = carry_along(both, start, 0)
    ends = [
        Carried(v.reshape(2, -1), e.ravel(), None)
        for v, e in zip(np.split(vector, 2, axis=2), np.split(exponent, 2, axis=1), strict=True)
    ]
    with np.errstate(all="ignore"):
        lap = transfer.Lap(x.reshape(2, -1), ends[0])
        rows = np.arange(shape[0]).repeat(shape[1])
        g = lap.growth(summary, rows, functools.partial(_chosen, ends[1], lap.turned))
    unsafe, second_unsafe = np.split(unsafe, 2, axis=1)
    unsafe = unsafe | was_unsafe | (second_unsafe & lap.turned.reshape(shape))
    return summary, g.reshape(shape), ~unsafe.any(axis=1)


def _chosen(carried: Carried, cells: Any, _: Complexes) -> Carried:
    return Carried(carried.vector[:, cells], carried.exponent[cells], None)
