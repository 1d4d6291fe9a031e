"""Carrying a few vectors round each of many rings, while their rates are being made.

Each lane has a ring of its own, and nothing of a ring's length is ever stored. At a few frequencies
that is quicker than `Channels`, whose arrays would leave the cache. The bits are the same.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ensemble.physics.chain import Complexes, Floats
from ensemble.physics.compiling import simd
from ensemble.physics.compiling.jit import inline, kernel, tight
from ensemble.physics.model import recipes
from ensemble.physics.model.recipes import SOUND, STRETCH, Recipe
from ensemble.physics.scaling import stretches
from ensemble.physics.scaling.arithmetic import LANES, Complex, zeros
from ensemble.physics.scaling.carrying import ROWS, STREAMS, Carried, advance
from ensemble.physics.scaling.summary import COLUMNS, Summary

_BONDS = STRETCH // LANES
_STRANDS = stretches.STRANDS * LANES


class Streams(NamedTuple):
    """Rings that are all level or all not, with their `unit` and the diagonal of bond 0 in it.

    `omega` is over (ring, stream), and the streams that are `halved` take two sites in a step.
    """

    recipe: Recipe
    sites: int
    unit: Floats
    first_diagonal: Floats
    is_level: bool
    omega: Complexes
    halved: NDArray[np.bool_]
    is_real: bool


def carry_along(streams: Streams, vector: Complexes, first: int) -> tuple[Carried, Any, Summary]:
    """Carry `vector`, over (2, ring, stream), from the site `first` to the end of the rings.

    Also returns which streams came too near under- or overflow, and a summary of those sites.
    """
    count, parts = len(streams.unit), 1 if streams.is_real else 2
    halved, plain = (_padded(np.flatnonzero(h), STREAMS) for h in (streams.halved, ~streams.halved))
    rings, slots = _padded(np.arange(count), LANES), np.concatenate([halved, plain])
    numbers = np.concatenate([streams.omega[None], vector])[:, rings][:, :, slots]
    rows = np.zeros((ROWS, len(rings), len(slots)))
    rows[parts - 1 : 3 * parts : parts], rows[: 3 * parts : parts] = numbers.imag, numbers.real
    state = simd.aligned((len(rings) // LANES, len(slots), ROWS, LANES), np.float64)
    state[:] = rows.reshape(ROWS, -1, LANES, len(slots)).transpose(1, 3, 0, 2)
    table = np.empty((len(rings), COLUMNS))
    table[:, 0], table[:, 1] = streams.unit[rings], streams.first_diagonal[rings]
    plan = first, streams.sites, len(halved), streams.is_level
    (_carry_real if streams.is_real else _carry_complex)(streams.recipe, plan, state, table)
    rows = state.transpose(2, 0, 3, 1).reshape(rows.shape)
    rows = rows[:, :count, np.unique(slots, return_index=True)[1]]
    carried = np.empty(vector.shape, complex)
    carried.real, carried.imag = (rows[1:3], 0.0) if streams.is_real else (rows[2:6:2], rows[3:6:2])
    return Carried(carried, rows[6], None), rows[7] != 0, Summary(streams.sites, table[:count])


def _padded(values: Any, multiple: int) -> Any:
    return np.concatenate([values, values[-1:].repeat(-len(values) % multiple)])


@inline
def _carry_all(recipe: Recipe, plan: Any, state: Floats, table: Floats, like: Any) -> None:
    registers, work = recipes.new_registers(recipe, LANES), stretches.new_work()
    room = recipes.aligned_rows(4, STRETCH + 24)
    for group in range(len(state)):
        recipes.load(recipe, group * LANES, registers)
        _carry_group(
            recipe, registers, work, room, plan, state[group], table[group * LANES :], like
        )


@tight
def _carry_group(
    recipe: Recipe,
    registers: Any,
    work: Any,
    room: Floats,
    plan: Any,
    state: Floats,
    table: Floats,
    like: Any,
) -> None:
    first, sites, halved, is_level = plan
    diagonals, c, level, units = room[0], room[1], room[2], room[3]
    for i in range(LANES):
        units[i], level[i] = table[i, 0], table[i, 1]
    for i in range(0, STRETCH, LANES):
        simd.store(level, i, simd.load(level, 0, LANES))
    unit, strands = simd.load(units, 0, LANES), simd.splat(1.0, _STRANDS)
    # The two bonds before the first are only there to give it its couplings.
    start, count, is_before = (first - 2) % sites, 2, True
    while count:
        if recipes.run(recipe, registers, 0, start, count) != SOUND:
            stretches.suspect(work)
        is_first = is_before or start == first
        stretches.take_stretch(
            registers, work, count, unit, strands, is_first, (diagonals, c[LANES:])
        )
        for k in range(0, 0 if is_before else len(state), STREAMS):
            if k < halved:
                advance((c,), (0, 0, 0, 0), state[k:], (0, count // 2, _BONDS), like)
            else:
                tables = level if is_level else diagonals, c[LANES:]
                advance(tables, (0, 0, 0, 0), state[k:], (0, count, _BONDS), like)
        simd.store(c, 0, simd.load(c, count * LANES, LANES))
        if is_before:
            stretches.restart(work, strands)
        start, is_before = first if is_before else start + count, False
        count = min(_BONDS, sites - start)
    for i in range(LANES):
        stretches.summarize(work, LANES, i, sites, table[i, 2:])


@kernel
def _carry_real(recipe: Recipe, plan: Any, state: Floats, table: Floats) -> None:
    _carry_all(recipe, plan, state, table, (zeros(), zeros(), zeros(), ()))


@kernel
def _carry_complex(recipe: Recipe, plan: Any, state: Floats, table: Floats) -> None:
    zero = Complex(zeros(), zeros())
    _carry_all(recipe, plan, state, table, (zero, zero, zero, ()))
