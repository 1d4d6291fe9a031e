"""Attempts for one realization on clocks of its own, with a byte in place of each word."""

from typing import Any, NamedTuple

import numpy as np

from ensemble.physics.compiling import simd
from ensemble.physics.compiling.jit import tight, tight_call
from ensemble.physics.monte_carlo.attempts.blocks import Blocks
from ensemble.physics.monte_carlo.attempts.listed import Listed, redirect
from ensemble.physics.monte_carlo.attempts.picks import Batch, generator, locate, next_bits
from ensemble.physics.monte_carlo.attempts.tables import Attempts
from ensemble.physics.monte_carlo.families import COLUMNS, FLIPS
from ensemble.physics.monte_carlo.measuring.crossings import Counter, count_moves, counter_for
from ensemble.physics.monte_carlo.measuring.tally import Tally
from ensemble.physics.monte_carlo.programs import Programs, add_hops, apply


class Alone(NamedTuple):
    """The tables of one realization, which is in lane 0.

    Each row of `high` has the chances of the four columns. If it `only_flips`, they are in the
    order 00, 01, 10, 11 of the states that they leave. The first `place_rows` rows are those of the
    row's places, and the rest those of the list.
    """

    programs: Programs
    blocks: Blocks
    listed: Listed
    low: Any
    listed_low: Any
    high: Any
    place_rows: int
    only_flips: bool
    counter: Counter


def tables(a: Attempts, bonds: range) -> Alone:
    """The tables, with which the hops over some `bonds` can be told apart."""
    rows, counter = a.on_row.rows, counter_for(a.families, a.shape, bonds, 1)
    only_flips = a.only_flips and not counter.bonds
    high = np.empty((rows + a.on_list.rows, COLUMNS), np.uint16)
    by_state = [FLIPS[rule] for rule in sorted(FLIPS) if rule.span == 2]
    for k, column in enumerate(by_state if only_flips else range(COLUMNS)):
        high[:rows, k], high[rows:, k] = a.on_row.high[column][0], a.on_list.high[column][0]
    lows = a.on_row.low, a.on_list.low
    return Alone(a.programs, a.blocks, a.listed, *lows, high.ravel(), rows, only_flips, counter)


@tight
def _attempt_flips(t: Alone, tally: Tally, batch: Batch, count: int) -> None:
    sites, net = tally.sites, 0
    for k in range(np.uint64(count)):
        l, m = batch.left[k], batch.right[k]
        a, b = np.int64(sites[l]), np.int64(sites[m])
        # All ones if the attempt is accepted, and else zero.
        accept = (np.int64(batch.number[k]) - t.high[np.uint64(batch.row[k] + 2 * a + b)]) >> 63
        sites[l], sites[m] = a ^ (accept & 1), b ^ (accept & 1)
        net += (a - b) & accept
    tally.hops[0, 0] += net


@tight_call
def _attempt_any(
    p: Programs, c: Counter, high: Any, sites: Any, hops: Any, batch: Batch, count: int
) -> None:
    for k in range(np.uint64(count)):
        is_accepted = simd.load(high, batch.row[k], COLUMNS) > batch.number[k]
        made = apply(p, sites, batch.family[k], batch.left[k], simd.convert(is_accepted, np.uint64))
        add_hops(p, batch.family[k], made, np.int64(0), hops)
        if c.bonds:
            simd.store(c.made, 0, made)
            count_moves(c, np.int64(batch.family[k]), np.int64(batch.left[k]), c.made, np.int64(0))


@tight
def attempt(t: Alone, tally: Tally, words: Any, batch: Batch, count: int) -> None:
    """Try the first `count` moves of the batch."""
    state = generator(words)
    for k in range(0, count, 16):
        state, bits = next_bits(state)
        simd.store(batch.number, k, simd.reinterpret(bits, np.uint32) >> 16)
        simd.store(batch.row, k, locate(t.blocks, t.place_rows, batch, k) * COLUMNS)
    simd.store(words, 0, state)
    for found in range(batch.chosen_count[0]):
        chosen, row = redirect(t.listed, batch, found)
        batch.row[chosen] = COLUMNS * (t.place_rows + row)
    if t.only_flips:
        _attempt_flips(t, tally, batch, count)
    else:
        _attempt_any(t.programs, t.counter, t.high, tally.sites, tally.hops, batch, count)


@tight
def fetch(t: Alone, part: int) -> None:
    """Start reading a block's chances, which is much faster in order than at random."""
    for row in range(t.blocks.edges[part], min(t.blocks.edges[part + 1], t.place_rows), 8):
        simd.prefetch(t.high, COLUMNS * row)


@tight
def count_hops(t: Alone, tally: Tally) -> None:
    """Do nothing, since this kernel keeps `tally.hops` up to date as it goes."""
