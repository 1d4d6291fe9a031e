"""A list of further local moves, whose attempts are mixed in among those on the row of moves.

The monomers are listed, and so are the slow moves that get noise of their own. A block's clock
includes those of its listed moves. Every attempt is first prepared as one on the row, and then a
random few are turned into attempts on the list. So the kernels pay nothing if the list is empty,
and little while its moves are rare.
"""

from typing import Any, NamedTuple

import numpy as np

from ensemble.physics.chain import Floats
from ensemble.physics.compiling import simd
from ensemble.physics.compiling.jit import kernel, tight, tight_call
from ensemble.physics.monte_carlo.attempts.blocks import Blocks, alias_table
from ensemble.physics.monte_carlo.attempts.own_noise import Family
from ensemble.physics.monte_carlo.attempts.picks import Batch
from ensemble.physics.monte_carlo.moves import Shape

LEFT, RIGHT, ROW, OTHER = range(4)


class Listed(NamedTuple):
    """Block b has the moves from edges[2 b] on, and the cut after it those from edges[2 b + 1] on.

    Between two attempts on the list, each such part makes a geometric number on the row: the whole
    part of an exponential number of mean `gap`. Each of the `moves` has its two sites and its row
    in the table of chances. One that is picked uniformly stays with the chance `keep`, and else
    becomes its OTHER. An attempt is for one of the `ways` sets of lanes that its row has.
    """

    edges: Any
    gap: Floats
    moves: Any
    keep: Floats
    ways: Any


def add_to_blocks(blocks: Blocks, families: list[Family], shape: Shape) -> Listed:
    """List the moves of the families, and add their clocks to those of the blocks and the cuts."""
    sizes = [len(family.clock) for family in families]
    ways = np.repeat([1, *(family.ways for family in families)], [0, *sizes]).astype(np.uint64)
    clocks = np.concatenate([np.zeros(0), *(family.clock for family in families)]) * ways
    part, moves = _in_order(blocks, families, np.cumsum([0, *sizes]), shape)
    edges = np.searchsorted(part, np.arange(2 * len(blocks.rate) + 1))
    keep, rate = np.empty(len(moves)), np.zeros(len(edges) - 1)
    if len(moves):
        _fill(edges, clocks[moves[:, ROW]], moves, keep, rate)
    on_row = np.column_stack([blocks.rate, blocks.cut_rate]).ravel()
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        gap = np.where(rate > 0, 1 / np.log1p(rate / on_row), np.inf)
    blocks.rate[:] += rate[::2]
    blocks.cut_rate[:] += rate[1::2]
    return Listed(edges, gap, moves, keep, ways)


def _in_order(blocks: Blocks, families: list[Family], first_rows: Any, shape: Shape) -> Any:
    """The part of the chain that each move belongs to, in rising order, and the moves."""
    parts, lists = [np.zeros(0, np.int64)], [np.zeros((0, 4), np.uint32)]
    for family, first_row in zip(families, first_rows, strict=False):
        left, right = family.sites(shape)
        block = np.searchsorted(blocks.first[1:] - shape.ends, left, side="right")
        parts.append(2 * block + ((left != right) & (left + shape.ends == blocks.stop[block])))
        lists.append(moves := np.zeros((len(left), 4), np.uint32))
        moves[:, LEFT], moves[:, RIGHT] = left, right
        moves[:, ROW] = first_row + np.arange(len(family.clock))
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
def pick_listed(listed: Listed, part: int, count: int, rng: Any, batch: Batch) -> None:
    """Choose which of `count` attempts are on the list, and on which of its moves."""
    batch.chosen_count[0] = 0
    if listed.gap[part] < np.inf:
        span, gap = (listed.edges[part], listed.edges[part + 1]), listed.gap[part]
        batch.chosen_count[0] = _pick(
            span, gap, listed.moves, listed.keep, count, rng, batch.chosen
        )


@tight_call
def _pick(span: Any, gap: float, moves: Any, keep: Floats, count: int, rng: Any, out: Any) -> int:
    first, stop = span
    k, found = np.floor(gap * rng.standard_exponential()), 0
    while k < count:
        # The whole part picks the move, and the fraction decides whether it stays.
        pick = rng.random() * (stop - first)
        move = np.uint64(first + int(pick))
        move = simd.pick(pick - int(pick) < keep[move], move, moves[move, OTHER])
        out[found, 0], out[found, 1] = int(k), move
        k, found = k + 1 + np.floor(gap * rng.standard_exponential()), found + 1
    return found


@tight
def redirect(listed: Listed, batch: Batch, found: int) -> Any:
    """Point one of the chosen attempts at its sites. Return its number, and its row of chances."""
    k, move = batch.chosen[found, 0], batch.chosen[found, 1]
    batch.left[k], batch.right[k] = listed.moves[move, LEFT], listed.moves[move, RIGHT]
    return k, listed.moves[move, ROW]


@tight
def some_lanes(ways: Any, bits: Any) -> Any:
    """One of `ways` sets that share out the 64 lanes, chosen by random `bits`, as a mask."""
    mask, step = np.uint64(1), ways
    while step < 64:
        mask, step = mask | (mask << step), step + step
    return mask << (bits & (ways - np.uint64(1)))
