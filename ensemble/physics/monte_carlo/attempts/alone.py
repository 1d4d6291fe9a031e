"""Attempts for one realization on clocks of its own, with a byte for each site."""

from typing import Any, NamedTuple

import numpy as np

from ensemble.physics.compiling import simd
from ensemble.physics.compiling.jit import tight
from ensemble.physics.monte_carlo.attempts.blocks import Blocks
from ensemble.physics.monte_carlo.attempts.chances import Chances
from ensemble.physics.monte_carlo.attempts.listed import Listed, redirect
from ensemble.physics.monte_carlo.attempts.picks import Batch, generator, locate, next_bits
from ensemble.physics.monte_carlo.attempts.tables import Attempts
from ensemble.physics.monte_carlo.measuring.tally import Tally
from ensemble.physics.monte_carlo.moves import Shape


class Alone(NamedTuple):
    """The tables of one realization, which is in lane 0.

    Each row of `high` has the chances of the four states. The first `move_rows` rows are those of
    the moves, and the rest those of the listed moves.
    """

    shape: Shape
    blocks: Blocks
    listed: Listed
    low: Any
    listed_low: Any
    high: Any
    move_rows: int


def tables(a: Attempts) -> Alone:
    rows = a.on_moves.rows
    high = np.empty((rows + a.on_list.rows, 4), np.uint16)
    _copy(a.on_moves, high[:rows])
    _copy(a.on_list, high[rows:])
    return Alone(a.shape, a.blocks, a.listed, a.on_moves.low, a.on_list.low, high.ravel(), rows)


def _copy(chances: Chances, high: Any) -> None:
    for state, (column,) in enumerate(chances.high):
        high[:, state] = column if len(column) == len(high) else column[len(column) // 2]
        high[0, state], high[-1, state] = column[0], column[-1]


@tight
def attempt(t: Alone, tally: Tally, words: Any, batch: Batch, count: int) -> None:
    """Try the first `count` moves of the batch."""
    state, sites, net = generator(words), tally.sites, 0
    for k in range(0, count, 16):
        state, bits = next_bits(state)
        simd.store(batch.number, k, simd.reinterpret(bits, np.uint32) >> 16)
        simd.store(batch.row, k, locate(t.shape, t.move_rows, batch, k) * 4)
    simd.store(words, 0, state)
    for found in range(batch.chosen_count[0]):
        chosen, row = redirect(t.listed, batch, found)
        batch.row[chosen] = 4 * (t.move_rows + row)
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
    for row in range(t.blocks.first[block], min(t.blocks.stop[block], t.move_rows), 8):
        simd.prefetch(t.high, 4 * row)


@tight
def count_hops(t: Alone, tally: Tally) -> None:
    """Do nothing, since this kernel keeps `tally.hops` up to date as it goes."""
