"""For each part of the chain, a table for choosing among the places of the row."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ensemble.physics.chain import Floats
from ensemble.physics.compiling.jit import helper, kernel
from ensemble.physics.model.moves import Shape
from ensemble.physics.monte_carlo.attempts.blocks import edges_of, first_sites
from ensemble.physics.monte_carlo.families import Family

NEARLY_EVEN = 1.5
"""If the fastest clock is at most this many times the mean, all run at the fastest rate."""


class Blocks(NamedTuple):
    """Block b has the sites from sites[b] on, and part k the row's places from edges[k] on.

    `rate` is the sum of a part's clocks; that is 0 after a block with no neighbour to its right.
    Unless a part `is_even`, a place picked uniformly stays if 32 random bits fall below
    alias[place, 0], and else becomes alias[place, 1]. The row's pattern ends `reach` sites after
    its first.
    """

    sites: Any
    edges: Any
    rate: Floats
    is_even: Any
    alias: Any
    reach: int


def cut_into_blocks(clock: Floats, families: Sequence[Family], shape: Shape) -> Blocks:
    """Cut the chain, and raise `clock` in place to the rates at which the row is really tried."""
    row, sites = families[0], first_sites(families, shape)
    count = len(sites) - 1
    parts = np.empty(2 * count), np.empty(2 * count, bool)
    alias = np.zeros((len(clock), 2), np.uint32)
    blocks = Blocks(sites, edges_of(row, sites, shape), *parts, alias, row.span - 1)
    _fill(blocks, clock)
    return blocks


@kernel
def _fill(blocks: Blocks, clock: Floats) -> None:
    for part in range(len(blocks.rate)):
        first, stop = blocks.edges[part], blocks.edges[part + 1]
        fastest, mean = 0.0, 0.0
        for l in range(first, stop):
            fastest, mean = max(fastest, clock[l]), mean + clock[l] / (stop - first)
        blocks.is_even[part] = fastest <= NEARLY_EVEN * mean
        blocks.rate[part] = 0.0
        for l in range(first, stop):
            # The floor keeps every chance in the table large against its 32-bit resolution.
            clock[l] = fastest if blocks.is_even[part] else max(clock[l], mean / 32)
            blocks.rate[part] += clock[l]
        if not blocks.is_even[part]:
            keep, other = alias_table(clock, first, stop, blocks.rate[part] / (stop - first))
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
