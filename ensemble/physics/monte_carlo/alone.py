"""Attempts for one realization on clocks of its own, with a byte for each site."""

from typing import Any, NamedTuple

import numpy as np

from ensemble.physics import simd
from ensemble.physics.jit import tight
from ensemble.physics.monte_carlo.blocks import Blocks
from ensemble.physics.monte_carlo.chances import Chances
from ensemble.physics.monte_carlo.moves import Shape
from ensemble.physics.monte_carlo.picks import Batch, generator, locate, next_bits
from ensemble.physics.monte_carlo.tally import Tally


class Alone(NamedTuple):
    """The tables of one realization, which is in lane 0. `high` has four states a row."""

    shape: Shape
    blocks: Blocks
    low: Any
    high: Any


def tables(shape: Shape, blocks: Blocks, chances: Chances) -> Alone:
    high = np.empty((chances.rows, 4), np.uint16)
    for state, (column,) in enumerate(chances.high):
        high[:, state] = column if len(column) == len(high) else column[1]
        high[0, state], high[-1, state] = column[0], column[-1]
    return Alone(shape, blocks, chances.low, high.ravel())


@tight
def attempt(t: Alone, tally: Tally, words: Any, batch: Batch, count: int) -> None:
    """Try the first `count` moves of the batch."""
    state, sites, net = generator(words), tally.sites, 0
    for k in range(0, count, 16):
        state, bits = next_bits(state)
        simd.store(batch.number, k, simd.reinterpret(bits, np.uint32) >> 16)
        simd.store(batch.row, k, locate(t.shape, len(t.high) // 4, batch, k) * 4)
    simd.store(words, 0, state)
    for k in range(np.uint64(count)):
        l, m = batch.left[k], batch.right[k]
        a, b = np.int64(sites[l]), np.int64(sites[m])
        # All ones if the attempt is accepted, and else zero.
        accept = (np.int64(batch.number[k]) - t.high[np.uint64(batch.row[k] + 2 * a + b)]) >> 63
        sites[l], sites[m] = a ^ (accept & 1), b ^ (accept & 1)
        net += (a - b) & accept
    tally.hops[0] += net


@tight
def fetch(t: Alone, block: int) -> None:
    """Start reading a block's chances, which is much faster in order than at random."""
    for row in range(t.blocks.first[block], min(t.blocks.stop[block], len(t.high) // 4), 8):
        simd.prefetch(t.high, 4 * row)


@tight
def count_hops(t: Alone, tally: Tally) -> None:
    """`tally.hops` is always up to date."""
