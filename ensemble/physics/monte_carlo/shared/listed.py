"""A list of further local moves, whose attempts are mixed in among those on the row.

All families but the busiest are listed, and so are the slow moves that get noise of their own. A
part's clock includes those of its listed moves. Every attempt is first prepared as one on the row,
and then a random few are turned into attempts on the list. So the kernels pay nothing if the list
is empty, and little while its moves are rare.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ensemble.physics.chain import Floats
from ensemble.physics.compiling import simd
from ensemble.physics.compiling.jit import kernel, tight, tight_call
from ensemble.physics.model.moves import Shape
from ensemble.physics.monte_carlo.attempts.blocks import edges_of
from ensemble.physics.monte_carlo.families import Family
from ensemble.physics.monte_carlo.generators import next_uniform
from ensemble.physics.monte_carlo.programs import anchor
from ensemble.physics.monte_carlo.shared.alias import Blocks, alias_table
from ensemble.physics.monte_carlo.shared.own_noise import Section
from ensemble.physics.monte_carlo.shared.picks import Batch

LEFT, RIGHT, FAMILY, ROW, OTHER = range(5)


class Listed(NamedTuple):
    """Part k of the chain has the `moves` from edges[k] on.

    Between two attempts on the list, a part makes a geometric number on the row: the whole part of
    an exponential number of mean `gap`. Each of the `moves` has its sites and its family as in a
    `Batch`, and its row in the table of chances. One that is picked uniformly stays with the chance
    `keep`, and else becomes its OTHER. An attempt is for one of the `ways` sets of lanes that its
    row has.
    """

    edges: Any
    gap: Floats
    moves: Any
    keep: Floats
    ways: Any


def add_to_blocks(
    blocks: Blocks, sections: list[Section], families: Sequence[Family], shape: Shape
) -> Listed:
    """List the moves of the sections, and add their clocks to those of the parts."""
    sizes = [len(section.rate) for section in sections]
    ways = np.repeat([1, *(section.ways for section in sections)], [0, *sizes]).astype(np.uint64)
    clocks = np.concatenate([np.zeros(0), *(section.clock for section in sections)]) * ways
    part, moves = _in_order(blocks, sections, families, shape)
    edges = np.searchsorted(part, np.arange(len(blocks.rate) + 1))
    keep, rate = np.empty(len(moves)), np.zeros(len(blocks.rate))
    if len(moves):
        _fill(edges, clocks[moves[:, ROW]], moves, keep, rate)
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        gap = np.where(rate > 0, 1 / np.log1p(rate / blocks.rate), np.inf)
    blocks.rate[:] += rate
    return Listed(edges, gap, moves, keep, ways)


def _in_order(
    blocks: Blocks, sections: list[Section], families: Sequence[Family], shape: Shape
) -> Any:
    """The part of the chain that each move belongs to, in rising order, and the moves."""
    parts, lists, rows = [np.zeros(0, np.int64)], [np.zeros((0, OTHER + 1), np.uint32)], 0
    for section in sections:
        family = section.family
        places = np.arange(section.count) if section.places is None else section.places
        parts.append(np.searchsorted(edges_of(family, blocks.sites, shape), places, "right") - 1)
        lists.append(moves := np.zeros((len(places), OTHER + 1), np.uint32))
        moves[:, LEFT], moves[:, FAMILY] = places + anchor(family), families.index(family)
        moves[:, RIGHT] = (moves[:, LEFT] + family.span - 1) % shape.sites
        moves[:, ROW] = np.arange(rows, rows := rows + len(section.rate))
    part = np.concatenate(parts)
    order = np.argsort(part, kind="stable")
    return part[order], np.concatenate(lists)[order]


@kernel
def _fill(edges: Any, clock: Floats, moves: Any, keep: Floats, rate: Floats) -> None:
    for part in range(len(rate)):
        first, stop = edges[part], edges[part + 1]
        for move in range(first, stop):
            rate[part] += clock[move]
        if rate[part]:
            share, other = alias_table(clock, first, stop, rate[part] / (stop - first))
            for k in range(stop - first):
                keep[first + k], moves[first + k, OTHER] = share[k], first + other[k]


@tight
def pick_listed(listed: Listed, part: int, count: int, counters: Any, batch: Batch) -> None:
    """Choose which of `count` attempts are on the list, and on which of its moves."""
    batch.chosen_count[0] = 0
    if listed.gap[part] < np.inf:
        span, gap = (listed.edges[part], listed.edges[part + 1]), listed.gap[part]
        batch.chosen_count[0] = _pick(
            span, gap, listed.moves, listed.keep, count, counters[part:], batch.chosen
        )


@tight_call
def _pick(
    span: Any, gap: float, moves: Any, keep: Floats, count: int, counter: Any, out: Any
) -> int:
    first, stop = span
    k, found = np.floor(-gap * np.log(next_uniform(counter, 0))), 0
    while k < count:
        # The whole part picks the move, and the fraction decides whether it stays.
        pick = next_uniform(counter, 0) * (stop - first)
        move = np.uint64(first + int(pick))
        move = simd.pick(pick - int(pick) < keep[move], move, moves[move, OTHER])
        out[found, 0], out[found, 1] = int(k), move
        k, found = k + 1 + np.floor(-gap * np.log(next_uniform(counter, 0))), found + 1
    return found


@tight
def redirect(listed: Listed, batch: Batch, found: int) -> Any:
    """Point one of the chosen attempts at its sites. Return its number, and its row of chances."""
    k, move = batch.chosen[found, 0], batch.chosen[found, 1]
    batch.left[k], batch.right[k] = listed.moves[move, LEFT], listed.moves[move, RIGHT]
    batch.family[k] = listed.moves[move, FAMILY]
    return k, listed.moves[move, ROW]


@tight
def some_lanes(ways: Any, bits: Any) -> Any:
    """One of `ways` sets that share out the 64 lanes, chosen by random `bits`, as a mask."""
    mask, step = np.uint64(1), ways
    while step < 64:
        mask, step = mask | (mask << step), step + step
    return mask << (bits & (ways - np.uint64(1)))
