"""The row of moves in blocks that fit the cache, each with a table for choosing among them."""

from typing import Any, NamedTuple

import numpy as np

from ensemble.physics.chain import Floats
from ensemble.physics.compiling.jit import helper, kernel
from ensemble.physics.monte_carlo.moves import Shape

BLOCK = 1024
"""The most sites in a block."""

NEARLY_EVEN = 1.5
"""If the fastest clock is at most this many times the mean, all run at the fastest rate."""


class Blocks(NamedTuple):
    """Block b has the moves from first[b] up to stop[b].

    Between two blocks lies one move, the cut, whose clock is `cut_rate`; that is 0 after a block
    with no neighbour to its right. `rate` is the sum of a block's own clocks. Unless a block
    `is_even`, a move picked uniformly stays if 32 random bits fall below alias[move, 0], and
    else becomes alias[move, 1].
    """

    first: Any
    stop: Any
    rate: Floats
    cut_rate: Floats
    is_even: Any
    alias: Any


def cut_into_blocks(clock: Floats, shape: Shape) -> Blocks:
    """Cut the row, and raise `clock` in place to the rates at which moves are really tried."""
    count = -(-shape.sites // BLOCK)
    edges = np.arange(count + 1) * shape.moves // count
    stop, cut_rate = edges[1:] - 1, clock[edges[1:] - 1]
    if shape.ends or count == 1:
        stop[-1], cut_rate[-1] = shape.moves, 0.0
    first = edges[:-1]
    alias = np.zeros((len(clock), 2), np.uint32)
    blocks = Blocks(first, stop, np.empty(len(first)), cut_rate, np.empty(len(first), bool), alias)
    _fill(blocks, clock)
    return blocks


@kernel
def _fill(blocks: Blocks, clock: Floats) -> None:
    for b in range(len(blocks.rate)):
        first, stop = blocks.first[b], blocks.stop[b]
        fastest, mean = 0.0, 0.0
        for l in range(first, stop):
            fastest, mean = max(fastest, clock[l]), mean + clock[l] / (stop - first)
        blocks.is_even[b] = fastest <= NEARLY_EVEN * mean
        blocks.rate[b] = 0.0
        for l in range(first, stop):
            # The floor keeps every chance in the table large against its 32-bit resolution.
            clock[l] = fastest if blocks.is_even[b] else max(clock[l], mean / 32)
            blocks.rate[b] += clock[l]
        if not blocks.is_even[b]:
            keep, other = alias_table(clock, first, stop, blocks.rate[b] / (stop - first))
            for k in range(stop - first):
                blocks.alias[first + k, 0] = min(np.int64(keep[k] * 2.0**32 + 0.5), 2**32 - 1)
                blocks.alias[first + k, 1] = first + other[k]


@helper
def alias_table(clock: Floats, first: int, stop: int, mean: float) -> Any:
    """Walker's alias table: the chance that a move stays, and which one it becomes if not.

    Each move below the mean is topped up from one above it.
    """
    share = np.empty(stop - first)
    order, other = np.empty(stop - first, np.int64), np.empty(stop - first, np.int64)
    light, heavy = 0, stop - first
    for k in range(stop - first):
        share[k], other[k] = clock[first + k] / mean, k
        if share[k] < 1:
            order[light] = k
            light += 1
        else:
            heavy -= 1
            order[heavy] = k
    k = 0
    while k < heavy < len(order):
        small, large = order[k], order[heavy]
        other[small] = large
        share[large] -= 1 - share[small]
        heavy += share[large] < 1
        k += 1
    return share, other
