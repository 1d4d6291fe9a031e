"""Attempts in 64 lanes at once, with the chances sliced into their binary digits.

One word holds digit k of the chances of all 64 lanes. To choose digit k with probability 2**-k,
and accept if it is 1, is to accept with exactly that chance. Each lane tosses its own two coins
for digit 1, digit 2 or a later one; which later one is the same for all lanes.
"""

from typing import Any, NamedTuple

import numpy as np

from ensemble.physics.compiling import simd
from ensemble.physics.compiling.jit import kernel, tight, tight_call
from ensemble.physics.monte_carlo.attempts.blocks import Blocks
from ensemble.physics.monte_carlo.attempts.chances import row_of
from ensemble.physics.monte_carlo.attempts.listed import Listed, redirect, some_lanes
from ensemble.physics.monte_carlo.attempts.picks import BATCH, Batch, generator, locate, next_bits
from ensemble.physics.monte_carlo.attempts.tables import Attempts
from ensemble.physics.monte_carlo.measuring.counting import BUFFER_WORDS, LANES, add_bits
from ensemble.physics.monte_carlo.measuring.tally import Tally
from ensemble.physics.monte_carlo.moves import Shape

_LINES = 9
"""The number of cache lines for each row of the table.

A line holds two digits, and the last line has a digit that is always 0.
"""
ROW_BYTES = 64 * _LINES

_PLACE = (2, 1, 0, 3)
"""Where the states 00, 01, 10 and 11 stand among a digit's four words. The hops come first."""
_LINES_FETCHED = 2
_CACHED_ROWS = 4096


class Sliced(NamedTuple):
    """The tables of a group.

    `digits` is over (line, row, digit, state), and the rows of the listed moves follow the
    `move_rows`. To save operations, digit 2 is kept as its difference (exclusive or) from digit 1,
    and each later one as its difference from digit 2. If moves are listed, the last rows are spare.

    The first `logged[0]` words of `hopped` are the lanes that hopped to the right and to the left
    in recent attempts. `is_tasep` says that on every bond a hop to the right has the chance 1/2,
    and nothing else has any; then only those hops are listed.
    """

    shape: Shape
    blocks: Blocks
    listed: Listed
    low: Any
    listed_low: Any
    digits: Any
    move_rows: int
    hopped: Any
    logged: Any
    is_tasep: bool


def tables(a: Attempts, lanes: list[int], is_tasep: bool) -> Sliced:
    rows, spare = a.on_moves.rows, BATCH * bool(a.families)
    digits = simd.aligned((_LINES, rows + a.on_list.rows + spare, 2, 4), np.uint64)
    _slice(a.on_moves.high, np.array(lanes), 0, rows, digits)
    _slice(a.on_list.high, np.array(lanes), rows, a.on_list.rows, digits)
    log = simd.aligned((BUFFER_WORDS,), np.uint64), np.zeros(1, np.int64)
    lows = a.on_moves.low, a.on_list.low
    return Sliced(a.shape, a.blocks, a.listed, *lows, digits, rows, *log, is_tasep)


@kernel
def _slice(high: Any, lanes: Any, first_row: int, rows: int, digits: Any) -> None:
    stretch = 64
    by_row = np.zeros((4, stretch, LANES), np.uint16)
    for first in range(0, rows, stretch):
        count = min(stretch, rows - first)
        for state in range(4):
            _transpose(high[state], lanes, first, count, rows, by_row[state])
        for k in range(count):
            for state in range(4):
                values = simd.load(by_row, (state * stretch + k) * LANES, LANES)
                _put_digits(values, digits, first_row + first + k, _PLACE[state])


@tight
def _transpose(high: Any, lanes: Any, first: int, count: int, rows: int, out: Any) -> None:
    for slot in range(len(lanes)):
        lane = np.uint64(lanes[slot])
        for k in range(count):
            out[k, lane] = high[slot, np.uint64(row_of(first + k, rows, high.shape[1]))]


@tight
def _put_digits(values: Any, digits: Any, row: int, place: int) -> None:
    before = np.uint64(0)
    for half in range(2):
        eight = simd.convert(values >> (8 - 8 * half), np.int8)
        for k in range(8 * half, 8 * half + 8):
            word = simd.to_bits(eight < 0)
            digits[k // 2, np.uint64(row), k % 2, place] = word ^ before
            before = word if k < 2 else before
            eight += eight
    digits[_LINES - 1, np.uint64(row), 0, place] = before


@tight
def _later_digit(bits: Any, rows: int) -> Any:
    """Where the digits that sixteen attempts choose after the first two lie, from their rows."""
    # The leading zeros of a random number, read off its exponent as a float, are geometric.
    number = simd.reinterpret((simd.reinterpret(bits, np.uint32) >> 17) | 1, np.int32)
    zeros = 141 - (simd.reinterpret(simd.convert(number, np.float32), np.int32) >> 23)
    return ((zeros >> 1) + 1) * (8 * rows) + (zeros & 1) * 4


@tight
def _accepted(digits: Any, row: Any, later: Any, first_coins: Any, second_coins: Any) -> Any:
    """For each of the four states, the lanes that would accept the attempt."""
    second = simd.load(digits, row + np.uint64(4), 4) ^ (simd.load(digits, later, 4) & second_coins)
    return simd.load(digits, row, 4) ^ (second & first_coins)


@tight
def _decide_listed(t: Sliced, batch: Batch, found: int, bits: Any) -> None:
    """Decide an attempt on a listed move for some of the lanes, and refuse it in all others.

    The verdict goes into a spare row as digit 1, and the attempt's coins then choose that digit.
    """
    k, listed_row = redirect(t.listed, batch, found)
    rows = t.digits.shape[1]
    row, spare = np.uint64(8 * (t.move_rows + listed_row)), np.uint64(8 * (rows - BATCH + found))
    later = row + np.uint64(simd.lane(_later_digit(simd.part(bits, 0, 2), rows), 0))
    accepted = _accepted(t.digits, row, later, simd.lane(bits, 1), simd.lane(bits, 2))
    lanes = some_lanes(t.listed.ways[listed_row], simd.lane(bits, 3))
    simd.store(t.digits, spare, accepted & lanes)
    batch.row[k] = batch.number[k] = spare
    batch.coins[k if t.is_tasep else k + k] = 0


@tight
def _toss(t: Sliced, words: Any, batch: Batch, count: int) -> None:
    """Prepare each attempt's sites, its digits in the table, and two words of coins."""
    state, rows = generator(words), t.digits.shape[1]
    for k in range(0, count, 16):
        row = locate(t.shape, t.move_rows, batch, k) * 8
        if not t.is_tasep:
            state, bits = next_bits(state)
            simd.store(batch.number, k, row + _later_digit(bits, rows))
        simd.store(batch.row, k, row)
    for k in range(0, count if t.is_tasep else 2 * count, 8):
        state, bits = next_bits(state)
        simd.store(batch.coins, k, bits)
    for found in range(batch.chosen_count[0]):
        state, bits = next_bits(state)
        _decide_listed(t, batch, found, bits)
    simd.store(words, 0, state)


@tight
def _attempt_any(t: Sliced, sites: Any, batch: Batch, count: int) -> None:
    if t.digits.shape[1] > _CACHED_ROWS:
        for k in range(np.uint64(count)):
            simd.prefetch(t.digits, batch.row[k])
            simd.prefetch(t.digits, batch.number[k])
    ones, log = simd.splat(~np.uint64(0), 4), np.uint64(t.logged[0])
    left_empty = simd.where(simd.from_bits(0b0110, 4), ones, 0)
    right_empty = simd.where(simd.from_bits(0b0101, 4), ones, 0)
    for k in range(np.uint64(count)):
        l, m = batch.left[k], batch.right[k]
        a, b = simd.splat(sites[l], 4), simd.splat(sites[m], 4)
        first, second = batch.coins[k + k], batch.coins[k + k + np.uint64(1)]
        accepted = _accepted(t.digits, batch.row[k], batch.number[k], first, second)
        accepted &= (a ^ left_empty) & (b ^ right_empty)
        hops = simd.part(accepted, 0, 2)
        simd.store(t.hopped, log + k + k, hops)
        flips = hops | simd.part(accepted, 2, 2)
        flips |= simd.reverse(flips)
        sites[l] = simd.lane(simd.part(a, 0, 2) ^ flips, 0)
        sites[m] = simd.lane(simd.part(b, 0, 2) ^ flips, 0)
    t.logged[0] += 2 * count


@tight
def _attempt_tasep(t: Sliced, sites: Any, words: Any, batch: Batch, count: int) -> None:
    """One coin decides each hop, and only the moves on one site need the table."""
    log, table = t.hopped[t.logged[0] :], (t.digits, batch.row, words)
    _hop(sites, batch.left, batch.right, batch.coins, log, count, table)
    t.logged[0] += count


@tight_call
def _hop(sites: Any, left: Any, right: Any, coins: Any, log: Any, count: int, table: Any) -> None:
    digits, rows, words = table
    for k in range(np.uint64(count)):
        l, m = left[k], right[k]
        a, b = sites[l], sites[m]
        log[k] = flips = a & ~b & coins[k]
        if l == m:
            flips = _flips_on_site(digits, words, rows[k], a, coins[k])
        sites[l], sites[m] = a ^ flips, b ^ flips


@tight
def _flips_on_site(digits: Any, words: Any, row: Any, site: Any, coins: Any) -> Any:
    accepted = simd.load(digits, row, 4)
    # An attempt on a listed move has been decided already, and has no coins.
    if coins:
        state, bits = next_bits(generator(words))
        simd.store(words, 0, state)
        later = row + simd.lane(_later_digit(bits, digits.shape[1]), 0)
        accepted = _accepted(digits, row, later, coins, simd.lane(bits, 1))
    return (simd.lane(accepted, 2) & ~site) | (simd.lane(accepted, 3) & site)


@tight
def attempt(t: Sliced, tally: Tally, words: Any, batch: Batch, count: int) -> None:
    """Try the first `count` moves of the batch in all lanes."""
    _toss(t, words, batch, count)
    if t.is_tasep:
        _attempt_tasep(t, tally.sites, words, batch, count)
    else:
        _attempt_any(t, tally.sites, batch, count)
    if t.logged[0] > BUFFER_WORDS - 2 * BATCH:
        count_hops(t, tally)


@tight
def fetch(t: Sliced, block: int) -> None:
    """Start reading a block's most used digits, which is much faster in order than at random."""
    rows = t.digits.shape[1]
    for line in range(_LINES_FETCHED):
        for row in range(t.blocks.first[block], min(t.blocks.stop[block], t.move_rows)):
            simd.prefetch(t.digits, 8 * (line * rows + row))


@tight
def count_hops(t: Sliced, tally: Tally) -> None:
    """Bring `tally.hops` up to date."""
    add_bits(t.hopped, t.logged[0], not t.is_tasep, tally.hops)
    t.logged[0] = 0
